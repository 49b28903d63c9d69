"""How much work the cheap moves do in an iteration: more while the borders mix slowly.

Work is counted, in rough microseconds, and never timed, so that a seed gives the same draws.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from stcluster.kernels.choices import select
from stcluster.samplers.tempering import SECOND_LOOK, round_ends

LEAST = 15.0  # for each region
BATCH, LEAST_BATCHES = 16, 8
IN_DOUBT, SLOWEST = 0.05, 0.05
WANTED_TIME = 6.0  # the autocorrelation time, in iterations, of the slowest borders in doubt
FACTORS = 2.0 ** np.arange(-2, 2.1, 0.25)
# Short batches understate a long time. This is what they show of a chain with two states.
_TIMES = WANTED_TIME * FACTORS
_SHOWN_TIMES = _TIMES * (1 + _TIMES / (2 * BATCH) * np.expm1(-2 * BATCH / _TIMES))


class Budget(NamedTuple):
    """The most for each region."""

    in_warmup: float
    in_sampling: float


class Effort(NamedTuple):
    allowed: Array
    sweep_cost: Array  # for each region
    credit: Array  # the part of a scan that earlier iterations have paid for
    iterations: Array  # in this round, over which the borders' indicators are summed:
    batch: Array
    total: Array  # of the finished batches' means
    squares: Array


def first_effort(num_borders: int, budget: Budget) -> Effort:
    return Effort(*jnp.array([budget.in_warmup, 2.0, 1.0, 0.0]), *jnp.zeros((3, num_borders)))


def spend(effort: Effort, sweeps: Array | float) -> tuple[Effort, Array]:
    """Also gives this iteration's number of scans, each of which costs that many sweeps."""
    credit = effort.credit + effort.allowed / (effort.sweep_cost * sweeps)
    return effort._replace(credit=credit % 1), credit.astype(jnp.int32)


class Evidence(NamedTuple):
    """What an iteration has shown."""

    cost: Array  # of a sweep, for each region, or NaN if there was none
    borders: Array
    is_telling: Array  # whether they move as they will in the draws
    has_barriers: Array  # which may hide modes, however fast the borders mix


def adapted(
    effort: Effort, seen: Evidence, iteration: Array, warmup: Array, budget: Budget
) -> Effort:
    """The allowance changes only twice: a short run in one mode looks like one that mixes."""
    is_last = iteration + 1 == warmup
    ends_round = is_last | (iteration + 1 == round_ends(warmup)[SECOND_LOOK])
    most = jnp.where(is_last, budget.in_sampling, budget.in_warmup)
    cost = jnp.where(jnp.isfinite(seen.cost), seen.cost, effort.sweep_cost)
    tuned = effort._replace(sweep_cost=0.8 * effort.sweep_cost + 0.2 * cost)
    tuned = select(seen.is_telling, _observed(tuned, seen.borders, ends_round, most), tuned)
    tuned = tuned._replace(allowed=jnp.where(ends_round & seen.has_barriers, most, tuned.allowed))
    return select(iteration < warmup, tuned, effort)


def _observed(effort: Effort, borders: Array, ends_round: Array, most: Array) -> Effort:
    effort = effort._replace(iterations=effort.iterations + 1, batch=effort.batch + borders / BATCH)
    mean = effort.batch
    closed = effort._replace(
        batch=0 * mean, total=effort.total + mean, squares=effort.squares + mean**2
    )
    effort = select(effort.iterations % BATCH == 0, closed, effort)

    batches = effort.iterations // BATCH
    share = effort.total / batches
    times = BATCH * (effort.squares - batches * share**2) / (batches - 1) / (share * (1 - share))
    in_doubt = jnp.abs(share - 0.5) < 0.5 - IN_DOUBT
    is_slow = in_doubt & (times > _SHOWN_TIMES[:, None])
    factor = jnp.where(is_slow.sum(axis=1) > SLOWEST * in_doubt.sum(), FACTORS, FACTORS[0]).max()
    # Quick exchanges between rungs hide part of a slow mode, so only clear evidence lowers it.
    factor = jnp.where((factor > 0.45) & (factor < 1), 1.0, factor)
    allowed = jnp.clip(effort.allowed * factor, LEAST, most)
    renewed = Effort(allowed, effort.sweep_cost, effort.credit, *(0 * each for each in effort[3:]))
    return select(ends_round & (batches >= LEAST_BATCHES), renewed, effort)
