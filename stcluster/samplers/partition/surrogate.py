"""A cluster's marginal likelihood in microseconds, from statistics that add up over regions.

Each region's likelihood is taken as quadratic in the curve, once for each point on a grid of noise
levels. The curve is a series with a banded prior precision, plus a few coefficients.
"""

from typing import NamedTuple

import numba
import numpy as np
from scipy.interpolate import CubicSpline

NOISE_POINTS, LATENT_POINTS = 16, 4
LANES = NOISE_POINTS * LATENT_POINTS
BAND_TOLERANCE = 0.1  # nats of Kullback-Leibler divergence
WIDEST_BAND = 26

# All arrays are made by the caller, so counting references to them would only cost time.
# Numba's disk cache is not used: it misses changes to a callee in another file.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False}
native = numba.njit(fastmath={"contract"}, **_OPTIONS)
inlined = numba.njit(fastmath={"contract"}, forceinline=True, **_OPTIONS)


class Surrogate(NamedTuple):
    """The columns are the coefficients and then the data. A lane is a pair of grid points."""

    # (region, row, noise point). For each time, the curvature and its product with each column;
    # then the products of the columns.
    statistics: np.ndarray
    band: np.ndarray  # (time, lag, lane): the prior precision of the series, if there is one
    precision: np.ndarray  # (coefficient,)
    constant: np.ndarray  # (lane,): the log prior of the hyperparameters, and normalising terms

    @property
    def cost(self) -> int:
        """Roughly, the operations on all lanes that a score takes."""
        (times, lags, _), columns = self.band.shape, len(self.precision) + 1
        return (times + columns) * ((lags + columns) ** 2 // 2 + 3)


class Scratch(NamedTuple):
    rows: np.ndarray  # (time, lag or column, lane)
    products: np.ndarray  # (column, column, lane)
    lanes: np.ndarray
    slopes: np.ndarray  # gives a spline's slopes from its values on the noise grid


def scratch_for(surrogate: Surrogate) -> Scratch:
    (times, lags, _), columns = surrogate.band.shape, len(surrogate.precision) + 1
    grid = np.arange(NOISE_POINTS)
    return Scratch(
        np.zeros((times, lags + columns, LANES)),
        np.zeros((columns, columns, LANES)),
        np.zeros((4, LANES)),
        np.ascontiguousarray(CubicSpline(grid, np.eye(NOISE_POINTS))(grid, 1)),
    )


def banded_precisions(covariances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The shortest autoregressions that stand in for these series: bands and log determinants.

    ``band[t, lag]`` is the precision between times ``t`` and ``t + lag``.
    """
    count, times, _ = covariances.shape
    exact = -np.linalg.slogdet(covariances)[1]
    for order in range(1, max(min(WIDEST_BAND, times - 1), 1) + 1):
        roots = np.zeros_like(covariances)
        for time in range(times):
            recent = slice(max(time - order, 0), time + 1)
            last = np.linalg.inv(covariances[:, recent, recent])[:, -1]
            roots[:, time, recent] = last / np.sqrt(last[:, -1:])
        log_determinants = 2 * np.log(np.diagonal(roots, 0, 1, 2)).sum(axis=1)
        if (exact - log_determinants).max() < 2 * BAND_TOLERANCE:
            break
    precisions, band = roots.mT @ roots, np.zeros((times, order + 1, count))
    for lag in range(order + 1):
        band[: times - lag, lag] = np.diagonal(precisions, lag, 1, 2).T
    return band, log_determinants


@native
def log_marginal(surrogate: Surrogate, total: np.ndarray, scratch: Scratch) -> float:
    """Gaussian elimination in every lane at once: first of the series, then of the coefficients."""
    band, rows, products = surrogate.band, scratch.rows, scratch.products
    (times, lags, _), columns = band.shape, len(products)
    inverse, pivots, score = scratch.lanes[0], scratch.lanes[1], scratch.lanes[2]
    for lane in range(LANES):
        pivots[lane], score[lane] = 1.0, surrogate.constant[lane]
    for a in range(columns):
        for b in range(columns):
            _tile(products[a, b], total[times * (columns + 1) + a * columns + b])

    for time in range(times):
        row = rows[time]
        _tile(row[0], total[time * (columns + 1)])
        for lane in range(LANES):
            row[0, lane] += band[time, 0, lane]
        for lag in range(1, lags):
            for lane in range(LANES):
                row[lag, lane] = band[time, lag, lane]
        for a in range(columns):
            _tile(row[lags + a], total[time * (columns + 1) + 1 + a])
        for back in range(1, min(lags, time + 1)):
            above = rows[time - back]
            for lag in range(lags - back):
                _eliminate(row[lag], above[back], above[back + lag], above[0])
            for a in range(lags, lags + columns):
                _eliminate(row[a], above[back], above[a], above[0])
        # From here on a row holds its pivot's inverse.
        for lane in range(LANES):
            row[0, lane] = 1 / row[0, lane]
            pivots[lane] *= row[0, lane] * band[time, 0, lane]
        for a in range(columns):
            for b in range(a, columns):
                _eliminate(products[a, b], row[lags + a], row[lags + b], row[0])
        if time % 16 == 15:  # before the product can underflow
            for lane in range(LANES):
                score[lane] += 0.5 * np.log(pivots[lane])
                pivots[lane] = 1.0

    for pivot in range(columns - 1):
        for lane in range(LANES):
            inverse[lane] = 1 / (products[pivot, pivot, lane] + surrogate.precision[pivot])
            pivots[lane] *= inverse[lane] * surrogate.precision[pivot]
        for a in range(pivot + 1, columns):
            for b in range(a, columns):
                _eliminate(products[a, b], products[pivot, a], products[pivot, b], inverse)

    profile = scratch.lanes[3]
    for lane in range(LANES):
        value = score[lane] + 0.5 * (np.log(pivots[lane]) - products[-1, -1, lane])
        point = lane % NOISE_POINTS
        profile[point] = value if lane < NOISE_POINTS else max(value, profile[point])
    return _log_integral(profile, scratch.slopes)


@inlined
def _tile(lanes: np.ndarray, points: np.ndarray) -> None:
    for point in range(NOISE_POINTS):
        lanes[point] = points[point]
    for lane in range(NOISE_POINTS, LANES):
        lanes[lane] = lanes[lane - NOISE_POINTS]


@inlined
def _eliminate(entry: np.ndarray, left: np.ndarray, right: np.ndarray, inverse: np.ndarray) -> None:
    for lane in range(LANES):
        entry[lane] -= left[lane] * right[lane] * inverse[lane]


@native
def _log_integral(values: np.ndarray, slopes: np.ndarray) -> float:
    """Laplace's method on a spline through the noise grid. A large cluster's peak is narrow."""
    top = 0
    for point in range(NOISE_POINTS):
        top = point if values[point] > values[top] else top
    left = top if _slope(values, slopes, top) > 0 else top - 1
    left = min(max(left, 0), NOISE_POINTS - 2)
    first, second = _slope(values, slopes, left), _slope(values, slopes, left + 1)
    rise = values[left + 1] - values[left]
    square, cube = 3 * rise - 2 * first - second, first + second - 2 * rise
    root = np.sqrt(max(square**2 - 3 * cube * first, 0.0))
    at = min(max(first / (root - square), 0.0), 1.0) if root > square else 1.0 * (rise > 0)
    peak = values[left] + at * (first + at * (square + at * cube))
    return max(peak, values[top]) - 0.5 * np.log(max(-2 * square - 6 * cube * at, 0.0) + 0.1)


@native
def _slope(values: np.ndarray, slopes: np.ndarray, point: int) -> float:
    total = 0.0
    for other in range(NOISE_POINTS):
        total += slopes[point, other] * values[other]
    return total
