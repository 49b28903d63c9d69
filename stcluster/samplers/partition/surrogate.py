"""A cluster's marginal likelihood in a microsecond, from statistics that add up over regions.

Each region's likelihood is taken as quadratic in the curve, at each of 16 noise levels. The curve
is a few coefficients plus a series with a banded precision, at each of 16 scales and a few shapes.
Gaussian elimination integrates the curve out, for 16 lanes at once: first over the scales, at a
guess of the noise, and then over the noise levels, at the best scale.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from stcluster.kernels.routines import Machine, Memory, Number, Stored

LANES = 16
_LOWEST = -1e100  # the score of a lane or a cluster whose arithmetic fails
_PIVOTS_PER_LOG = 8  # their product must not overflow
_NARROW = 0.6  # in grid steps. A narrower peak is interpolated, and a wider one summed


class Surrogate(NamedTuple):
    """An `AdditiveScore`. The columns are the coefficients and then the data.

    The rows of ``statistics`` are, for each time, the curvature and its product with each column;
    then the upper triangle of the columns' products; and last, with a series, the likelihood of
    each noise level. Priors on the grids are masses, with any normalising constant.
    """

    statistics: Stored  # (region, row, noise)
    noise_prior: Stored  # (noise,)
    precision: Stored  # (column, column): the coefficients' prior, and zeros for the data
    band: Stored  # (shape, time, lag, scale), or None without a series
    series_prior: Stored  # (shape, scale)

    def scorer(self, machine: Machine) -> Callable[[Memory], Number]:
        return _Scorer(machine, self).score

    def sweep_cost(self, scores: Stored) -> Stored:
        """Rough microseconds for each region, if this many scores are computed for each."""
        rows, columns = self.statistics.shape[1], len(self.precision)
        shapes, times, lags = (0, 0, 0) if self.band is None else self.band.shape[:3]
        products = times * ((lags + columns) ** 2 / 2 + 4) + columns**3 / 6
        return (
            0.5 + 0.008 * rows + scores * (0.003 * rows + (shapes + 1) * (0.12 + 0.0015 * products))
        )


class _Scorer:
    def __init__(self, machine: Machine, surrogate: Surrogate) -> None:
        self.machine, self.surrogate = machine, surrogate
        self.columns = columns = surrogate.precision.shape[0]
        self.shapes, self.times, self.lags = (0, 0, 1)
        if surrogate.band is not None:
            self.shapes, self.times, self.lags = surrogate.band.shape[:3]
        self.products = machine.scratch((columns, columns, LANES), float)
        # Each row is preceded by some that do nothing, so that no loop has to look for the start.
        self.rows = machine.scratch((self.times + self.lags, self.lags + columns, LANES), float)
        machine.each(0, self.lags)(lambda row: machine.fill(self.rows.row(row), 0.0))

    def score(self, total: Memory) -> Number:
        m, surrogate = self.machine, self.surrogate
        noise_prior = surrogate.noise_prior[()]
        if not self.shapes:
            return _finite(m, _integral(m, noise_prior + self._eliminate(total.__getitem__, None)))

        guess = m.argmax(total[total.shape[0] - 1] + noise_prior)
        turn, shape, scale = m.variable(0), m.variable(0), m.variable(0)
        best, over_series, score = (m.variable(_LOWEST) for _ in range(3))

        @m.repeat_while(lambda: turn.value <= self.shapes)
        def _() -> None:
            is_last = turn.value == self.shapes
            at = m.where(is_last, shape.value, turn.value)

            def of_data(row: Number) -> Number:
                return m.where(is_last, total[row], total[row, guess])

            def of_series(memory: Memory, *index: Number) -> Number:
                return m.where(is_last, memory[at, *index, scale.value], memory[at, *index])

            lanes = self._eliminate(of_data, lambda *index: of_series(surrogate.band, *index))
            lanes += of_series(surrogate.series_prior) + m.where(is_last, noise_prior, 0.0)
            integral, peak = _integral(m, lanes), m.max(lanes)
            score.value = integral + (over_series.value - best.value)
            larger = m.where(integral > over_series.value, integral, over_series.value)
            both = m.exp(integral - larger) + m.exp(over_series.value - larger)
            over_series.value = larger + m.log(both)

            @m.when(peak > best.value)
            def _() -> None:
                best.value, shape.value, scale.value = peak, at, m.argmax(lanes)

            turn.value += 1

        return _finite(m, score.value)

    def _eliminate(self, of_data: Callable, of_band: Callable | None) -> Number:
        """Each lane's log integral over the curve."""
        m, columns, products = self.machine, self.columns, self.products
        first = self.times * (columns + 1)

        @m.each(0, columns)
        def _(a: Number) -> None:
            before = first + a * columns - (a * (a + 1) >> 1)

            @m.each(a, columns)
            def _(b: Number) -> None:
                products[a, b] = of_data(before + b) + self.surrogate.precision[a, b]

        zeros = 0.0 * self.surrogate.noise_prior[()]
        pivots, log_pivots = m.variable(zeros + 1), m.variable(zeros)

        def count_pivot(pivot: Number, index: Number) -> None:
            pivots.value *= pivot
            log_pivots.value = m.where(pivot > 0, log_pivots.value, math.inf)  # rounding has won

            @m.when((index & _PIVOTS_PER_LOG - 1) == _PIVOTS_PER_LOG - 1)
            def _() -> None:
                log_pivots.value += m.log(pivots.value)
                pivots.value = zeros + 1

        if of_band is not None:
            m.each(0, self.times)(lambda t: count_pivot(self._step(of_data, of_band, t), t))

        @m.each(0, columns - 1)
        def _(a: Number) -> None:
            count_pivot(products[a, a], self.times + a)
            self._subtract(products.row(a), 0, a + 1, 1 / products[a, a])

        lanes = -0.5 * (log_pivots.value + m.log(pivots.value) + products[columns - 1, columns - 1])
        return m.where(lanes > _LOWEST, lanes, _LOWEST)

    def _step(self, of_data: Callable, of_band: Callable, time: Number) -> Number:
        """Eliminate the series at one time, and give the pivot. Its row keeps the inverse."""
        m, lags, width = self.machine, self.lags, self.lags + self.columns
        row, first = self.rows.row(time + lags), time * (self.columns + 1)
        row[0] = of_band(time, 0) + of_data(first)

        @m.each(1, lags)
        def _(lag: Number) -> None:
            row[lag] = of_band(time, lag)

        @m.each(lags, width)
        def _(column: Number) -> None:
            row[column] = of_data(first + 1 + column - lags)

        @m.each(1, lags)
        def _(back: Number) -> None:
            above = self.rows.row(time + lags - back)
            weight = above[back] * above[0]

            @m.each(back, lags)
            def _(lag: Number) -> None:
                row[lag - back] -= weight * above[lag]

            @m.each(lags, width)
            def _(column: Number) -> None:
                row[column] -= weight * above[column]

        pivot = row[0]
        row[0] = 1 / pivot
        self._subtract(row, lags, 0, row[0])
        return pivot

    def _subtract(self, row: Memory, offset: int, first: Number, inverse: Number) -> None:
        m = self.machine

        @m.each(first, self.columns)
        def _(a: Number) -> None:
            weight = row[offset + a] * inverse

            @m.each(a, self.columns)
            def _(b: Number) -> None:
                self.products[a, b] -= weight * row[offset + b]


