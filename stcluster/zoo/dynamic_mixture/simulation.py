"""The simulation design of Paci and Finazzi, section 4."""

from dataclasses import dataclass

import geopandas as gpd
import numpy as np
import pandas as pd
import xarray as xr
from scipy.signal import lfilter
from scipy.spatial.distance import cdist

from stcluster.data.geography.sites import PLANAR_KM
from stcluster.util.messages import check_count

# The paper draws its trends but prints neither them nor its noise, so these are our own.
_GAP_AT_ENDS, _GAP_IN_MIDDLE = 3.0, 0.5
_JITTER = 1e-10  # keeps the correlation matrix positive definite at a very long range


@dataclass(frozen=True, eq=False)
class DynamicMixtureSimulation:
    """Simulated data and the truth behind them.

    Attributes:
        panel: `y`.
        sites: Points indexed by `region`, on a plane in kilometres.
        truth: `label` (region, time), `level` (cluster, time) and `sigma2`, named like the
            posterior, and the `process` (region, time) that was sliced into labels.
    """

    panel: xr.Dataset
    sites: gpd.GeoDataFrame
    truth: xr.Dataset


def simulate_dynamic_mixture(
    *,
    seed: int,
    clusters: int = 4,
    rho: float = 0.9,
    theta: float = 1.2,
    noise: float = 0.5,
    n_sites: int = 100,
    periods: int = 20,
) -> DynamicMixtureSimulation:
    """Simulate sites in a unit square that move between ordered levels.

    A stationary Gaussian process, AR(1) in time, is cut at each time into slices of equal height
    between its least and greatest value. A site's slice is its cluster. The levels are evenly
    spaced around zero, and the gap between neighbours shrinks linearly from 3 at the first time
    to 0.5 halfway, then grows back.

    Args:
        seed: Sets the sites, the process and the noise.
        clusters: Their number. They are numbered from 0 by increasing level.
        rho: The process's correlation between consecutive times. The paper has 0.2 and 0.9.
        theta: Its range in kilometres, as in exp(-distance / theta). The paper has 0.3 and 1.2.
        noise: The standard deviation of an observation around its level.
        n_sites, periods: The size of the panel.
    """
    counts = [("seed", seed, 0), ("clusters", clusters, 1)]
    for name, count, least in [*counts, ("n_sites", n_sites, 2), ("periods", periods, 2)]:
        check_count(name, count, least)
    if not -1 < rho < 1:
        raise ValueError(f"rho={rho} must lie strictly between -1 and 1. Try 0.9.")
    if not (0 < theta < np.inf and 0 < noise < np.inf):
        raise ValueError(f"theta={theta} and noise={noise} must both be positive and finite.")

    rng = np.random.default_rng(seed)
    points = rng.uniform(size=(n_sites, 2))
    correlation = np.exp(-cdist(points, points) / theta) + _JITTER * np.eye(n_sites)
    shocks = np.linalg.cholesky(correlation) @ rng.standard_normal((n_sites, periods))
    shocks[:, 0] /= np.sqrt(1 - rho**2)
    process = lfilter([1], [1, -rho], shocks, axis=1)
    height = (process - process.min(axis=0)) / np.ptp(process, axis=0)
    label = np.minimum((clusters * height).astype(int), clusters - 1)

    gap = _GAP_IN_MIDDLE + (_GAP_AT_ENDS - _GAP_IN_MIDDLE) * np.abs(np.linspace(-1, 1, periods))
    level = np.outer(np.arange(clusters) - (clusters - 1) / 2, gap)
    y = rng.normal(level[label, np.arange(periods)], noise)

    cells = ("region", "time")
    coords = {"region": np.arange(1, n_sites + 1), "time": np.arange(1, periods + 1)}
    truth = {
        "label": (cells, label),
        "level": (("cluster", "time"), level),
        "sigma2": noise**2,
        "process": (cells, process),
    }
    return DynamicMixtureSimulation(
        xr.Dataset({"y": (cells, y)}, coords),
        gpd.GeoDataFrame(
            index=pd.Index(coords["region"], name="region"),
            geometry=gpd.points_from_xy(*points.T),
            crs=PLANAR_KM,
        ),
        xr.Dataset(truth, {**coords, "cluster": np.arange(clusters)}),
    )
