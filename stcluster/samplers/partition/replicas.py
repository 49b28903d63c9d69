"""The tempered replicas, which hold a partition alone and move on the surrogate's scores."""

from functools import partial
from itertools import islice
from typing import NamedTuple

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
from jax import Array

from stcluster.distributions import SpanningTreePartition
from stcluster.kernels.choices import select
from stcluster.kernels.routines import run, seed_of
from stcluster.kernels.subtrees.exchange import Exchange, exchange
from stcluster.kernels.subtrees.forests import Forest, map_of
from stcluster.kernels.subtrees.hybrid import MOVES_PER_NODE, Scores, Space, sweep
from stcluster.kernels.subtrees.ledger import Cache
from stcluster.kernels.subtrees.moves import CountPrior
from stcluster.kernels.tempering import Ladder
from stcluster.samplers import tempering
from stcluster.util.compilation import compiled

from .effort import Effort, first_effort, observe, spend, with_cost
from .surrogate import Surrogate

# The ladder may stop short of the hottest rung, since every rung takes its share of the work.
MOST_RUNGS, WIDEST_SPACING = 8, 1.6
ANCHORS = 16
SHIFT_SHARE, BOUNDED_SHIFT_SHARE = 0.002, 0.015
CACHE_ROWS_PER_NODE, MOST_CACHE_BITS = 512, 20


class Replicas(NamedTuple):
    tempered: tempering.Tempered
    effort: Effort


def space_of(prior: SpanningTreePartition) -> Space:
    size, components = len(prior.graph.component), int(np.max(prior.graph.component)) + 1
    log_count_probs = np.asarray(prior.log_count_probs)
    penalty = np.nan_to_num(log_count_probs, neginf=0.0)
    base = np.asarray(_log_prior(prior)) - penalty
    counts = CountPrior(np.r_[base, -np.inf], np.r_[penalty, 0.0])
    graph = nx.empty_graph(size)
    graph.add_edges_from(prior.graph.edges.tolist())
    balls = ([n, *(v for _, v in islice(nx.bfs_edges(graph, n), ANCHORS - 1))] for n in graph)
    nearest = np.array([np.resize(ball, ANCHORS) for ball in balls], np.int32)
    is_free = np.isfinite(log_count_probs[components:]).all()
    shifts = np.float64(SHIFT_SHARE if is_free else BOUNDED_SHIFT_SHARE)
    return Space(map_of(prior.graph), counts, nearest, shifts, prior.tree)


@compiled
def _log_prior(prior: SpanningTreePartition) -> Array:
    return prior.log_prior


def first_replicas(space: Space, labels: Array, surrogate: Surrogate) -> Replicas:
    """From the probes' labels, each a cluster's first member. The first sweep draws their trees."""
    size, borders = labels.shape[1], len(space.graph.source)
    forests = Forest(labels, labels, jnp.zeros(labels.shape), (labels == np.arange(size)).sum(1))
    rows = 2 ** min((CACHE_ROWS_PER_NODE * size).bit_length(), MOST_CACHE_BITS)
    scores = Scores(surrogate, Cache(jnp.zeros(rows, jnp.int64), jnp.zeros(rows), jnp.int64(0)))
    tempered = tempering.start(forests, scores, borders, MOST_RUNGS, size)
    return Replicas(tempered, first_effort(borders))


def explore(space: Space, key: Array, forests: Forest, scores: Scores, ladder: Ladder) -> tuple:
    """A sweep on each rung. The pairs that will not be offered a swap then exchange blocks."""
    sweep_key, exchange_key = jax.random.split(key)
    forests, scores = sweep(sweep_key, forests, scores, space, ladder.betas, ladder.size)
    rows = 1 - ladder.parity, jnp.where(ladder.parity < 0, 0, ladder.size)
    given = Exchange(space.graph, space.prior, ladder.betas, *rows, seed_of(exchange_key))
    forests, marks = run(exchange, given, (forests, ladder.marks))
    return forests, scores, forests.score.sum(axis=1) + space.prior.penalty[forests.count], marks


def borders_of(space: Space, forest: Forest) -> Array:
    return forest.top[space.graph.source] != forest.top[space.graph.target]


def ends_effort_round(iteration: Array, warmup: Array) -> Array:
    """Only twice, since a short run in one mode looks like one that mixes."""
    second_look = tempering.round_ends(warmup)[tempering.SECOND_LOOK]
    return (iteration + 1 == second_look) | (iteration + 1 == warmup)


def step(
    key: Array, replicas: Replicas, space: Space, iteration: Array, warmup: Array
) -> tuple[Replicas, dict[str, Array]]:
    """An iteration's scans, and their sample stats."""

    borders = partial(borders_of, space)
    (_, before, ladder), size = replicas.tempered.kernel, len(space.nearest)
    effort, scans = spend(replicas.effort, ladder.size)
    tempered, round_trips = tempering.scan(key, replicas.tempered, partial(explore, space), scans)
    forests, (surrogate, cache), _ = tempered.kernel

    def adapted(tempered: tempering.Tempered) -> tuple:
        misses = (cache.misses - before.cache.misses) / (scans * ladder.size * size)
        tuned = with_cost(effort, surrogate.sweep_cost(misses))
        coldest = borders(jax.tree.map(lambda rows: rows[0], forests))
        watched = observe(tuned, coldest, ends_effort_round(iteration, warmup))
        tuned = select(
            iteration < warmup, select(tempering.in_trial(ladder), tuned, watched), effort
        )
        return tempering.adapt(tempered, borders, iteration, warmup, True, WIDEST_SPACING)[0], tuned

    bare, is_tuning = (
        tempered.holding(shared=None),
        (iteration < warmup) | tempering.in_trial(ladder),
    )
    bare, effort = jax.lax.cond(is_tuning, adapted, lambda same: (same, effort), bare)
    stats = {
        "partition_moves": scans * ladder.size * MOVES_PER_NODE * size,
        "rungs": ladder.size,
        "round_trips": round_trips,
    }
    return Replicas(bare.holding(shared=tempered.kernel.shared), effort), stats
