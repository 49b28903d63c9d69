"""Each cluster's size, members, cases and trend."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
import xarray as xr

from stcluster.data.panels.panel import DIMS
from stcluster.data.time_axis import TimeAxis
from stcluster.distributions.family import Family
from stcluster.fits import Fit, group, posterior_variable, posterior_variables, with_dims
from stcluster.posterior.curves import average_curves
from stcluster.posterior.partitions.draws import LabelKind, label_kind
from stcluster.posterior.partitions.estimates import partition
from stcluster.posterior.partitions.labels import fit_labels
from stcluster.posterior.scales import check_prob

from .estimates import estimate_columns
from .ratios import zoo_family


def cluster_table(fit: Fit, *, prob: float = 0.95) -> pd.DataFrame:
    """A row for each cluster of `stc.partition`.

    Returns:
        ``size`` and ``members``; for counts the observed ``cases``, their ``expected`` count or
        ``trials``, and the ``ratio``, or else the ``mean``; and the ``trend`` with its interval.
        That is the slope of a line through the cluster's curve, as a factor in each time step for
        counts and a difference otherwise. A dynamic mixture's members are those most often in a
        cluster. A DLNM's clusters have no curve, so its trend is the data's and has no interval.
    """
    check_prob(prob)
    family, posterior = zoo_family(fit), group(fit, "posterior")
    curves: Iterable[np.ndarray | None]
    if label_kind(fit) is LabelKind.COMPONENTS_BY_TIME:
        level = with_dims(posterior_variable(fit, "level"), "chain", "draw", "cluster", "time")
        by_cell = partition(fit).to_numpy().reshape(-1, level.sizes["time"])
        clusters, curves = np.arange(level.sizes["cluster"]), np.moveaxis(level.to_numpy(), 2, 0)
        labels = (by_cell == clusters[:, None, None]).sum(axis=2).argmax(axis=0)
    else:
        labels = fit_labels(fit, None)
        clusters, by_cell = np.unique(labels), labels[:, None]
        members = [np.flatnonzero(labels == cluster) for cluster in clusters]
        has_curves = "curve" in posterior_variables(fit)
        curves = average_curves(fit, members, np.asarray) if has_curves else [None] * len(members)

    constants = group(fit, "constant_data")
    places = {dim: np.atleast_1d(posterior.coords.get(dim, constants[dim])) for dim in DIMS}
    response, exposure = (
        with_dims(constants.get(name, xr.ones_like(constants["response"])), *DIMS)
        .sel(places)
        .values
        for name in ("response", "exposure")
    )
    axis = TimeAxis.of(places["time"])
    steps, rows = np.append(0, axis.lengths.cumsum()) / axis.step, []
    for cluster, curve in zip(clusters, curves, strict=True):
        is_own = (by_cell == cluster) & ~np.isnan(response)
        totals = np.where(is_own, np.stack([response, exposure]), 0.0).sum(axis=1)
        ids = places["region"][labels == cluster].tolist()
        row = {"size": len(ids), "members": ids, **_totals(family, *totals.sum(axis=1))}
        rows.append(row | _trend(family, steps, curve, totals[0], totals[1], prob))
    return pd.DataFrame(rows, pd.Index(clusters, name="cluster"))


def _totals(family: Family, total: float, exposure: float) -> dict[str, float]:
    ratio = total / exposure if exposure else np.nan
    if not family.is_count:
        return {"mean": ratio}
    return {"cases": int(total), str(family.denominator): exposure, "ratio": ratio}


def _trend(
    family: Family,
    steps: np.ndarray,
    curve: np.ndarray | None,
    totals: np.ndarray,
    exposure: np.ndarray,
    prob: float,
) -> dict[str, float]:
    """Over the periods from the cluster's first observation to its last, if it has any."""
    is_seen = exposure > 0
    if curve is None:
        sizes = np.where(is_seen, exposure, np.nan)
        draws = family.link_estimates(totals, sizes)[0] if family.is_count else totals / sizes
    else:
        is_within = (is_seen.cumsum() > 0) & (is_seen[::-1].cumsum()[::-1] > 0)
        draws = np.where(is_within | (is_seen.sum() < 2), curve, np.nan)
    draws = draws.reshape(-1, len(steps))
    is_known = np.isfinite(draws).all(axis=0)
    slopes = np.full(1, np.nan)
    if is_known.sum() > 1:
        centred = steps[is_known] - steps[is_known].mean()
        slopes = draws[:, is_known] @ centred / (centred @ centred)
    columns = estimate_columns(np.exp(slopes) if family.is_count else slopes, prob, "trend")
    return columns | dict.fromkeys(["trend_lower", "trend_upper"] * (curve is None), np.nan)
