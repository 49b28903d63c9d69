"""Which patches a draw visits: mostly those whose labels changed slowly in warm-up."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stcluster.util.arrays import Numbers

from ..body import DynamicBody
from .likelihood import STATIONS
from .spans import PERIODS

COVERS = 2  # times that a draw's patches could cover the panel
AT_RANDOM = 0.2  # the share of patches that go anywhere
RECENT, REMEMBERED = 20, 300  # in draws
ACCEPTANCE, LEARNING_RATE = 0.8, 0.1
FIRST_STEP, LONGEST_STEP = 0.15, 0.7


class Visits(NamedTuple):
    """Warm-up's findings. The labels' moments are over ``(time, region)``."""

    step_size: Numbers
    recent: Numbers  # the mean label
    usual: Numbers  # the mean of that, over a longer time
    variance: Numbers  # and its variance


def start_visits(body: DynamicBody) -> Visits:
    return Visits(np.array(FIRST_STEP), *np.zeros((3, *body.y.shape)))


def learn(visits: Visits, label: Array, acceptance_rate: Array, has_settled: Array) -> Visits:
    step_size = visits.step_size * jnp.exp(LEARNING_RATE * (acceptance_rate - ACCEPTANCE))
    recent = visits.recent + (label.T - visits.recent) / RECENT
    gap = jnp.where(has_settled, recent - visits.usual, 0.0)
    variance = visits.variance + (gap**2 - visits.variance) / REMEMBERED
    usual = recent - gap * (1 - 1 / REMEMBERED)
    return Visits(jnp.minimum(step_size, LONGEST_STEP), recent, usual, variance)


def cells_to_visit(key: Array, body: DynamicBody, visits: Visits) -> tuple[Array, Array]:
    """Their times and their regions."""
    steps, regions = body.modes_shape[2], body.y.shape[1]
    count = math.ceil(COVERS * max(steps / PERIODS, 1) * regions / STATIONS)
    weights = (body.observed * visits.variance**3).ravel() + 1e-30
    chances = (1 - AT_RANDOM) * weights / weights.sum() + AT_RANDOM / len(weights)
    return jnp.divmod(jax.random.choice(key, len(chances), (count,), p=chances), regions)
