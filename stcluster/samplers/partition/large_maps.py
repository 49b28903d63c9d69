"""Tempering in patches. A ladder of whole maps would cost the square of their size.

Warm-up cools one replica slowly from its start, which leaves only local modes, and crosses those
in patches. The exact chain then takes its place and its work, and the replica only copies it.
"""

import jax
import jax.numpy as jnp
from jax import Array

from stcluster.kernels.choices import select
from stcluster.kernels.subtrees.hybrid import BURST, MOVES_PER_NODE, Space, sweep, temper_patches
from stcluster.kernels.subtrees.patches import MEAN_MOVES

from .effort import observe, spend, with_cost
from .replicas import Replicas, borders_of, ends_effort_round

LEAST_REGIONS = 400
REGIONS_PER_WINDOW = 32  # at most, since no replica moves the borders for the exact chain
COOLING_SHARE, FIRST_BETA = 0.3, 0.15  # the first is of warm-up


def step(
    key: Array, replicas: Replicas, space: Space, iteration: Array, warmup: Array, is_exact: Array
) -> tuple[Replicas, dict[str, Array], Array]:
    """An iteration's work, its sample stats, and the bursts that it leaves to the exact chain."""
    (forests, before, _), size = replicas.tempered.kernel, len(space.nearest)
    sweep_key, patch_key, rounding_key = jax.random.split(key, 3)
    cooled = jnp.where(is_exact, 1.0, jnp.minimum((iteration + 1) / (COOLING_SHARE * warmup), 1.0))
    effort, scans = spend(replicas.effort, jnp.ones(()))
    wanted = (cooled == 1) * scans * MOVES_PER_NODE * size / MEAN_MOVES
    bursts = (wanted / BURST + jax.random.uniform(rounding_key)).astype(jnp.int32)
    sweeps = jnp.where(cooled < 1, jnp.maximum(scans, 1), 1)

    beta = FIRST_BETA ** (1 - cooled[None] ** 1.5)
    forests, scores = sweep(sweep_key, forests, before, space, beta, 1, sweeps=sweeps)
    forests, scores, _ = temper_patches(
        patch_key, forests, scores, space, ~is_exact * BURST * bursts
    )

    moves = sweeps * MOVES_PER_NODE * size + bursts * round(BURST * MEAN_MOVES)
    misses = (scores.cache.misses - before.cache.misses) * MOVES_PER_NODE / moves
    cost = scores.target.sweep_cost(misses)  # type: ignore[attr-defined]
    tuned = with_cost(effort, jnp.where(is_exact | ((cooled == 1) & (bursts == 0)), jnp.nan, cost))
    borders = borders_of(space, jax.tree.map(lambda rows: rows[0], forests))
    watched = observe(tuned, borders, ends_effort_round(iteration, warmup))
    effort = select(iteration < warmup, select(cooled < 1, tuned, watched), effort)
    moved = Replicas(replicas.tempered.holding(position=forests, shared=scores), effort)
    return moved, {"partition_moves": moves, "rungs": jnp.int32(1)}, bursts
