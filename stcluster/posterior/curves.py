"""Each cluster's curve over time, with a credible band."""

from collections.abc import Callable
from typing import Literal

import numpy as np
import xarray as xr

from stcluster.distributions.family import FAMILIES
from stcluster.fits import Fit, posterior_variable, with_dims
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
    curve = curve_draws(fit).transpose("chain", "draw", "region", "time")
    to_scale = _transform(fit, scale)
    assigned = fit_labels(fit, labels)
    clusters, sizes = np.unique(assigned, return_counts=True)

    values, is_known = curve.to_numpy(), ~made_up_cells(fit, curve)
    bands = []
    for cluster in clusters:
        # One region at a time, as a copy of all the curves may not fit in memory.
        average = np.zeros_like(values[:, :, 0], dtype=float)
        for region in np.flatnonzero(assigned == cluster):
            average += np.where(is_known[region], to_scale(values[:, :, region].astype(float)), 0)
        counts = is_known[assigned == cluster].sum(axis=0)
        average /= np.where(counts, counts, np.nan)
        bands.append([average.mean(axis=(0, 1)), *np.quantile(average, quantiles, axis=(0, 1))])

    coords = {"cluster": clusters, "part": ["mean", "lower", "upper"], "time": curve["time"].values}
    summary = xr.DataArray(np.array(bands), coords).to_dataset("part")
    return summary.assign(size=("cluster", sizes)).assign_attrs(prob=prob, scale=scale)


def _levels(fit: Fit, labels: Labels | None, prob: float, scale: str) -> xr.Dataset:
    if labels is not None:
        raise ValueError("A dynamic mixture's curves are its own levels. Leave labels= out.")
    _transform(fit, scale)  # only a check: the two scales of a Gaussian are the same
    level = with_dims(posterior_variable(fit, "level"), "chain", "draw", "cluster", "time")
    assigned = partition(fit).to_numpy().reshape(-1, level.sizes["time"])
    sizes = (assigned == np.arange(level.sizes["cluster"])[:, None, None]).sum(axis=1)
    bands = band(level.astype(float), prob).assign(size=(("cluster", "time"), sizes))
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
