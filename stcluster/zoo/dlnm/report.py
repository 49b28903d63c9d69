"""The report's sections for the distributed lag model."""

from xml.etree.ElementTree import Element

import numpy as np

from stcluster.figures.colours import numbered_colour
from stcluster.figures.maps import cluster_map, counted
from stcluster.figures.surfaces import entropy_map
from stcluster.fits import group
from stcluster.posterior.scales import band
from stcluster.report import parts
from stcluster.report.markup import estimate, number, picture, section, table
from stcluster.report.results import PROB, Outline, Results

from .fit import LaggedFit, exposure_specs, references_of
from .plots import cumulative_risk, lag_curves, lag_surfaces
from .risk import relative_risk
from .tables import assignment_rows, assignment_terms, minimum_risk

_EXPOSURES = {"typical": 0.5, "high": 0.95}


def sections(results: Results) -> list[Element]:
    references = references_of(list(exposure_specs(results.fit)), results.options.reference)
    models = [LaggedFit(results.fit, name) for name in references]
    found = _clusters(results, " and ".join(each.name for each in models if not each.is_shared))
    found += _assignment(results)
    for model in models:
        reference = model.reference(references[model.name])
        found += [_overall(results, model, reference), _least(results, model)]
        found += _by_lag(results, model, reference, f" of {model.name}" * (len(models) > 1))
    others = assignment_terms(results.fit)
    factors = parts.covariate_sections(results, "The other factors", others)
    return [*found, *factors, *parts.effect_sections(results)]


def _assignment(results: Results) -> list[Element]:
    rows = []
    for row in assignment_rows(results.fit, results.options.increments or {}, PROB):
        ends, name = (row["lower"], row["upper"]), row["term"].partition(": ")[2]
        reading = *estimate(row["estimate"], *ends), parts.direction(*ends, 1.0)
        rows.append([name, str(row["cluster"]), f"{row['increment']:g}", *reading])
    header = ["Factor", "Cluster", "Rise", "Multiplier", "95% interval", "With more of it"]
    text = (
        "Each row gives what multiplies a region's odds of being in that cluster, rather than in "
        "cluster 0, when a factor rises as shown."
    )
    return [section("What goes with each cluster", text, table(header, rows))] if rows else []


def _clusters(results: Results, exposures: str) -> list[Element]:
    count = group(results.fit, "posterior").sizes["cluster"]
    if count == 1:
        return []
    caption = "Each region has the colour of its most probable cluster."
    maps = results.mapped(cluster_map, "Map of the clusters", caption)
    caption = "The darker a region, the less certain its cluster."
    doubts = results.mapped(entropy_map, "Map of the doubt", caption)
    return [
        section(
            "The clusters",
            f"The model was asked for {counted(count, 'cluster')}. The regions of a cluster "
            f"respond alike to {exposures}; they need not be neighbours.",
            *maps,
            parts.members_table(results),
        ),
        section("How sure is the grouping?", *parts.doubtful_regions(results), *doubts),
    ]


def _overall(results: Results, model: LaggedFit, reference: float) -> Element:
    name, neutral = model.name, float(model.is_ratio)
    at = np.nanquantile(model.exposure, list(_EXPOSURES.values()))
    overall = relative_risk(results.fit, exposure=name, at=at, reference=reference, scale="link")[
        "overall"
    ]
    effect = band(overall, PROB).map(model.to_response)
    colours = {int(cluster): numbered_colour(cluster) for cluster in effect["cluster"].to_numpy()}
    rows = []
    for cluster in colours:
        for position, level in enumerate(_EXPOSURES):
            found = effect.sel(cluster=cluster).isel(exposure=position)
            mean, lower, upper = (float(found[key]) for key in ("mean", "lower", "upper"))
            who = parts.cluster_name(cluster, colours) if len(colours) > 1 else "All regions"
            reading = *estimate(mean, lower, upper), parts.direction(lower, upper, neutral)
            rows.append([who, f"{number(at[position])} ({level})", *reading])
    first, last = model.spec.lag
    figure = cumulative_risk(results.fit, exposure=model.name, reference=reference, prob=PROB)
    caption = (
        f"Where the band includes {neutral:g}, there is no clear effect. The ends of a curve rest "
        "on few observations."
    )
    return section(
        f"The overall effect of {name}",
        f"This adds up the effect on {results.attrs['response']} from {first} to {last} periods "
        f"after an exposure. It compares each level of {name} with {number(reference)}. The "
        f"measure is the {model.quantity}, for which {neutral:g} means no effect. It is an "
        "association, which need not be a cause.",
        picture(figure, "The overall effect at each level", caption),
        f"Half of all values of {name} are below the typical one, and 95% below the high one.",
        table(["Cluster", name, model.quantity.capitalize(), "95% interval", "Reading"], rows),
        *parts.unsupported_note(
            rows,
            "There are too few cases at this level, or the exposure follows the season so closely "
            "that the two cannot be told apart. Try fewer knots, a shorter lag or fewer clusters.",
        ),
    )


def _least(results: Results, model: LaggedFit) -> Element:
    found, name = minimum_risk(results.fit, exposure=model.name, prob=PROB), model.name
    colours = {cluster: numbered_colour(cluster) for cluster in found.index}
    rows = [
        [
            parts.cluster_name(cluster, colours) if len(colours) > 1 else "All regions",
            *estimate(row["estimate"], row["lower"], row["upper"]),
            f"{row['percentile']:.0f}%",
            "At an end of the range" if row["p_at_end"] > 0.5 else "Inside the range",
        ]
        for cluster, row in found.iterrows()
    ]
    return section(
        f"The level of {name} with the least {results.attrs['response']}",
        f"It is sought between the lowest 1% of {name} and the highest 1%. If it lies at an end of "
        "that range, the data show no turning point.",
        table(["Cluster", name, "95% interval", "Values below it", "Reading"], rows),
    )


def _by_lag(results: Results, model: LaggedFit, reference: float, of_what: str) -> list[Element]:
    if len(model.spec.lags) < 2:
        return []
    return [
        section(
            f"How long the effect{of_what} takes",
            "The lag is the number of periods since the exposure.",
            picture(
                lag_curves(results.fit, exposure=model.name, reference=reference, prob=PROB),
                "The effect at each lag",
                f"One line is for a typical level of {model.name}, and one for a high level.",
            ),
            picture(
                lag_surfaces(results.fit, exposure=model.name, reference=reference),
                "The effect at each level and lag",
                "Red is higher than at the dotted line, and blue lower. Doubt is not shown.",
            ),
        )
    ]


_TITLE = "Delayed effects of an exposure on {}"
OUTLINE = Outline(_TITLE, "Distributed lag non-linear", sections, options=("reference",))
