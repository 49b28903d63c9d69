"""Non-reversible parallel tempering (Syed and others 2022), for any sampler.

Replica k targets ``base(x) · exp(betas[k] · energy(x))``, and the first has a beta of 1. Even and
odd pairs of neighbours swap in turn, so that a state keeps its direction along the ladder.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.base import SamplingAlgorithm, build_sampling_algorithm
from jax import Array

UNMARKED, FROM_COLD, FROM_HOT = range(3)


class Ladder(NamedTuple):
    """Only the first ``size`` rungs are in use."""

    betas: Array
    size: Array
    parity: Array
    marks: Array  # for each part of each rung's state, the end of the ladder that it last visited


class TemperingState(NamedTuple):
    position: Any  # the replicas, along a leading axis
    shared: Any  # whatever stays in place when they swap, such as tuning or a cache
    ladder: Ladder


class TemperingInfo(NamedTuple):
    log_ratios: Array  # of a swap between each rung and the next, tried or not
    round_trips: Array  # the share of a state's parts that have come back from the hottest rung


# (key, replicas, shared, ladder) -> the replicas and what they share, moved, their energies, and
# the marks. Those change only if the replicas exchange parts of their states.
Explore = Callable[[Array, Any, Any, Ladder], tuple[Any, Any, Array, Array]]


def new_ladder(betas: Array | np.ndarray, size: Array | int, parts: int = 1) -> Ladder:
    marks = jnp.full((len(betas), parts), UNMARKED, jnp.int32)
    return Ladder(jnp.asarray(betas, float), jnp.int32(size), jnp.int32(0), marks)


def init(position: Any, explore: Explore, betas: Array, shared: Any = None) -> TemperingState:
    return TemperingState(position, shared, new_ladder(betas, len(betas)))


def swap_log_ratios(betas: Array, energies: Array) -> Array:
    return -jnp.diff(betas) * jnp.diff(energies)


def build_kernel() -> Callable:
    def kernel(
        rng_key: Array, state: TemperingState, explore: Explore
    ) -> tuple[TemperingState, TemperingInfo]:
        move_key, swap_key = jax.random.split(rng_key)
        replicas, shared, energies, marks = explore(move_key, *state)
        betas, size, parity, _ = state.ladder
        rungs, log_ratios = jnp.arange(len(betas)), swap_log_ratios(betas, energies)
        swaps = jnp.log(jax.random.uniform(swap_key, log_ratios.shape)) < log_ratios
        swaps &= (rungs[:-1] % 2 == parity) & (rungs[1:] < size)
        order = rungs + jnp.pad(swaps, (0, 1)) - jnp.pad(swaps, (1, 0))
        replicas, marks = jax.tree.map(lambda rows: rows[order], (replicas, marks))

        round_trips, rung = (marks[0] == FROM_HOT).mean(dtype=float), rungs[:, None]
        marks = jnp.where((rung == size - 1) & (marks == FROM_COLD), FROM_HOT, marks)
        ladder = Ladder(betas, size, 1 - parity, jnp.where(rung == 0, FROM_COLD, marks))
        return TemperingState(replicas, shared, ladder), TemperingInfo(log_ratios, round_trips)

    return kernel


def as_top_level_api(explore: Explore, betas: Array) -> SamplingAlgorithm:
    return build_sampling_algorithm(build_kernel(), init, explore, (betas,), ())
