"""Moves between the clusters of a dynamic mixture."""

import numpy as np
import xarray as xr

from stcluster.fits import Fit
from stcluster.posterior.cells import blocks
from stcluster.posterior.scales import band_quantiles

from .fit import DynamicFit


def transitions(fit: Fit, *, prob: float = 0.95) -> xr.Dataset:
    """Count, in every draw, the regions that go from each cluster to each between two times.

    Args:
        fit: The fit of ``stc.models.dynamic_mixture``. Missing cells count by their drawn labels.
        prob: The probability between ``lower`` and ``upper``, which are equal-tailed.

    Returns:
        ``count`` and ``probability`` over (statistic, time, from_cluster, to_cluster), where
        ``time`` is that of arrival and ``statistic`` is ``mean``, ``lower`` or ``upper``.
        ``overall_count`` and ``overall_probability`` pool the times. A probability is the share
        of ``from_cluster``'s regions that make the move. It leaves out the draws in which that
        cluster is empty, and is NaN if it always is.
    """
    quantiles = band_quantiles(prob)
    draws = DynamicFit(fit, needs_levels=False)
    times, labels = draws.coords["time"], draws.label.to_numpy()
    if len(times) < 2:
        raise ValueError("A move needs two times, but the fit has one. Pass the whole fit.")

    counts, shares = [], []
    total = np.zeros((draws.n_draws, draws.n_clusters, draws.n_clusters), int)
    for time in range(1, len(times)):
        moves = _count_moves(labels[..., time - 1], labels[..., time], draws.n_clusters)
        counts.append(_summary(moves, quantiles))
        shares.append(_share_summary(moves, quantiles))
        total += moves

    pair, clusters = ("from_cluster", "to_cluster"), np.arange(draws.n_clusters)
    return xr.Dataset(
        {
            "count": (("statistic", "time", *pair), np.stack(counts, axis=1)),
            "probability": (("statistic", "time", *pair), np.stack(shares, axis=1)),
            "overall_count": (("statistic", *pair), _summary(total, quantiles)),
            "overall_probability": (("statistic", *pair), _share_summary(total, quantiles)),
        },
        {"statistic": ["mean", "lower", "upper"], "time": times[1:]}
        | dict.fromkeys(pair, clusters),
        {"prob": prob},
    )


def _count_moves(before: np.ndarray, after: np.ndarray, n_clusters: int) -> np.ndarray:
    """From labels as (chain, draw, region) to counts as (draw, from, to)."""
    n_chains, n_draws, n_regions = before.shape
    counts = np.empty((n_chains, n_draws, n_clusters**2), int)
    for chain in range(n_chains):
        for draws in blocks(n_draws, n_regions):
            rows = n_clusters * np.arange(len(draws))[:, None] + before[chain, draws]
            codes = (n_clusters * rows + after[chain, draws]).ravel()
            found = np.bincount(codes, minlength=len(draws) * n_clusters**2)
            counts[chain, draws] = found.reshape(len(draws), -1)
    return counts.reshape(-1, n_clusters, n_clusters)


def _summary(draws: np.ndarray, quantiles: list[float]) -> np.ndarray:
    return np.array([draws.mean(axis=0), *np.quantile(draws, quantiles, axis=0)])


def _share_summary(moves: np.ndarray, quantiles: list[float]) -> np.ndarray:
    summary = np.full((3, *moves.shape[1:]), np.nan)
    for source in range(moves.shape[1]):
        leaving = moves[moves[:, source].any(axis=1), source]
        if len(leaving):
            summary[:, source] = _summary(leaving / leaving.sum(axis=1, keepdims=True), quantiles)
    return summary
