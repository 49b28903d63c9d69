"""A Gaussian process at points, as a linear map from independent standard normal modes."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int
from scipy.spatial.distance import cdist
from sklearn.cluster import KMeans
from sklearn.metrics.pairwise import haversine_distances

from stcluster.util.arrays import Numbers
from stcluster.util.products import fixed_product

EARTH_RADIUS_KM = 6371.0088
CORRELATIONS = ("exponential", "matern32", "matern52")
MOST_EXACT_POINTS, KNOTS = 1000, 500
NEGLIGIBLE_VARIANCE = 1e-10


def distances_km(first: np.ndarray, second: np.ndarray, spherical: bool) -> np.ndarray:
    """Between rows of (longitude, latitude) in degrees, or of (x, y) in kilometres."""
    if not spherical:
        return cdist(first, second)
    radians = (np.radians(points[:, ::-1]) for points in (first, second))
    return EARTH_RADIUS_KM * haversine_distances(*radians)


@dataclass(frozen=True)
class Correlation:
    kind: str
    range_km: float
    spherical: bool

    def at(self, distance: np.ndarray) -> np.ndarray:
        if self.kind == "exponential":
            return np.exp(-distance / self.range_km)
        if self.spherical:
            # A smoother Matérn is not positive definite along great circles, but is along chords.
            distance = 2 * EARTH_RADIUS_KM * np.sin(distance / (2 * EARTH_RADIUS_KM))
        if self.kind == "matern32":
            scaled = np.sqrt(3) * distance / self.range_km
            return (1 + scaled) * np.exp(-scaled)
        scaled = np.sqrt(5) * distance / self.range_km
        return (1 + scaled + scaled**2 / 3) * np.exp(-scaled)

    def between(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return self.at(distances_km(first, second, self.spherical))


class PointField(NamedTuple):
    """The shared modes come first. A low-rank field then has one mode for each distinct point,
    which restores that point's variance.
    """

    loadings: Float[Numbers, "station shared_mode"]  # with orthogonal columns, the longest first
    point: Int[Numbers, " station"]  # coincident stations have the same point
    own_scale: Float[Numbers, " point"]  # or empty for an exact field
    transposed: Numbers | None = None  # the loadings stored the other way round, for fast gradients

    @property
    def size(self) -> int:
        return self.loadings.shape[1] + len(self.own_scale)

    def __call__(self, modes: Array) -> Array:
        """From ``(..., mode)`` to ``(..., station)``."""
        shared, own = jnp.split(modes, [self.loadings.shape[1]], axis=-1)
        columns = shared.reshape(-1, shared.shape[-1]).T
        values = fixed_product(self.loadings, self.transposed, columns).T
        values = jax.lax.optimization_barrier(values).reshape(*shared.shape[:-1], -1)
        return values + (self.own_scale * own)[..., self.point] if own.size else values

    def for_gradients(self) -> "PointField":
        return self._replace(transposed=np.ascontiguousarray(self.loadings.T))


def point_field(
    stations: np.ndarray, correlation: Correlation, most_exact: int = MOST_EXACT_POINTS
) -> tuple[PointField, np.ndarray, np.ndarray]:
    """The field, its knots, and the matrix that turns correlations with the knots into loadings."""
    points, point = np.unique(stations, axis=0, return_inverse=True)
    is_exact = len(points) <= most_exact
    knots = points if is_exact else _knots(points, min(KNOTS, most_exact), correlation.spherical)
    variances, vectors = np.linalg.eigh(correlation.between(knots, knots))
    kept = np.flatnonzero(variances > NEGLIGIBLE_VARIANCE)[::-1]
    projection = vectors[:, kept] / np.sqrt(variances[kept])
    loadings = correlation.between(stations, knots) @ projection
    if is_exact and len(points) == len(stations):
        return PointField(loadings, point, np.zeros(0)), knots, projection

    rotation = np.linalg.eigh(loadings.T @ loadings)[1][:, ::-1]
    left = np.zeros(len(points))
    left[point] = np.sqrt(np.maximum(1 - (loadings**2).sum(axis=1), 0))
    field = PointField(loadings @ rotation, point, np.zeros(0) if is_exact else left)
    return field, knots, projection @ rotation


def in_straight_lines(points: np.ndarray, spherical: bool) -> np.ndarray:
    """Places whose Euclidean distances are in the order of those on the ground."""
    if not spherical:
        return points
    lon, lat = np.radians(points).T
    return np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]


def _knots(points: np.ndarray, count: int, spherical: bool) -> np.ndarray:
    """The points nearest to k-means centres, so that knots are dense where stations are."""
    places = in_straight_lines(points, spherical)
    distance = KMeans(count, n_init=1, max_iter=20, random_state=0).fit_transform(places)
    return points[np.unique(distance.argmin(axis=0))]


@jax.custom_jvp
def carry_over(rho: Array, innovations: Array) -> Array:
    """AR(1) series that start from zero, as ``(field, time, mode)``, with a rho for each field."""
    return _accumulate(rho[:, None, None], innovations)


@carry_over.defjvp
def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    series = carry_over(*primals)
    pushes = tangents[1] + tangents[0][:, None, None] * _delayed(series, 1)
    return series, _accumulate(primals[0][:, None, None], pushes)


def _accumulate(rho: Array, series: Array) -> Array:
    """Each pass doubles the lags that a value has gathered: far faster than a loop over time."""

    def gather(series: Array, lag: Any) -> tuple[Array, None]:
        return series + rho**lag * _delayed(series, lag), None

    lags = 2 ** np.arange((series.shape[1] - 1).bit_length(), dtype=np.int32)
    return jax.lax.scan(gather, series, lags)[0]


def _delayed(series: Array, lag: Any) -> Array:
    steps = series.shape[1]
    padded = jnp.pad(series, ((0, 0), (steps, 0), (0, 0)))
    return jax.lax.dynamic_slice_in_dim(padded, steps - lag, steps, axis=1)
