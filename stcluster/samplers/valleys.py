"""A lift of the density in the valleys between rival groupings, which warm-up learns.

Rivals that last a run of periods differ in that run's mean level, its *altitude*. Each run has
heights on a grid of altitudes, which follow a reweighted histogram (Invernizzi and Parrinello
2020). To explore, the runs' heights add up, so that all runs roam at once. Afterwards the masses
that they add do, so that a valley which several runs see is not filled several times over.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.adaptation.mass_matrix import WelfordAlgorithmState, welford_algorithm
from jax import Array
from jaxtyping import Float

from stcluster.util.arrays import Numbers

MOST_RUNS, SHORTEST_RUN = 16, 8  # the latter in periods
# An altitude's unit would be its standard deviation if the levels were independent.
GRID, BLUR = np.arange(-24.0, 24.5, 0.75), 0.6
FIRST_VISITS, FIRST_SPREAD = 20.0, 1.5
EXPLORED_DEPTH = 3.0  # in log density below the peak, down to which exploring levels the ground
DEEPEST = 5.0  # of a lift, and of a rival below the peak
OVERFILL = 1.5  # a valley is also where a chain moves most slowly
SLOPES = np.linspace(-4, 4, 81)[:, None, None]


class Valleys(NamedTuple):
    moments: WelfordAlgorithmState  # of the levels, which define the altitudes
    visits: Float[Numbers, "run grid"]
    heights: Float[Numbers, "run grid"]  # in log density, and never negative
    is_exploring: Numbers

    def lift(self, level: Float[Array, "cluster time"]) -> Array:
        own = (self._near(level) * self.heights).sum(axis=1)
        return jnp.where(self.is_exploring, own.sum(), _as_masses(own))

    @property
    def surplus(self) -> Array:
        """Roughly the lifted density's mass, over the posterior's."""
        shares = self.visits / self.visits.sum(axis=1, keepdims=True)
        return jnp.where(self.is_exploring, 1.0, 1 + (shares * jnp.expm1(self.heights)).sum())

    def watching(self, level: Array) -> "Valleys":
        return self._replace(moments=welford_algorithm(True)[1](self.moments, level.ravel()))

    def visiting(self, level: Array, is_exploring: Array) -> "Valleys":
        near = self._near(level)
        own = (near * self.heights).sum(axis=1, keepdims=True)
        weight = jnp.exp(-jnp.where(self.is_exploring, own, _as_masses(own))) * self.surplus
        visits = self.visits + weight * near
        ground = jnp.log(visits / visits.max(axis=1, keepdims=True) + 1e-30)
        heights = jnp.where(is_exploring, _levelled(ground), _filled(ground))
        return Valleys(self.moments, visits, heights, is_exploring)

    def _near(self, level: Array) -> Float[Array, "run grid"]:
        """Weights that sum to 1. Beyond the grid they stay at its end."""
        mean, squares, count = self.moments
        weights = ((count + 1) / (squares + 1e-30)).reshape(level.shape)
        runs, departures = _runs(level.shape[1]), level - mean.reshape(level.shape)
        altitudes = runs @ (weights * departures).sum(axis=0)
        altitudes /= jnp.sqrt(runs**2 @ weights.sum(axis=0))
        gaps = jnp.clip(altitudes, GRID[0], GRID[-1])[:, None] - GRID
        return jax.nn.softmax(-0.5 * (gaps / BLUR) ** 2, axis=1)


def no_valleys(clusters: int, periods: int) -> Valleys:
    bell = np.exp(-0.5 * (GRID / FIRST_SPREAD) ** 2)
    visits = np.tile(FIRST_VISITS * bell / bell.sum(), (len(_runs(periods)), 1))
    return Valleys(welford_algorithm(True)[0](clusters * periods), visits, 0 * visits, np.False_)


def _runs(periods: int) -> np.ndarray:
    """Each run's weights on the periods: tents that overlap by half."""
    count = min(periods // SHORTEST_RUN, MOST_RUNS)
    return np.maximum(1 - np.abs(np.linspace(0, count, periods) - np.c_[: count + 1]), 0)


def _as_masses(own: Array) -> Array:
    """The lift that adds the mass of each run's own."""
    return jnp.log1p(jnp.expm1(own).sum())


def _levelled(ground: Array) -> Array:
    return jnp.logaddexp(0, -EXPLORED_DEPTH) - jnp.logaddexp(ground, -EXPLORED_DEPTH)


def _filled(ground: Array) -> Array:
    """By the gap to the least concave function above its high points, which a bell lacks."""
    is_high = ground > -DEEPEST
    is_between = (is_high.cumsum(axis=1) > 0) & (is_high[:, ::-1].cumsum(axis=1)[:, ::-1] > 0)
    tangents = (jnp.where(is_high, ground, -jnp.inf) - SLOPES * GRID).max(axis=2, keepdims=True)
    hull = (tangents + SLOPES * GRID).min(axis=0)
    return jnp.where(is_between, jnp.clip(OVERFILL * (hull - ground), 0, DEEPEST), 0.0)
