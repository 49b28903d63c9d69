"""Each cluster's curve over time, with a credible band."""

from collections.abc import Callable, Iterator
from typing import Literal

import numpy as np
import xarray as xr

from stcluster.distributions.family import FAMILIES
from stcluster.fits import Fit, posterior_variable, with_dims
from stcluster.util import lazy
from stcluster.util.messages import check_choice

from .cells import curve_draws, made_up_cells
from .partitions.draws import LabelKind, label_kind
from .partitions.estimates import partition
from .partitions.labels import Labels, fit_labels
from .scales import band, band_quantiles, family_of


def cluster_curves(
    fit: Fit,
    labels: Labels | None = None,
    *,
    prob: float = 0.95,
    scale: Literal["response", "link"] = "response",
) -> xr.Dataset:
    """Summarise the curve of each cluster of one partition.

    In each draw a cluster's curve is the average of its regions' curves, so the band includes
    the doubt about which regions belong together. Offsets and cell effects are left out, and
    so are cells that lack a covariate.

    Args:
        fit: A fit with ``curve`` in its posterior, or that of a dynamic mixture.
        labels: Each region's cluster; ``partition(fit)`` by default.
        prob: The probability inside the band, which is pointwise and equal-tailed.
        scale: ``"response"`` for means, relative risks, rates or probabilities, according to
            the family; ``"link"`` for the linear predictor.

    Returns:
        ``mean``, ``lower`` and ``upper`` over (cluster, time), and ``size`` over cluster. A dynamic
        mixture's curves are its levels, and its ``size`` is over (cluster, time).
    """
    if label_kind(fit) is LabelKind.COMPONENTS_BY_TIME:
        return _levels(fit, labels, prob, scale)
    quantiles = band_quantiles(prob)
    times = np.atleast_1d(curve_draws(fit)["time"])
    to_scale = _transform(fit, scale)
    assigned = fit_labels(fit, labels)
    clusters, sizes = np.unique(assigned, return_counts=True)

    members = [np.flatnonzero(assigned == cluster) for cluster in clusters]
    bands = [
        [average.mean(axis=(0, 1)), *np.quantile(average, quantiles, axis=(0, 1))]
        for average in average_curves(fit, members, to_scale)
    ]

    coords = {"cluster": clusters, "part": ["mean", "lower", "upper"], "time": times}
    summary = xr.DataArray(np.array(bands), coords).to_dataset("part")
    return summary.assign(size=("cluster", sizes)).assign_attrs(prob=prob, scale=scale)


def average_curves(fit: Fit, members: list[np.ndarray], to_scale: Callable) -> Iterator[np.ndarray]:
    """Each cluster's, over (chain, draw, time). All the curves at once may not fit in memory."""
    arranged = lazy.arranged(curve_draws(fit), ("chain", "draw", "region", "time"))
    curve, is_known = arranged.variable, ~made_up_cells(fit, arranged)
    chains, draws, _, times = curve.shape
    step = max(lazy.MOST_BYTES // (8 * chains * draws * times), 1)
    for some in (members[first : first + step] for first in range(0, len(members), step)):
        regions, starts = np.concatenate(some), np.cumsum([0, *map(len, some[:-1])])
        totals = np.empty((chains, draws, len(some), times))
        for piece in lazy.pieces(curve.shape):
            values = to_scale(curve[piece][:, regions].to_numpy().astype(float))
            totals[piece] = np.add.reduceat(np.where(is_known[regions], values, 0), starts, axis=1)
        for index, own in enumerate(some):
            counts = is_known[own].sum(axis=0)
            yield totals[:, :, index] / np.where(counts, counts, np.nan)


def _levels(fit: Fit, labels: Labels | None, prob: float, scale: str) -> xr.Dataset:
    if labels is not None:
        raise ValueError("A dynamic mixture's curves are its own levels. Leave labels= out.")
    to_scale = _transform(fit, scale)
    level = with_dims(posterior_variable(fit, "level"), "chain", "draw", "cluster", "time")
    assigned = partition(fit).to_numpy().reshape(-1, level.sizes["time"])
    sizes = (assigned == np.arange(level.sizes["cluster"])[:, None, None]).sum(axis=1)
    bands = band(level.copy(data=to_scale(level.to_numpy().astype(float))), prob).assign(
        size=(("cluster", "time"), sizes)
    )
    return bands.assign_attrs(prob=prob, scale=scale)


def _transform(fit: Fit, scale: str) -> Callable[[np.ndarray], np.ndarray]:
    if scale == "link":
        return np.asarray
    check_choice("scale", scale, ("response", "link"))
    if (family := family_of(fit)) is None:
        raise ValueError(
            f"The response scale needs a family among {list(FAMILIES)}, and the fit has none of "
            "them. Pass scale='link' for the curves as they were sampled."
        )
    return family.inverse_link
