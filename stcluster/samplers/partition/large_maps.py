"""One replica, tempered in patches. A ladder of whole maps would cost the square of their size.

Warm-up first cools it slowly from its start, which leaves only local modes to cross.
"""

import jax
import jax.numpy as jnp
from jax import Array

from stcluster.kernels.choices import select
from stcluster.kernels.subtrees import patches
from stcluster.kernels.subtrees.hybrid import MOVES_PER_NODE, Space, sweep, temper_patches

from .effort import observe, spend, with_cost
from .replicas import Replicas, borders_of, ends_effort_round

LEAST_REGIONS = 400
COOLING_SHARE, FIRST_BETA = 0.3, 0.15  # the first is of warm-up
SWEEP_SHARE = 0.1  # of the work, once it is cold


def step(
    key: Array, replicas: Replicas, space: Space, iteration: Array, warmup: Array
) -> tuple[Replicas, dict[str, Array]]:
    """An iteration's sweeps and patches, and their sample stats."""
    (forests, before, _), size = replicas.tempered.kernel, len(space.nearest)
    sweep_key, patch_key, rounding_key = jax.random.split(key, 3)
    cooled = jnp.minimum((iteration + 1) / (COOLING_SHARE * warmup), 1.0)
    effort, scans = spend(replicas.effort, jnp.ones(()))
    share = jnp.where(cooled < 1, 1.0, SWEEP_SHARE)
    wanted = scans * jnp.array([share, (1 - share) * MOVES_PER_NODE * size / patches.MEAN_MOVES])
    sweeps, count = (wanted + jax.random.uniform(rounding_key, (2,))).astype(int)
    sweeps = jnp.maximum(sweeps, 1)  # the first one draws the forest

    beta = FIRST_BETA ** (1 - cooled[None] ** 1.5)
    forests, scores = sweep(sweep_key, forests, before, space, beta, 1, sweeps=sweeps)
    forests, scores, round_trips = temper_patches(patch_key, forests, scores, space, count)

    moves = sweeps * MOVES_PER_NODE * size + count * round(patches.MEAN_MOVES)
    misses = (scores.cache.misses - before.cache.misses) * MOVES_PER_NODE / moves
    tuned = with_cost(effort, scores.target.sweep_cost(misses))  # type: ignore[attr-defined]
    borders = borders_of(space, jax.tree.map(lambda rows: rows[0], forests))
    watched = observe(tuned, borders, ends_effort_round(iteration, warmup))
    effort = select(iteration < warmup, select(cooled < 1, tuned, watched), effort)
    stats = {"partition_moves": moves, "rungs": jnp.int32(1), "round_trips": round_trips}
    return Replicas(replicas.tempered.holding(position=forests, shared=scores), effort), stats
