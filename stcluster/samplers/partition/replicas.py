"""The tempered replicas, which hold a partition alone and move on the surrogate's scores."""

from functools import partial
from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stcluster.kernels.routines import run, seed_of
from stcluster.kernels.subtrees.exchange import Exchange, exchange
from stcluster.kernels.subtrees.forests import Forest
from stcluster.kernels.subtrees.hybrid import (
    MOVES_PER_NODE,
    HybridInfo,
    HybridState,
    Scores,
    Space,
    sweep,
)
from stcluster.kernels.tempering import Ladder
from stcluster.samplers import tempering

from .effort import Budget, Effort, Evidence, adapted, first_effort, spend
from .exploring import Plan, borders_of

BUDGET = Budget(in_warmup=50.0, in_sampling=170.0)
# The ladder may stop short of the hottest rung, since every rung takes its share of the work.
MOST_RUNGS, WIDEST_SPACING = 8, 1.6
SCANS_PER_ROUND, MOST_ROUNDS = 5, 3


class Replicas(NamedTuple):
    """An `Explorer`. After each round of scans, the exact chain exchanges with the coldest."""

    tempered: tempering.Tempered
    effort: Effort

    @property
    def scores(self) -> Scores:
        return self.tempered.kernel.shared

    def with_scores(self, scores: Scores | None) -> "Replicas":
        return self._replace(tempered=self.tempered.holding(shared=scores))

    def step(
        self, key: Array, exact: HybridState, plan: Plan
    ) -> tuple["Replicas", HybridState, HybridInfo, dict[str, Array]]:
        space, ladder, tuning = plan.space, self.tempered.kernel.ladder, plan.tuning
        effort, scans = spend(self.effort, ladder.size)
        rounds = (scans // SCANS_PER_ROUND).clip(1, jnp.where(tuning.judges, MOST_ROUNDS, 1))

        def once(index: Array, carry: tuple) -> tuple:
            tempered, exact, before, trips = carry
            scan_key, exact_key = jax.random.split(jax.random.fold_in(key, index))
            share, is_last = (scans + index) // rounds, index + 1 == rounds
            tempered, more_trips = tempering.scan(
                scan_key, tempered, partial(explore, space), share
            )
            forests, scores, _ = tempered.kernel
            exact = exact._replace(scores=scores, replica=jax.tree.map(itemgetter(0), forests))
            exact, info = plan.kernel(
                exact_key, exact, num_windows=is_last * tuning.num_windows, runs_nuts=is_last
            )
            forests = jax.tree.map(lambda rows, row: rows.at[0].set(row), forests, exact.replica)
            tempered = tempered.holding(position=forests, shared=exact.scores)
            exact = exact._replace(scores=None, replica=None)
            return tempered, exact, info.counting(before.counts), trips + more_trips

        start = self.tempered, exact, HybridInfo.none(), jnp.zeros(())
        tempered, exact, info, trips = jax.lax.fori_loop(0, rounds, once, start)
        moved, visits = Replicas(tempered, effort), scans * ladder.size * len(space.nearest)
        misses = (moved.scores.cache.misses - self.scores.cache.misses) / visits
        tuned = jax.lax.cond(
            (plan.iteration < plan.warmup) | tempering.in_trial(ladder),
            lambda bare: bare._adapted(plan, moved.scores.target.sweep_cost(misses)),
            lambda same: same,
            moved.with_scores(None),
        )
        stats = {
            "partition_moves": visits * MOVES_PER_NODE,
            "rungs": ladder.size,
            "round_trips": trips,
        }
        return tuned.with_scores(moved.scores), exact, info, stats

    def _adapted(self, plan: Plan, cost: Array) -> "Replicas":
        borders, (forests, _, ladder) = partial(borders_of, plan.space), self.tempered.kernel
        when, coldest = (plan.iteration, plan.warmup), jax.tree.map(itemgetter(0), forests)
        tempered, _ = tempering.adapt(self.tempered, borders, *when, True, WIDEST_SPACING)
        # Swaps between rungs hide how seldom a high barrier is crossed.
        is_steep = (tempered.kernel.ladder.size > 1) & (tempered.most_rungs == MOST_RUNGS)
        seen = Evidence(cost, borders(coldest), ~tempering.in_trial(ladder), is_steep)
        return Replicas(tempered, adapted(self.effort, seen, *when, BUDGET))


def first_replicas(space: Space, labels: Array, scores: Scores) -> Replicas:
    """From the probes' labels, each a cluster's first member. The first sweep draws their trees."""
    size, borders = labels.shape[1], len(space.graph.source)
    forests = Forest(labels, labels, jnp.zeros(labels.shape), (labels == np.arange(size)).sum(1))
    tempered = tempering.start(forests, scores, borders, MOST_RUNGS, size)
    return Replicas(tempered, first_effort(borders, BUDGET))


def explore(space: Space, key: Array, forests: Forest, scores: Scores, ladder: Ladder) -> tuple:
    """A sweep on each rung. The pairs that will not be offered a swap then exchange blocks."""
    sweep_key, exchange_key = jax.random.split(key)
    forests, scores = sweep(sweep_key, forests, scores, space, ladder.betas, ladder.size)
    rows = 1 - ladder.parity, jnp.where(ladder.parity < 0, 0, ladder.size)
    given = Exchange(space.graph, space.prior, ladder.betas, *rows, seed_of(exchange_key))
    forests, marks = run(exchange, given, (forests, ladder.marks))
    return forests, scores, forests.score.sum(axis=1) + space.prior.penalty[forests.count], marks
