"""Data from a mixture of distributed lag non-linear models on a square grid."""

from dataclasses import dataclass

import geopandas as gpd
import networkx as nx
import numpy as np
import shapely
import xarray as xr
from scipy.ndimage import gaussian_filter
from scipy.signal import lfilter

from stcluster.data.design.cross_basis import CrossBasis, CrossBasisSpec, crossbasis
from stcluster.data.geography.graph import read_graph
from stcluster.distributions.family import Family, family_named

_RATE, _POPULATION, _POPULATION_LOG_SD = 0.002, 20_000, 0.4
_DISPERSION, _SIGMA = 20.0, 0.25
_SPACE_SD, _TIME_SD = 0.25, 0.2
_EXPOSURE_MEAN, _EXPOSURE_SD, _PERSISTENCE = 15.0, 3.0, 0.5
_SEASON_LENGTH, _SEASON_AMPLITUDE = 26, 3.0


@dataclass(frozen=True, eq=False)
class DlnmSimulation:
    """Simulated data and the truth behind them.

    Attributes:
        panel: `cases`, `population` and `exposure`.
        graph: The neighbours on `map`, which share a side or a corner.
        map: Unit squares, with ids in `region`.
        basis: The default cross-basis of the exposure.
        truth: Named like the posterior, over the times that have a complete lag window.
    """

    panel: xr.Dataset
    graph: nx.Graph
    map: gpd.GeoDataFrame
    basis: CrossBasis
    truth: xr.Dataset


def simulate_dlnm(
    *,
    seed: int,
    side: int = 8,
    periods: int = 40,
    clusters: int = 3,
    family: str = "negative_binomial",
    lag: int = 8,
    strength: float = 1.5,
) -> DlnmSimulation:
    """Simulate contiguous clusters that differ in how an exposure acts.

    Each surface mixes a prompt effect that rises with the exposure and a delayed one that is
    U-shaped in it. The exposure is autocorrelated, with a season that all regions share.

    Args:
        seed: Sets the clusters, the exposure, the effects and the data.
        side, periods: The grid has ``side`` squared regions and ``periods`` times.
        clusters: Their number. They are numbered from 0 by decreasing size.
        family: `population` is the offset of counts, or the trials. A Gaussian ignores it.
        lag: The last lag.
        strength: About the range of a cumulative curve, on the link scale.
    """
    law = family_named(family)
    if side < 1 or not 1 <= clusters <= side**2:
        raise ValueError(
            f"side={side} must be positive, and clusters={clusters} from 1 to side**2."
        )
    if lag < 0 or periods < lag + 2:
        raise ValueError(f"lag={lag} must be 0 or more, and periods={periods} at least lag + 2.")
    rng = np.random.default_rng(seed)
    y, x = np.divmod(np.arange(side**2), side)
    regions = gpd.GeoDataFrame(
        {"region": np.arange(1, side**2 + 1)}, geometry=shapely.box(x, y, x + 1, y + 1)
    )
    cells = ("region", "time")
    coords = {"region": regions["region"].to_numpy(), "time": np.arange(1, periods + 1)}

    # The exposure starts before the panel, so that the first cases have a past too.
    history = _exposure(rng, side**2, periods + lag)
    exposure = xr.DataArray(history[:, lag:], coords, cells, "exposure")
    basis = crossbasis(exposure, lag=lag)
    rows = basis.spec.evaluate(history, np.arange(periods + lag))[:, lag:]
    labels = _contiguous_labels(rng, side, clusters)
    eta = _coefficients(basis.spec, clusters, strength)
    lagged_effect = np.einsum("rtk,rk->rt", rows, eta[labels])

    space = _SPACE_SD * _smooth_noise(rng, (side, side), 1.5).ravel()
    time = _TIME_SD * _smooth_noise(rng, (periods,), 3.0)
    time -= time[lag:].mean()
    intercept = np.log(_RATE) * law.is_count - lagged_effect.mean()
    population = rng.lognormal(np.log(_POPULATION), _POPULATION_LOG_SD, (side**2, 1)).astype(int)
    population = population.repeat(periods, axis=1)
    cases = _observe(rng, law, intercept + lagged_effect + space[:, None] + time, population)

    noise = {"dispersion": _DISPERSION} if law.has_dispersion else {}
    truth = {
        "eta": (("cluster", "term"), eta),
        "label": ("region", labels),
        "intercept": intercept,
        "space_effect": ("region", space),
        "time_effect": ("time", time),
        **(noise if law.is_count else {"sigma": _SIGMA}),
    }
    named = {**coords, "cluster": np.arange(clusters), "term": basis.spec.terms}
    columns = {"cases": cases, "population": population, "exposure": exposure.to_numpy()}
    return DlnmSimulation(
        panel=xr.Dataset({name: (cells, values) for name, values in columns.items()}, coords),
        graph=read_graph(regions),
        map=regions,
        basis=basis,
        truth=xr.Dataset(truth, named).isel(time=slice(lag, None)),
    )


