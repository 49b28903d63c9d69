"""The credible ball around the estimated partition, of Wade and Ghahramani (2018)."""

from typing import Literal

import numpy as np
import xarray as xr

from stcluster.fits import Fit
from stcluster.posterior.scales import check_prob

from .draws import label_draws
from .estimates import partition
from .losses import LOSSES
from .memberships import match_draws

BOUNDS = ("estimate", "upper", "lower", "horizontal")
_DECIMALS = 10  # distances that differ by less are ties


def credible_ball(
    fit: Fit, *, prob: float = 0.95, loss: Literal["binder", "vi"] = "binder"
) -> xr.Dataset:
    """The smallest ball around ``partition(fit, loss=loss)`` that holds ``prob`` of the draws.

    Args:
        fit: A fit with ``label`` in its posterior. Of a dynamic mixture, select one time first.
        prob: The least share of the draws in the ball.
        loss: The distance. ``"binder"`` counts the pairs of regions that one partition joins and
            the other parts. ``"vi"`` is the variation of information, in bits.

    Returns:
        The ``radius``, the ``probability`` that the ball holds, and partitions as ``cluster`` over
        (bound, region), each with its ``distance`` and ``n_clusters``. After the ``"estimate"``,
        each bound is the farthest of some draws in the ball: the ``"upper"`` vertical bound of
        those with the fewest clusters, the ``"lower"`` of those with the most, and the
        ``"horizontal"`` of all. Of tied draws the first is taken. A bound's clusters have the
        numbers of those that they match in the estimate, and any others have new ones.
    """
    check_prob(prob)
    label = label_draws(fit)
    draws = label.to_numpy().reshape(-1, label.shape[-1])
    names, estimate = np.unique(partition(fit, loss=loss), return_inverse=True)
    distances, counts = _distances_and_counts(draws, estimate, loss)
    radius = np.quantile(distances, prob, method="inverted_cdf")

    inside = np.flatnonzero(distances <= radius)
    sizes = counts[inside]
    candidates = inside[sizes == sizes.min()], inside[sizes == sizes.max()], inside
    chosen = [among[distances[among].argmax()] for among in candidates]
    clusters = [names[estimate], *(_numbered_like(draws[at], estimate, names) for at in chosen)]
    dim = label.dims[-1]
    return xr.Dataset(
        {
            "radius": radius,
            "probability": len(inside) / len(draws),
            "cluster": (("bound", dim), np.array(clusters)),
            "distance": ("bound", [0.0, *distances[chosen]]),
            "n_clusters": ("bound", [len(names), *counts[chosen]]),
        },
        {"bound": list(BOUNDS), dim: label[dim].to_numpy()},
        {"loss": loss},
    )


def _distances_and_counts(
    draws: np.ndarray, estimate: np.ndarray, loss: str
) -> tuple[np.ndarray, np.ndarray]:
    """Each draw's distance from the estimate, and its number of clusters."""
    n_regions = len(estimate)
    f = LOSSES[loss](n_regions)
    of_estimate = f[np.bincount(estimate)].sum()
    distances, counts = np.empty(len(draws)), np.empty(len(draws), int)
    for at, draw in enumerate(draws):
        sizes = np.unique_counts(draw).counts
        overlaps = np.unique_counts(draw.astype(np.int64) * n_regions + estimate).counts
        distances[at], counts[at] = of_estimate + f[sizes].sum() - 2 * f[overlaps].sum(), len(sizes)
    if loss == "vi":
        distances /= n_regions
    return np.abs(distances).round(_DECIMALS), counts


def _numbered_like(draw: np.ndarray, estimate: np.ndarray, names: np.ndarray) -> np.ndarray:
    (matched,), (paired,) = match_draws(draw[None], estimate)
    numbers = names[matched]
    numbers[~paired] = names.max() + 1 + np.unique(draw[~paired], return_inverse=True)[1]
    return numbers
