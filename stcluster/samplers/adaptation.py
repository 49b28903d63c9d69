"""Warm-up for NUTS, one update an iteration, so that discrete moves can run in between."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from blackjax.adaptation.mass_matrix import WelfordAlgorithmState, welford_algorithm
from blackjax.adaptation.step_size import DualAveragingAdaptationState as Averaging
from blackjax.adaptation.step_size import dual_averaging_adaptation
from jax import Array

from stcluster.kernels.choices import select

# Shares of warm-up after which the mass matrix is estimated afresh.
WINDOW_ENDS = np.array([0.03, 0.07, 0.15, 0.3, 0.55, 0.85])
LEAST_WINDOW = 10
# On a standard normal, NUTS misses its U-turn if m steps fall just short of half an orbit and
# 2m + 1 just exceed a whole one. It then takes about ten times the steps. Rows are such ranges,
# and just above each it takes the fewest.
_HALF_ORBITS = np.array([[m + 0.5, m] for m in (7, 15, 31, 63)])
RESONANT_STEP_SIZES = 2 * np.sin(np.pi / 2 / _HALF_ORBITS) * [0.97, 1.02]


class Adaptation(NamedTuple):
    averaging: Averaging
    moments: WelfordAlgorithmState  # of the position and the gradient, end to end
    inverse_mass: Array


def start_averaging(step_size: Array | float) -> Averaging:
    state = dual_averaging_adaptation(0.8)[0](step_size)  # type: ignore[arg-type]
    # With no warm-up at all, the first guess is also the last.
    return state._replace(log_step_size_avg=state.log_step_size)


def update_averaging(
    averaging: Averaging, acceptance_rate: Array, target: Array | float
) -> Averaging:
    return dual_averaging_adaptation(target)[1](averaging, acceptance_rate)  # type: ignore[arg-type]


def step_size_of(averaging: Averaging, warming: Array) -> Array:
    size = jnp.exp(jnp.where(warming, averaging.log_step_size, averaging.log_step_size_avg))
    for low, high in RESONANT_STEP_SIZES.tolist():
        size = jnp.where((low < size) & (size < high), high, size)
    return size


def start_adaptation(size: int) -> Adaptation:
    return Adaptation(start_averaging(0.1), welford_algorithm(True)[0](2 * size), jnp.ones(size))


def adapt(
    state: Adaptation,
    position: Array,
    gradient: Array,
    acceptance_rate: Array,
    target: float,
    iteration: Array,
    warmup: Array,
) -> Adaptation:
    """The inverse mass is sd(position) / sd(gradient).

    The gradient sees the curvature given the labels, which is what NUTS has to step through,
    where the position's spread alone would also count the jumps that the labels cause.
    """
    averaging = update_averaging(state.averaging, acceptance_rate, target)
    moments = welford_algorithm(True)[1](state.moments, jnp.concatenate([position, gradient]))
    of_position, of_gradient = jnp.split(moments.m2, 2)
    estimate = jnp.sqrt(of_position / of_gradient)
    renewed = Adaptation(
        start_averaging(step_size_of(averaging, jnp.array(False))),
        welford_algorithm(True)[0](len(moments.m2)),
        jnp.where(jnp.isfinite(estimate) & (estimate > 0), estimate, state.inverse_mass),
    )
    at_end = (iteration + 1 == jnp.floor(WINDOW_ENDS * warmup)).any()
    usable = (moments.sample_size >= LEAST_WINDOW) & (warmup - iteration > LEAST_WINDOW)
    updated = select(at_end & usable, renewed, Adaptation(averaging, moments, state.inverse_mass))
    return select(iteration < warmup, updated, state)
