"""Tempering in patches. A ladder of whole maps would cost the square of their size.

Warm-up cools the chain's forest slowly from its start, which leaves only local modes, and crosses
those in patches. Once the chain is exact, it does that work itself, and judges each result.
"""

from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from stcluster.kernels.choices import select
from stcluster.kernels.subtrees.hybrid import (
    BURST,
    MOVES_PER_NODE,
    Counts,
    HybridState,
    Scores,
    Space,
    sweep,
    temper_patches,
)
from stcluster.kernels.subtrees.patches import MEAN_MOVES

from .effort import Budget, Effort, first_effort, observe, spend, with_cost
from .exploring import Plan, borders_of

LEAST_REGIONS = 400
BUDGET = Budget(in_warmup=300.0, in_sampling=300.0)
REGIONS_PER_WINDOW = 32  # at most, since no replica moves the borders for the exact chain
WINDOW_SHARE = 0.1  # of the exact chain's sweeps, beside those in patches
COOLING_SHARE, FIRST_BETA = 0.3, 0.15  # the first is of warm-up


class Patchwork(NamedTuple):
    """An `Explorer`."""

    scores: Scores
    effort: Effort

    def with_scores(self, scores: Scores) -> "Patchwork":
        return self._replace(scores=scores)

    def step(
        self, key: Array, exact: HybridState, plan: Plan
    ) -> tuple["Patchwork", HybridState, Counts, dict[str, Array]]:
        space, size, is_exact = plan.space, len(plan.space.nearest), plan.tuning.exact
        sweep_key, patch_key, rounding_key, move_key = jax.random.split(key, 4)
        cooled = (plan.iteration + 1) / (COOLING_SHARE * plan.warmup)
        is_cooling = ~is_exact & (cooled < 1)
        effort, scans = spend(self.effort, 1)
        wanted = ~is_cooling * scans * MOVES_PER_NODE * size / MEAN_MOVES
        bursts = (wanted / BURST + jax.random.uniform(rounding_key)).astype(jnp.int32)
        sweeps = jnp.where(is_cooling, jnp.maximum(scans, 1), ~is_exact)

        beta = FIRST_BETA ** (1 - jnp.minimum(cooled, 1.0)[None] ** 1.5)
        forests = jax.tree.map(itemgetter(None), exact.forest)
        forests, scores = sweep(
            sweep_key, forests, self.scores, space, beta, ~is_exact, sweeps=sweeps
        )
        forests, scores, _ = temper_patches(
            patch_key, forests, scores, space, ~is_exact * BURST * bursts
        )
        moves = sweeps * MOVES_PER_NODE * size + bursts * round(BURST * MEAN_MOVES)
        misses = (scores.cache.misses - self.scores.cache.misses) * MOVES_PER_NODE / moves
        is_typical = is_cooling | (~is_exact & (bursts > 0))
        cost = jnp.where(is_typical, scores.target.sweep_cost(misses), jnp.nan)

        windows = jnp.maximum(plan.tuning.num_windows, -(-size // REGIONS_PER_WINDOW))
        window_sweeps = WINDOW_SHARE * scans * size / (windows * plan.window_size)
        tuning = plan.tuning._replace(
            num_windows=windows, window_sweeps=jnp.maximum(window_sweeps, 2.0), num_bursts=bursts
        )
        exact = exact._replace(forest=jax.tree.map(itemgetter(0), forests), scores=scores)
        exact, counts = plan.move(move_key, exact, tuning)

        tuned, when = with_cost(effort, cost), (plan.iteration, plan.warmup)
        watched = observe(tuned, borders_of(space, exact.forest), *when, BUDGET)
        effort = select(plan.iteration < plan.warmup, select(is_cooling, tuned, watched), effort)
        stats = {
            "partition_moves": moves,
            "rungs": jnp.int32(1),
            "round_trips": counts.patch_nodes / size,
        }
        return Patchwork(exact.scores, effort), exact._replace(scores=None), counts, stats


def first_patchwork(space: Space, scores: Scores) -> Patchwork:
    return Patchwork(scores, first_effort(len(space.graph.source), BUDGET))
