"""How many sweeps make a draw: more where warm-up finds that the chain mixes slowly."""

from typing import NamedTuple

import jax.numpy as jnp
from blackjax.adaptation.mass_matrix import WelfordAlgorithmState, welford_algorithm
from jax import Array

from stcluster.kernels.choices import select

BATCH, LEAST_BATCHES = 25, 12
TIME_A_SWEEP = 1.6  # of autocorrelation, in the cautious estimate below
LONGEST_SEEN = 7.0  # beyond it, such batches understate a time the more, the longer it is

_start, _update, _ = welford_algorithm(True)


class Pace(NamedTuple):
    """Moments of the watched quantities, and of their means over batches of sweeps."""

    singles: WelfordAlgorithmState
    batches: WelfordAlgorithmState
    total: Array


def start_pace(size: int) -> Pace:
    return Pace(_start(size), _start(size), jnp.zeros(size))


def observe(pace: Pace, watched: Array) -> Pace:
    singles, total = _update(pace.singles, watched), pace.total + watched
    closed = Pace(singles, _update(pace.batches, total / BATCH), 0 * total)
    return select(singles.sample_size % BATCH == 0, closed, Pace(singles, pace.batches, total))


def sweeps_per_draw(pace: Pace, most: Array | int) -> Array:
    """Enough for about one effective sample in three draws.

    Two standard errors come off the longest autocorrelation time, so that noise alone adds no
    sweeps.
    """
    freedom = pace.batches.sample_size - 1
    times = BATCH * (pace.batches.m2 / freedom) / (pace.singles.m2 / pace.singles.sample_size)
    longest = jnp.nan_to_num(times).max() / (1 + 2 * jnp.sqrt(2 / freedom))
    sweeps = jnp.clip(
        jnp.round(longest * jnp.maximum(longest / LONGEST_SEEN, 1) / TIME_A_SWEEP), 1, most
    )
    return jnp.where(pace.batches.sample_size >= LEAST_BATCHES, sweeps, 1).astype(jnp.int32)
