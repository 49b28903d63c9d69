"""Integrate a cluster's curve out by Gaussian elimination, in each of 16 lanes.

The columns are the coefficients and then the data. A likelihood with the terms
``-height[t] · exp(rate · curve[t])`` is expanded around a curve, which Newton's method moves.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from stcluster.kernels.routines import Machine, Memory, Number, Stored

from .lanes import LANES, LOWEST

LONGEST_RISE = 2.0
_PIVOTS_PER_LOG = 8  # their product must not overflow


class Statistics(NamedTuple):
    """A region's sums. Those that a model has no use for are None."""

    by_time: Stored  # with a series: each time's curvature, and its product with each column
    products: Stored  # the upper triangle of the columns' products
    guide: Stored  # with a series: the likelihood of each noise level, at a likely curve
    information: Stored  # about the region's own level
    heights: Stored
    start: Stored  # across the lanes: for each time, a weight and its product with a likely curve


class Exponentials(NamedTuple):
    design: Stored  # (time, coefficient), which all regions share
    rates: Stored  # (noise,)


class Elimination:
    """``of_noise(memory, *index)`` and ``of_band(time, lag)`` give each lane its numbers."""

    def __init__(
        self,
        machine: Machine,
        layout: Statistics,
        precision: Memory,
        exponentials: Exponentials | None,
        times: int,
        lags: int,
    ) -> None:
        self.machine, self.layout, self.precision = machine, layout, precision
        self.exponentials, self.times, self.lags = exponentials, times, lags
        self.columns = columns = precision.shape[0]
        self.products = machine.scratch((columns, columns, LANES), float)
        # Rows that do nothing come first, so that no loop has to look for the start.
        self.rows = machine.scratch((times + lags, lags + columns, LANES), float)
        machine.each(0, lags)(lambda row: machine.fill(self.rows.row(row), 0.0))
        if exponentials is not None:
            shape = exponentials.design.shape[0], LANES
            self.curve, self.bend, self.pull = (machine.scratch(shape, float) for _ in range(3))
            self.series = machine.scratch((times + lags, LANES), float)
            machine.fill(self.series, 0.0)

    def start(self, total: Memory) -> None:
        if self.exponentials is None:
            return

        @self.machine.each(0, self.curve.shape[0])
        def _(time: Number) -> None:
            row, lane = self.layout.start + (time >> 3), 2 * (time & 7)
            self.curve[time] = total[row, lane + 1] / total[row, lane]

    def spread(self, lane: Number) -> None:
        """Give every lane this one's curve."""
        if self.exponentials is None:
            return

        @self.machine.each(0, self.curve.shape[0])
        def _(time: Number) -> None:
            self.curve[time] = self.curve[time, lane]

    def integrate(self, total: Memory, of_noise: Callable, of_band: Callable | None) -> Number:
        m, columns, products = self.machine, self.columns, self.products

        @m.each(0, columns)
        def _(a: Number) -> None:
            before = self.layout.products + a * columns - (a * (a + 1) >> 1)

            @m.each(a, columns)
            def _(b: Number) -> None:
                products[a, b] = of_noise(total, before + b) + self.precision[a, b]

        if self.exponentials is not None:
            self._expand(total, of_noise, *self.exponentials)
        zeros = 0.0 * self.rows[0, 0]
        pivots, log_pivots = m.variable(zeros + 1), m.variable(zeros)

        def count_pivot(pivot: Number, index: Number) -> None:
            pivots.value *= pivot
            log_pivots.value = m.where(pivot > 0, log_pivots.value, math.inf)  # rounding has won

            @m.when((index & _PIVOTS_PER_LOG - 1) == _PIVOTS_PER_LOG - 1)
            def _() -> None:
                log_pivots.value += m.log(pivots.value)
                pivots.value = zeros + 1

        if of_band is not None:
            m.each(0, self.times)(lambda t: count_pivot(self._step(total, of_noise, of_band, t), t))

        @m.each(0, columns - 1)
        def _(a: Number) -> None:
            count_pivot(products[a, a], self.times + a)
            self._subtract(products.row(a), 0, a + 1, 1 / products[a, a])

        lanes = -0.5 * (log_pivots.value + m.log(pivots.value) + products[columns - 1, columns - 1])
        return m.where(lanes > LOWEST, lanes, LOWEST)

    def move(self, of_noise: Callable) -> tuple[Number, Number]:
        """To the peak that `integrate` has just found.

        Gives what its parabolas missed on the way, to third order, and the size of those terms.
        """
        m, products, data = self.machine, self.products, self.columns - 1
        design, rates = self.exponentials  # type: ignore[misc]

        @m.each(0, data)
        def _(back: Number) -> None:
            a = data - 1 - back

            @m.each(a + 1, data)
            def _(b: Number) -> None:
                products[a, data] -= products[a, b] * products[b, data]

            products[a, data] /= products[a, a]

        zeros = 0.0 * self.rows[0, 0]
        missed, doubt, third = m.variable(zeros), m.variable(zeros), of_noise(rates) * (1 / 3)

        @m.each(0, self.curve.shape[0])
        def _(back: Number) -> None:
            time = self.curve.shape[0] - 1 - back
            curve = m.variable(self._series_at(time) if self.times else zeros)

            @m.each(0, data)
            def _(a: Number) -> None:
                curve.value += design[time, a] * products[a, data]

            step = curve.value - self.curve[time]
            half, growth = 0.5 * self.bend[time], third * step
            cubic = half * step * step * m.where(growth > -0.5, growth, -0.5)
            doubt.value += m.where(cubic > 0, cubic, -cubic)
            missed.value -= cubic
            if self.times:  # the pivot grows too
                missed.value -= 3 * half * growth * self.rows[time + self.lags, 0]
            self.curve[time] += m.clip(step, -4 * LONGEST_RISE, LONGEST_RISE)

        return missed.value, doubt.value

    def _series_at(self, time: Number) -> Number:
        m, lags, data = self.machine, self.lags, self.columns - 1
        row = self.rows.row(time + lags)
        rest = m.variable(row[lags + data])

        @m.each(0, data)
        def _(a: Number) -> None:
            rest.value -= row[lags + a] * self.products[a, data]

        @m.each(1, lags)
        def _(lag: Number) -> None:
            rest.value -= row[lag] * self.series[time + lag]

        self.series[time] = value = rest.value * row[0]
        return value

    def _expand(self, total: Memory, of_noise: Callable, design: Memory, rates: Memory) -> None:
        """Each exponential becomes a constant, plus ``pull`` x, less ``bend`` x² / 2."""
        m, products, data, rate = self.machine, self.products, self.columns - 1, of_noise(rates)
        constant = m.variable(0.0 * rate)

        @m.each(0, self.curve.shape[0])
        def _(time: Number) -> None:
            power = rate * self.curve[time]
            term = of_noise(total, self.layout.heights + time) * m.exp(power)
            self.bend[time] = bend = rate * rate * term
            self.pull[time] = pull = rate * term * (power - 1)
            constant.value += term * (2 + power * (power - 2))

            @m.each(0, data)
            def _(a: Number) -> None:
                products[a, data] += pull * design[time, a]

                @m.each(a, data)
                def _(b: Number) -> None:
                    products[a, b] += bend * (design[time, a] * design[time, b])

        products[data, data] += constant.value

    def _step(self, total: Memory, of_noise: Callable, of_band: Callable, time: Number) -> Number:
        """Eliminate the series at one time, and give the pivot. Its row keeps the inverse."""
        m, lags, width = self.machine, self.lags, self.lags + self.columns
        row, first = self.rows.row(time + lags), time * (self.columns + 1)
        row[0] = of_band(time, 0) + of_noise(total, first)

        @m.each(1, lags)
        def _(lag: Number) -> None:
            row[lag] = of_band(time, lag)

        @m.each(lags, width)
        def _(column: Number) -> None:
            row[column] = of_noise(total, first + 1 + column - lags)

        if self.exponentials is not None:
            design = self.exponentials.design
            row[0] += self.bend[time]
            row[width - 1] += self.pull[time]

            @m.each(lags, width - 1)
            def _(column: Number) -> None:
                row[column] += self.bend[time] * design[time, column - lags]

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
