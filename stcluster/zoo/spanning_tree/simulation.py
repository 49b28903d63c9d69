"""The simulation studies of Zhong, Chacón-Montalván and Moraga (section 4).

Region i, in cluster c, has the latent value h_c(t) + e_it with e_it ~ Normal(0, sd tau_c).
Gaussian data are that value, and Poisson data have the mean population_i * exp(value).
"""

from dataclasses import dataclass

import geopandas as gpd
import networkx as nx
import numpy as np
import shapely
import xarray as xr
from scipy.interpolate import BSpline
from scipy.signal import lfilter

from stcluster.data.geography.graph import read_graph
from stcluster.distributions.family import FAMILIES
from stcluster.util.messages import check_choice, unknown_name

_DESIGNS = ("polynomial", "flexible", "imbalanced")
_N_REGIONS = 100
_TIMES = np.linspace(0.0, 1.0, 100)
_MAP_SEED = 0
_LOG_POPULATION_MEAN, _LOG_POPULATION_SD = 10.0, 0.3

# Study 1. Clusters c and c + 5 are twins, with the same slopes and the same noise.
_SLOPES = 2 * ((1, 0), (-1, 0), (0, 0), (-3, 3), (3, -3))
_NOISE_SD = 2 * (0.01, 0.05, 0.02, 0.05, 0.02)
_AR_COEFFICIENTS = 5 * ((0.95, 0.0),) + 5 * ((0.5, 0.44),)
_AR_INNOVATION_SD = 0.3
_AR_BURN_IN = 200
_N_SPLINES = 16

# Study 2. Table 1 of the paper: (beta_1, beta_2, tau) of clusters 1 to 5 in each scenario.
_SCENARIOS = {
    1: ((1, 0.5, 0.10), (0.9, 0.4, 0.10), (1, 0.5, 0.15), (-0.5, 1, 0.20), (-1, 0.4, 0.05)),
    2: ((1, 0.5, 0.15), (-1, 0.4, 0.10), (1, 0.5, 0.12), (1, 0.8, 0.20), (-1, 0.4, 0.05)),
    3: ((1, 0.5, 0.15), (-1, 0.4, 0.10), (0.9, 0.5, 0.15), (1, 0.8, 0.20), (-1, 0.4, 0.05)),
}
# Clusters 2 to 5, as (size, the point they gather round). Cluster 1 is the rest.
_PATCHES = ((10, (0.0, 1.0)), (6, (0.3, 0.4)), (20, (1.0, 0.0)), (2, (0.35, 1.0)))


@dataclass(frozen=True, eq=False)
class SpanningTreeSimulation:
    """Simulated data and the truth behind them. Clusters are numbered from 1, as in the paper.

    Attributes:
        panel: `y` over 100 regions and 100 times on [0, 1], and `population` for Poisson data.
        graph: The neighbours on `map`.
        map: Voronoi cells in the unit square, with ids in `region`. The same for each seed.
        labels: The cluster of each region.
        curves: h_c(t) over `(cluster, time)`. Each has mean zero over time.
        noise_sd: tau_c, over `cluster`.
    """

    panel: xr.Dataset
    graph: nx.Graph
    map: gpd.GeoDataFrame
    labels: xr.DataArray
    curves: xr.DataArray
    noise_sd: xr.DataArray


def simulate_spanning_tree(
    design: str, *, seed: int, family: str = "poisson", scenario: int | None = None
) -> SpanningTreeSimulation:
    """Simulate one data set from the paper's studies.

    Study 1 cuts nine random edges from a random minimum spanning tree. Its clusters c and c + 5
    have the same polynomial and noise, and could not be told apart if they touched, so the
    partition is redrawn until no such twins do. A seed gives the same partition for both of
    the study's designs and both families.

    Study 2 has one partition, with clusters of 62, 10, 6, 20 and 2 regions. Cluster 1 surrounds
    cluster 3, and cluster 5 touches cluster 2.

    Args:
        design: "polynomial" or "flexible" (study 1), or "imbalanced" (study 2).
        seed: Sets the data, and study 1's partition and flexible curves.
        family: "poisson", or in study 1 "gaussian".
        scenario: 1, 2 or 3, for study 2 only.
    """
    _check_options(design, family, scenario)
    partition_rng, curve_rng, data_rng = np.random.default_rng(seed).spawn(3)
    regions = _voronoi_map()
    graph = read_graph(regions)

    if scenario is not None:
        parameters = np.array(_SCENARIOS[scenario])
        labels = _imbalanced_labels(regions)
        curves, noise_sd = _polynomials(parameters[:, :2]), parameters[:, 2]
    else:
        labels = _cut_tree_labels(nx.convert_node_labels_to_integers(graph), partition_rng)
        curves = _splines(curve_rng) if design == "flexible" else _polynomials(np.array(_SLOPES))
        noise_sd = np.array(_NOISE_SD)
    curves -= curves.mean(axis=1, keepdims=True)

    panel = _observe(data_rng.normal(curves[labels], noise_sd[labels, None]), family, data_rng)
    region, time = ("region", regions["region"].to_numpy()), ("time", _TIMES.copy())
    cluster = ("cluster", np.arange(1, len(curves) + 1))
    return SpanningTreeSimulation(
        panel=panel.assign_coords(region=region, time=time),
        graph=graph,
        map=regions,
        labels=xr.DataArray(labels + 1, coords=[region], name="label"),
        curves=xr.DataArray(curves, coords=[cluster, time], name="curve"),
        noise_sd=xr.DataArray(noise_sd, coords=[cluster], name="noise_sd"),
    )


