"""The general hybrid kernel: update each discrete variable in turn, then NUTS on the rest."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import blackjax
import jax
import jax.numpy as jnp
from blackjax.base import SamplingAlgorithm, build_sampling_algorithm
from blackjax.mcmc.hmc import HMCState
from blackjax.types import ArrayTree
from jax import Array

__all__ = ["as_top_level_api", "build_kernel", "init"]

Discrete = dict[str, Array]
# (continuous position, discrete values) -> joint log density
JointDensity = Callable[[ArrayTree, Discrete], Array]
# (key, continuous position, discrete values) -> the variable's new value and an acceptance rate
Update = Callable[[Array, ArrayTree, Discrete], tuple[Array, Array]]


class HybridState(NamedTuple):
    """``position`` is the pair of the continuous position and the discrete values."""

    position: tuple[ArrayTree, Discrete]
    logdensity: Array
    logdensity_grad: ArrayTree


class HybridInfo(NamedTuple):
    nuts: blackjax.mcmc.nuts.NUTSInfo
    acceptance_rates: dict[str, Array]


def init(position: tuple[ArrayTree, Discrete], logdensity_fn: JointDensity) -> HybridState:
    return HybridState(position, *jax.value_and_grad(logdensity_fn)(*position))


def update_discrete(
    key: Array, updates: Mapping[str, Update], continuous: ArrayTree, discrete: Discrete
) -> tuple[Discrete, dict[str, Array]]:
    rates = {}
    for index, (name, update) in enumerate(updates.items()):
        value, rates[name] = update(jax.random.fold_in(key, index), continuous, discrete)
        discrete = {**discrete, name: jnp.asarray(value, jnp.result_type(discrete[name]))}
    return discrete, rates


def build_kernel(updates: Mapping[str, Update]) -> Callable:
    """``updates`` has, for each discrete variable, a step that keeps its conditional invariant."""

    def kernel(
        rng_key: Array,
        state: HybridState,
        logdensity_fn: JointDensity,
        step_size: Array | float,
        inverse_mass_matrix: Array,
        max_num_doublings: int = 10,
    ) -> tuple[HybridState, HybridInfo]:
        nuts_key, discrete_key = jax.random.split(rng_key)
        continuous = state.position[0]
        discrete, rates = update_discrete(discrete_key, updates, *state.position)
        if updates:
            # NUTS caches the density and its gradient, and the discrete moves changed both.
            state = init((continuous, discrete), logdensity_fn)
        end, info = blackjax.nuts.build_kernel()(
            nuts_key,
            HMCState(continuous, state.logdensity, state.logdensity_grad),
            lambda position: logdensity_fn(position, discrete),
            step_size,
            inverse_mass_matrix,
            max_num_doublings,
        )
        return HybridState((end.position, discrete), *end[1:]), HybridInfo(info, rates)

    return kernel


def as_top_level_api(
    logdensity_fn: JointDensity,
    updates: Mapping[str, Update],
    step_size: float,
    inverse_mass_matrix: Array,
) -> SamplingAlgorithm:
    return build_sampling_algorithm(
        build_kernel(updates), init, logdensity_fn, kernel_args=(step_size, inverse_mass_matrix)
    )