def _exposure(rng: np.random.Generator, n_regions: int, n_times: int) -> np.ndarray:
    shocks = rng.normal(0, _EXPOSURE_SD, (n_regions, n_times))
    shocks[:, 1:] *= np.sqrt(1 - _PERSISTENCE**2)
    season = _SEASON_AMPLITUDE * np.sin(2 * np.pi * np.arange(n_times) / _SEASON_LENGTH)
    return _EXPOSURE_MEAN + season + lfilter([1], [1, -_PERSISTENCE], shocks)


def _contiguous_labels(rng: np.random.Generator, side: int, clusters: int) -> np.ndarray:
    """Each region joins the nearest of some centres, which are chosen to lie far apart."""
    grid = nx.convert_node_labels_to_integers(nx.grid_2d_graph(side, side))
    centres = [int(rng.integers(len(grid)))]
    while len(centres) < clusters:
        distance = nx.multi_source_dijkstra_path_length(grid, centres)
        centres.append(max(distance, key=distance.__getitem__))
    labels = np.empty(len(grid), dtype=int)
    patches = nx.voronoi_cells(grid, centres).values()
    for label, patch in enumerate(sorted(patches, key=len, reverse=True)):
        labels[list(patch)] = label
    return labels


def _coefficients(spec: CrossBasisSpec, clusters: int, strength: float) -> np.ndarray:
    """Project two surfaces onto the basis, and mix them at evenly spaced angles."""
    low, high = spec.exposure_basis.boundary
    position = np.linspace(0, 1, 50)[:, None]
    delay = np.linspace(0, 1, len(spec.lags))
    prompt, delayed = np.exp(-3 * delay), np.exp(-8 * (delay - 0.6) ** 2)
    shapes = [
        position * prompt / prompt.sum(),
        6 * position * (position - 1) * delayed / delayed.sum(),
    ]
    design = spec.contrast(low + (high - low) * position[:, 0], low, spec.lags)
    targets = np.reshape(shapes, (2, -1)).T
    projected = np.linalg.lstsq(design.reshape(len(targets), -1), targets)[0].T
    angles = 2 * np.pi * np.arange(clusters) / clusters + np.pi / 8
    return strength * np.column_stack([np.cos(angles), np.sin(angles)]) @ projected


def _smooth_noise(rng: np.random.Generator, shape: tuple[int, ...], reach: float) -> np.ndarray:
    field = gaussian_filter(rng.standard_normal(shape), reach)
    return (field - field.mean()) / (field.std() or 1.0)


def _observe(
    rng: np.random.Generator, family: Family, predictor: np.ndarray, population: np.ndarray
) -> np.ndarray:
    if not family.is_count:
        return rng.normal(predictor, _SIGMA)
    if family.has_trials:
        return rng.binomial(population, family.inverse_link(predictor))
    mean = population * family.inverse_link(predictor)
    if not family.has_dispersion:
        return rng.poisson(mean)
    return rng.negative_binomial(_DISPERSION, _DISPERSION / (_DISPERSION + mean))
