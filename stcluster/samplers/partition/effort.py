"""How much work the cheap moves do in an iteration: more while the borders mix slowly.

Work is counted, in rough microseconds, and never timed, so that a seed gives the same draws.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from stcluster.kernels.choices import select

LEAST, FIRST, MOST = 15.0, 100.0, 300.0  # for each region
BATCH, LEAST_BATCHES = 16, 8
IN_DOUBT, SLOWEST = 0.05, 0.05
WANTED_TIME = 6.0  # the autocorrelation time, in iterations, of the slowest borders in doubt
FACTORS = 2.0 ** np.arange(-2, 1.6, 0.25)


class Effort(NamedTuple):
    allowed: Array
    sweep_cost: Array  # for each region
    credit: Array  # the part of a scan that earlier iterations have paid for
    iterations: Array  # in this round, over which the borders' indicators are summed:
    batch: Array
    total: Array  # of the finished batches' means
    squares: Array


def first_effort(num_borders: int) -> Effort:
    return Effort(*jnp.array([FIRST, 2.0, 1.0, 0.0]), *jnp.zeros((3, num_borders)))


def spend(effort: Effort, rungs: Array) -> tuple[Effort, Array]:
    """Also gives this iteration's number of scans."""
    credit = effort.credit + effort.allowed / (effort.sweep_cost * rungs)
    return effort._replace(credit=credit % 1), credit.astype(jnp.int32)


def with_cost(effort: Effort, cost: Array) -> Effort:
    """``cost`` is what a sweep has just taken for each region, or NaN if there was none."""
    mean = 0.8 * effort.sweep_cost + 0.2 * cost
    return effort._replace(sweep_cost=jnp.where(jnp.isfinite(cost), mean, effort.sweep_cost))


def observe(effort: Effort, borders: Array, ends_round: Array) -> Effort:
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
    is_slow = in_doubt & (times > WANTED_TIME * FACTORS[:, None])
    factor = jnp.where(is_slow.sum(axis=1) > SLOWEST * in_doubt.sum(), FACTORS, FACTORS[0]).max()
    # Quick exchanges between rungs hide part of a slow mode, so only clear evidence lowers it.
    factor = jnp.where((factor > 0.45) & (factor < 1), 1.0, factor)
    allowed = jnp.clip(effort.allowed * factor, LEAST, MOST)
    renewed = Effort(allowed, effort.sweep_cost, effort.credit, *(0 * each for each in effort[3:]))
    return select(ends_round & (batches >= LEAST_BATCHES), renewed, effort)
