"""A correlation range from the response's variogram."""

import numpy as np
from scipy.optimize import nnls

from stcluster.distributions.point_fields import Correlation, distances_km

MOST_STATIONS, BINS, CANDIDATES = 1500, 15, 100


def variogram_range(y: np.ndarray, stations: np.ndarray, kind: str, spherical: bool) -> float:
    """Fit a nugget and a sill by weighted least squares, for each range on a grid.

    Pairs are of one time, pooled over all times, and up to half the largest distance apart.
    ``y`` is NaN where it is missing.
    """
    chosen = np.lexsort(stations.T)[:: -(-len(y) // MOST_STATIONS)]
    y, stations = y[chosen], stations[chosen]
    distance = distances_km(stations, stations, spherical)
    seen, values = 1.0 * np.isfinite(y), np.nan_to_num((y - np.nanmean(y)) / np.nanstd(y))
    counts, squares = seen @ seen.T, values**2 @ seen.T
    halves = (squares + squares.T) / 2 - values @ values.T
    reach = distance.max() / 2
    used = np.triu((counts > 0) & (distance > 0) & (distance <= reach), 1)
    # Narrow bins at short distances, where the range shows.
    bins = np.minimum((BINS * np.sqrt(distance[used] / reach)).astype(int), BINS - 1)
    pairs, total, length = (
        np.bincount(bins, weights[used], BINS) for weights in (counts, halves, counts * distance)
    )
    filled = total > 0
    if filled.sum() < 4:
        raise ValueError(
            "Too few pairs of stations are observed at the same time to choose the range from a "
            "variogram. Give it in kilometres with range_km=."
        )
    semivariance, lag = total[filled] / pairs[filled], length[filled] / pairs[filled]
    weight = np.sqrt(pairs[filled]) / lag**0.5

    def misfit(range_km: float) -> float:
        rise = 1 - Correlation(kind, range_km, spherical).at(lag)
        return nnls(np.column_stack([weight, weight * rise]), weight * semivariance)[1]

    return float(min(np.geomspace(reach / 50, reach, CANDIDATES), key=misfit))
