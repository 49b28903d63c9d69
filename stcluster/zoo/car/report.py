"""The report's sections for the CAR model."""

from dataclasses import replace
from xml.etree.ElementTree import Element

import numpy as np
import xarray as xr

from stcluster.data.time_axis import coordinate_text
from stcluster.figures.maps import cluster_map
from stcluster.figures.surfaces import fitted_quantity, risk_maps
from stcluster.fits import posterior_variable, posterior_variables
from stcluster.posterior.curves import cluster_curves
from stcluster.posterior.partitions.draws import LabelKind, label_kind
from stcluster.posterior.risk import fitted_risk
from stcluster.report.markup import estimate, percent, section, table
from stcluster.report.parts import (
    covariate_sections,
    doubtful_regions,
    effect_sections,
    members_table,
)
from stcluster.report.results import PROB, Outline, Results, clusters_by_region

_HIGHEST = 10
_LIKELY = 0.95


def sections(results: Results) -> list[Element]:
    own = [*_classes(results), _estimates(results), *_exceedance(results)]
    return [*own, *covariate_sections(results), *effect_sections(results)]


def _classes(results: Results) -> list[Element]:
    if "label" not in posterior_variables(results.fit):
        return []
    if label_kind(results.fit) is LabelKind.COMPONENTS_BY_TIME:
        return [_steps(results)]
    grouped = replace(results, outline=replace(results.outline, by_region=clusters_by_region))
    shapes = enumerate(posterior_variable(results.fit, "trend")["shape"].to_numpy())
    key = ", ".join(f"{number} is {name.replace('_', ' ')}" for number, name in shapes)
    caption = "Each region has the colour of its most probable class."
    return [
        section(
            "The shapes of the trends",
            f"Each region's trend has one of these shapes: {key}. The trends in the table also "
            "hold what the explanatory factors add.",
            *results.mapped(cluster_map, "Map of the classes", caption),
            members_table(grouped),
            *doubtful_regions(grouped),
        )
    ]


def _steps(results: Results) -> Element:
    levels = cluster_curves(results.fit, prob=PROB).isel(time=-1)
    when = coordinate_text(levels["time"].to_numpy()[()])
    columns = (levels[key].to_numpy() for key in ("cluster", "size", "mean", "lower", "upper"))
    rows = [[str(c), str(size), *estimate(*band)] for c, size, *band in zip(*columns, strict=True)]
    labels = results.by_region["cluster"].transpose("region", "time").to_numpy()
    last = replace(results, fit=results.fit.isel(time=-1))
    return section(
        "The step changes",
        "In each period a region is in one of these classes, which lets it differ sharply from "
        f"its neighbours. The most probable class changes at some time in "
        f"{(np.ptp(labels, axis=1) > 0).sum()} of the {len(labels)} regions.",
        *last.mapped(cluster_map, "Map of the classes", f"The most probable classes in {when}."),
        table(["Class", f"Regions in {when}", "Against the middle", "95% interval"], rows),
    )


def _estimates(results: Results) -> Element:
    quantity, last = fitted_quantity(results.fit), results.by_region.isel(time=-1)
    lead = (
        f"The model estimates the {quantity} in each region and period.{results.scale_note} "
        "It borrows strength from neighbours, so that chance highs and lows are smoothed out."
    )
    caption, threshold = "All periods share one colour scale.", results.options.threshold
    if results.by_region["estimate"].isnull().any():
        caption += " A hatched region lacks a covariate, and has no estimate."
    maps = results.mapped(risk_maps, f"Maps of the {quantity}", caption, threshold=threshold)
    mean, lower, upper = (last[name].to_numpy() for name in ("estimate", "lower", "upper"))
    rows = [
        [results.titles[i], *estimate(mean[i], lower[i], upper[i])]
        for i in np.argsort(-mean, kind="stable")[:_HIGHEST]
        if np.isfinite(mean[i])
    ]
    return section(
        "Where and when it is high",
        lead,
        *maps,
        f"The highest in the last period, {coordinate_text(last['time'].to_numpy()[()])}:",
        table(["Region", "Estimate", "95% interval"], rows),
    )


def _exceedance(results: Results) -> list[Element]:
    threshold, quantity = results.by_region.attrs.get("threshold"), fitted_quantity(results.fit)
    # The default of 1 is meant for relative risks.
    if threshold is None or (results.options.threshold is None and not results.is_relative):
        return []
    last = results.by_region["exceedance"].isel(time=-1)
    name = f"Maps of the probability of exceeding {threshold:g}"
    caption = "Dark red is almost surely above, dark blue almost surely below, white unclear."
    maps = results.mapped(risk_maps, name, caption, show="exceedance", threshold=threshold)
    return [
        section(
            f"Where it is surely above {threshold:g}",
            f"In the last period, the {quantity} is above {threshold:g} with a probability of at "
            f"least {percent(_LIKELY)} in {int((last >= _LIKELY).sum())} of the {last.size} "
            f"regions, and as surely below it in {int((last <= 1 - _LIKELY).sum())}.",
            *maps,
        )
    ]


def risks_by_region(results: Results) -> xr.Dataset:
    risk = fitted_risk(results.fit, threshold=results.options.threshold, prob=PROB)
    if "label" in posterior_variables(results.fit):
        risk = risk.assign(
            clusters_by_region(results)[["cluster", "probability"]].broadcast_like(risk)
        )
    return risk.rename(mean="estimate")


OUTLINE = Outline(
    "How {} varies in space and time",
    "Conditional autoregressive (CAR)",
    sections,
    by_region=risks_by_region,
    options=("threshold",),
)