def _finite(m: Machine, score: Number) -> Number:
    return m.where((score > _LOWEST) & (score < -_LOWEST), score, _LOWEST)


# From five values on a grid to the coefficients of their polynomial, about the middle one.
_QUARTIC = np.linalg.inv(np.vander(np.arange(-2.0, 3.0), increasing=True)).tolist()


def _integral(m: Machine, lanes: Number) -> Number:
    """The log of the integral of a function, from its logs on a grid with steps of 1."""
    top, peak = m.argmax(lanes), m.max(lanes)
    middle = m.clip(top, 2, LANES - 3)
    near = [lanes[middle + offset] - peak for offset in range(-2, 3)]
    c = [sum(weight * value for weight, value in zip(row, near, strict=True)) for row in _QUARTIC]
    at = start = 1.0 * (top - middle)
    for _ in range(2):
        bend = -2 * c[2] - at * (6 * c[3] + at * 12 * c[4])
        slope = c[1] + at * (2 * c[2] + at * (3 * c[3] + at * 4 * c[4]))
        at = m.clip(at + slope / bend, start - 0.6, start + 0.6)
    height = c[0] + at * (c[1] + at * (c[2] + at * (c[3] + at * c[4])))
    is_narrow = (bend > _NARROW**-2) & (height >= 0) & (height < bend) & (sum(near) > 0.5 * _LOWEST)
    mass = m.where(is_narrow, m.sqrt(2 * math.pi / bend), m.sum(m.exp(lanes - peak)))
    return peak + m.where(is_narrow, height, 0.0) + m.log(mass)
