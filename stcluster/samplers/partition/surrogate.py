"""A cluster's marginal likelihood in microseconds, from statistics that add up over regions.

Each region's likelihood is taken as quadratic in the curve, at each of 16 noise levels. Low counts
add an exponential term. The curve is a few coefficients plus a series with a banded precision, at
each of 16 scales and a few shapes. It is integrated out for 16 lanes at once: first over the
scales, at a guess of the noise, and then over the noise levels, at the best scale.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from stcluster.kernels.routines import Machine, Memory, Number, Stored

from .elimination import Elimination, Exponentials, Statistics
from .lanes import LANES, LOWEST, finite, log_integral

MOST_GUESSES = 3
MOST_PASSES, TOLERANCE = 12, 0.5  # of Newton's method, in each turn


class Surrogate(NamedTuple):
    """An `AdditiveScore`. Priors on the grids are masses, with any normalising constant."""

    statistics: Stored  # (region, row, noise): the parts of `Statistics`, one after another
    noise_prior: Stored  # (noise,)
    precision: Stored  # (column, column): the coefficients' prior, and zeros for the data
    band: Stored = None  # (shape, time, lag, scale)
    series_prior: Stored = None  # (shape, scale)
    exponentials: Exponentials | None = None
    level_prior: Stored = None  # its log height, if the regions' own levels take its place

    def holding(self, parts: Statistics) -> "Surrogate":
        """With these statistics, each over (region, row, noise)."""
        return self._replace(statistics=jnp.hstack([part for part in parts if part is not None]))

    def scorer(self, machine: Machine) -> Callable[[Memory], Number]:
        return _Scorer(machine, self).score

    @property
    def layout(self) -> Statistics:
        """The first row of each part."""
        columns, has_series = self.precision.shape[0], self.band is not None
        times = 0 if self.exponentials is None else self.exponentials.design.shape[0]
        sizes = Statistics(
            by_time=self.band.shape[1] * (columns + 1) if has_series else 0,
            products=columns * (columns + 1) // 2,
            guide=int(has_series),
            information=int(self.level_prior is not None),
            heights=times,
            start=-(-2 * times // LANES),
        )
        return Statistics(*(sum(sizes[:place]) for place in range(len(sizes))))

    def sweep_cost(self, scores: Array) -> Array:
        """Rough microseconds for each region, if this many scores are computed for each."""
        rows, columns = self.statistics.shape[1], len(self.precision)
        shapes, times, lags = (0, 0, 0) if self.band is None else self.band.shape[:3]
        products, passes = times * ((lags + columns) ** 2 / 2 + 4) + columns**3 / 6, shapes + 1
        if self.exponentials is not None:
            products += len(self.exponentials.design) * (columns**2 / 2 + lags + 8)
            passes *= 2  # of Newton's method
        return 0.5 + 0.002 * rows + scores * (0.01 * rows + passes * (0.12 + 0.0025 * products))


class _Scorer:
    def __init__(self, machine: Machine, surrogate: Surrogate) -> None:
        self.machine, self.surrogate, self.layout = machine, surrogate, surrogate.layout
        shapes, times, lags = (0, 0, 1) if surrogate.band is None else surrogate.band.shape[:3]
        self.shapes: int = shapes
        self.curve = Elimination(
            machine, self.layout, surrogate.precision, surrogate.exponentials, times, lags
        )

    def score(self, total: Memory) -> Number:
        m, surrogate = self.machine, self.surrogate
        self.curve.start(total)
        if self.shapes:
            return finite(m, self._with_series(total))
        lanes = self._lanes(
            total, lambda memory, *row: memory[row], None, surrogate.noise_prior[()]
        )
        return finite(m, log_integral(m, lanes))

    def _with_series(self, total: Memory) -> Number:
        """A turn for each shape, then one for the noise; and again, if the guess was far off."""
        m, surrogate, noise_prior = self.machine, self.surrogate, self.surrogate.noise_prior[()]
        guess, guesses = m.variable(m.argmax(total[self.layout.guide] + noise_prior)), m.variable(1)
        turn, shape, scale = m.variable(0), m.variable(0), m.variable(0)
        best, over_series, score = (m.variable(LOWEST) for _ in range(3))

        @m.repeat_while(lambda: turn.value <= self.shapes)
        def _() -> None:
            is_last, noise, fixed_scale = turn.value == self.shapes, guess.value, scale.value
            at = m.where(is_last, shape.value, turn.value)

            def of_noise(memory: Memory, *index: Number) -> Number:
                return m.where(is_last, memory[index], memory[*index, noise])

            def of_series(memory: Memory, *index: Number) -> Number:
                return m.where(is_last, memory[at, *index, fixed_scale], memory[at, *index])

            prior = of_series(surrogate.series_prior) + m.where(is_last, noise_prior, 0.0)
            lanes = self._lanes(
                total, of_noise, lambda *index: of_series(surrogate.band, *index), prior
            )
            integral, peak, top = log_integral(m, lanes), m.max(lanes), m.argmax(lanes)
            score.value = integral + (over_series.value - best.value)
            larger = m.where(integral > over_series.value, integral, over_series.value)
            both = m.exp(integral - larger) + m.exp(over_series.value - larger)
            over_series.value = larger + m.log(both)
            turn.value += 1

            @m.when(peak > best.value)
            def _() -> None:
                best.value, shape.value, scale.value = peak, at, top

            @m.when(is_last & (peak > lanes[noise] + 2.0) & (guesses.value < MOST_GUESSES))
            def _() -> None:
                guess.value, guesses.value, turn.value = top, guesses.value + 1, 0
                best.value = over_series.value = LOWEST

            m.when(turn.value <= self.shapes)(lambda: self.curve.spread(top))

        return score.value

    def _lanes(
        self, total: Memory, of_noise: Callable, of_band: Callable | None, prior: Number
    ) -> Number:
        """Each lane's log integral over the curve, times its prior."""
        m, level_prior = self.machine, self.surrogate.level_prior
        if level_prior is not None:
            prior += 0.5 * m.log(of_noise(total, self.layout.information)) - level_prior[()]
        if self.surrogate.exponentials is None:
            return prior + self.curve.integrate(total, of_noise, of_band)
        lanes, passes = m.variable(prior), m.variable(0)

        @m.repeat_while(lambda: passes.value < MOST_PASSES)
        def _() -> None:
            found = prior + self.curve.integrate(total, of_noise, of_band)
            missed, doubt = self.curve.move(of_noise)
            lanes.value = m.where(found + missed > LOWEST, found + missed, LOWEST)
            is_done = doubt[m.argmax(lanes.value)] < TOLERANCE
            passes.value = m.where(is_done, MOST_PASSES, passes.value + 1)

        return lanes.value