def _check_options(design: str, family: str, scenario: int | None) -> None:
    check_choice("design", design, _DESIGNS)
    families = ("poisson",) if design == "imbalanced" else ("gaussian", "poisson")
    if family not in families:
        problem = f"The {design} design has no family {family!r}"
        raise ValueError(unknown_name(problem, family, families))
    if design == "imbalanced" and scenario not in _SCENARIOS:
        raise ValueError(f"The imbalanced design needs scenario=1, 2 or 3, not {scenario!r}.")
    if design != "imbalanced" and scenario is not None:
        raise ValueError(f"The {design} design has no scenarios. Leave scenario= out.")


def _voronoi_map() -> gpd.GeoDataFrame:
    points = shapely.multipoints(np.random.default_rng(_MAP_SEED).random((_N_REGIONS, 2)))
    square = shapely.box(0, 0, 1, 1)
    cells = shapely.get_parts(shapely.voronoi_polygons(points, extend_to=square, ordered=True))
    return gpd.GeoDataFrame(
        {"region": np.arange(1, _N_REGIONS + 1)}, geometry=shapely.intersection(cells, square)
    )


def _cut_tree_labels(graph: nx.Graph, rng: np.random.Generator) -> np.ndarray:
    """Study 1's labels, from 0, on a graph whose nodes are 0 to n - 1."""
    n_clusters = len(_SLOPES)
    edges = np.array(graph.edges)
    labels = np.empty(len(graph), dtype=np.int64)
    while True:
        weights = dict(zip(graph.edges, rng.random(len(edges)), strict=True))
        nx.set_edge_attributes(graph, weights, "weight")
        forest = nx.minimum_spanning_tree(graph)
        forest.remove_edges_from(rng.choice(sorted(forest.edges), n_clusters - 1, replace=False))
        pieces = nx.connected_components(forest)
        for label, piece in zip(rng.permutation(n_clusters), pieces, strict=True):
            labels[list(piece)] = label
        twins_touch = np.abs(labels[edges[:, 0]] - labels[edges[:, 1]]) == n_clusters // 2
        if not twins_touch.any():
            return labels


def _imbalanced_labels(regions: gpd.GeoDataFrame) -> np.ndarray:
    """Study 2's labels, from 0."""
    labels = np.zeros(len(regions), dtype=np.int64)
    for label, (size, point) in enumerate(_PATCHES, start=1):
        distance = regions.centroid.distance(shapely.Point(point)).to_numpy()
        labels[np.argsort(np.where(labels == 0, distance, np.inf))[:size]] = label
    return labels


def _polynomials(slopes: np.ndarray) -> np.ndarray:
    return slopes @ np.stack([_TIMES, _TIMES**2])


def _splines(rng: np.random.Generator) -> np.ndarray:
    """Cubic B-splines on even knots, weighted by a stationary AR(2) series for each cluster."""
    degree = 3
    knots = np.pad(np.linspace(0, 1, _N_SPLINES - degree + 1), degree, mode="edge")
    curves = []
    for first, second in _AR_COEFFICIENTS:
        innovations = rng.normal(0, _AR_INNOVATION_SD, _AR_BURN_IN + _N_SPLINES)
        weights = lfilter([1], [1, -first, -second], innovations)[_AR_BURN_IN:]
        curves.append(BSpline(knots, weights, degree)(_TIMES))
    return np.stack(curves)


def _observe(latent: np.ndarray, family: str, rng: np.random.Generator) -> xr.Dataset:
    if not FAMILIES[family].is_count:
        return xr.Dataset({"y": (("region", "time"), latent)})
    population = rng.poisson(rng.lognormal(_LOG_POPULATION_MEAN, _LOG_POPULATION_SD, len(latent)))
    counts = rng.poisson(population[:, None] * np.exp(latent))
    return xr.Dataset({"y": (("region", "time"), counts), "population": ("region", population)})
