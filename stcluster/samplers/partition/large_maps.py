"""Tempering in patches. A ladder of whole maps would cost the square of their size.

Warm-up cools the chain's forest slowly from its start, which leaves only local modes, and then
searches the patches for their rivals. Once the chain is exact, it tempers patches and jumps
between those rivals, and judges each result.
"""

from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from stcluster.kernels.choices import select
from stcluster.kernels.subtrees.correction import correct
from stcluster.kernels.subtrees.hybrid import (
    MOVES_PER_NODE,
    Counts,
    HybridInfo,
    HybridState,
    Scores,
    Space,
    sweep,
)
from stcluster.kernels.subtrees.patches import MEAN_MOVES, Task, temper_patches
from stcluster.kernels.subtrees.rivals import Rivals, no_rivals

from .effort import Budget, Effort, Evidence, adapted, first_effort, spend
from .exploring import Plan, borders_of

LEAST_REGIONS = 400
BUDGET = Budget(in_warmup=250.0, in_sampling=250.0)
# A scan's work in sweeps, and the part of it that goes to patches in the search and afterwards.
SCAN_WORK, SEARCH_WORK, TEMPERING_WORK = 6, 5.0, 1.0
WINDOW_COVERS = 2  # of the map, in a scan of the exact chain
FEW_RIVALS = 0.1  # pairs for each region. With more, the search gets extra, and the draws all
SEARCH_BUDGETS, TUNING_BUDGETS = 4.0, 0.25  # the second is for the exact part of warm-up
COOLING_SHARE, FIRST_BETA = 0.2, 0.15  # the first is of warm-up


class _Walker(NamedTuple):
    exact: HybridState  # with the scores
    rivals: Rivals
    info: HybridInfo
    patch_nodes: Array  # in the tempered transitions that were kept


class Patchwork(NamedTuple):
    """An `Explorer`. A scan has sweeps or windows, patches, and a jump for each pair of rivals."""

    scores: Scores
    rivals: Rivals
    effort: Effort

    def with_scores(self, scores: Scores) -> "Patchwork":
        return self._replace(scores=scores)

    def step(
        self, key: Array, exact: HybridState, plan: Plan
    ) -> tuple["Patchwork", HybridState, HybridInfo, dict[str, Array]]:
        space, size, tuning = plan.space, len(plan.space.nearest), plan.tuning
        cooled = (plan.iteration + 1) / (COOLING_SHARE * plan.warmup)
        is_cooling = ~tuning.exact & (cooled < 1)
        beta = jnp.where(is_cooling, FIRST_BETA ** (1 - cooled**1.5), 1.0)
        has_barriers = self.rivals.count > FEW_RIVALS * size
        budgets = jnp.select(
            [plan.iteration >= plan.warmup, tuning.exact, has_barriers],
            [1.0, TUNING_BUDGETS, SEARCH_BUDGETS],
            default=1.0,
        )
        effort, scans = spend(self.effort, SCAN_WORK / budgets)
        scans = jnp.maximum(scans, 1)
        # A search does not heat its patches, which halves their moves.
        work = jnp.where(tuning.exact, TEMPERING_WORK, ~is_cooling * 2 * SEARCH_WORK)
        has_begun = exact.clusters.listing.count.any()
        patches = has_begun * work * MOVES_PER_NODE * size / MEAN_MOVES
        sweeps, moves = jnp.where(is_cooling, SCAN_WORK, 1), ~tuning.exact * MOVES_PER_NODE

        def scan(index: Array, walker: _Walker) -> _Walker:
            sweep_key, patch_key, exact_key = jax.random.split(jax.random.fold_in(key, index), 3)
            exact, is_last = walker.exact, index + 1 == scans
            forests = jax.tree.map(itemgetter(None), exact.forest)
            forests, scores = sweep(
                sweep_key, forests, exact.scores, space, beta[None], 1, sweeps=sweeps, moves=moves
            )
            exact = exact._replace(forest=jax.tree.map(itemgetter(0), forests), scores=scores)
            walker = _patches_and_jumps(patch_key, walker._replace(exact=exact), plan, patches)
            exact, info = plan.kernel(
                exact_key,
                walker.exact,
                adopts=tuning.adopts & (is_last | tuning.exact),
                num_windows=WINDOW_COVERS * tuning.num_windows,
                runs_nuts=is_last,
            )
            return walker._replace(exact=exact, info=info.counting(walker.info.counts))

        start = exact._replace(scores=self.scores), self.rivals, HybridInfo.none(), jnp.int64(0)
        exact, rivals, info, patch_nodes = jax.lax.fori_loop(0, scans, scan, _Walker(*start))
        visits = scans * SCAN_WORK * size
        misses = (exact.scores.cache.misses - self.scores.cache.misses) / visits
        seen = Evidence(
            cost=exact.scores.target.sweep_cost(misses),
            borders=borders_of(space, exact.forest),
            is_telling=~is_cooling,
            has_barriers=has_barriers,
        )
        effort = adapted(effort, seen, plan.iteration, plan.warmup, BUDGET)
        stats = {
            "partition_moves": visits * MOVES_PER_NODE,
            "rungs": jnp.int32(1),
            "round_trips": patch_nodes / size,
        }
        return Patchwork(exact.scores, rivals, effort), exact._replace(scores=None), info, stats


def _patches_and_jumps(key: Array, walker: _Walker, plan: Plan, patches: Array) -> _Walker:
    """The patches are one proposal to the exact chain, and each jump is another."""
    rounding_key, key = jax.random.split(key)
    count, judges = (patches + jax.random.uniform(rounding_key)).astype(int), plan.tuning.judges

    def propose(carry: tuple) -> tuple:
        (exact, rivals, info, patch_nodes), turn, pair = carry
        move_key, accept_key = jax.random.split(jax.random.fold_in(key, turn))
        is_first, before = turn == 0, exact.forest
        task = Task(is_first * count, jnp.where(is_first, rivals.count, pair), ~plan.tuning.exact)
        offered, scores, rivals, done = temper_patches(
            move_key, before, exact.scores, rivals, plan.space, task
        )
        names = jnp.where(judges, offered.top, exact.position)  # no change, and so no fits
        proposal = names, plan.space.graph.word, (before.score - offered.score).sum()
        clusters, result = correct(accept_key, exact.clusters, plan.target, *proposal, ~judges)
        exact = HybridState(select(result.is_accepted, offered, before), clusters, scores)
        info = info.counting(Counts.of(result))
        patch_nodes += result.is_accepted * done.patch_nodes
        return _Walker(exact, rivals, info, patch_nodes), turn + 1, ~is_first * done.next_pair

    def goes_on(carry: tuple) -> Array:
        walker, turn, pair = carry
        return (pair < walker.rivals.count) | ((turn == 0) & (count > 0))

    return jax.lax.while_loop(goes_on, propose, (walker, jnp.int32(0), jnp.int64(0)))[0]


def first_patchwork(space: Space, scores: Scores) -> Patchwork:
    effort = first_effort(len(space.graph.source), BUDGET)
    return Patchwork(scores, no_rivals(len(space.nearest)), effort)
