"""What the two ways to explore share: a ladder of replicas, and patches on large maps."""

from itertools import islice
from typing import NamedTuple, Protocol, Self

import jax.numpy as jnp
import networkx as nx
import numpy as np
from jax import Array

from stcluster.distributions import SpanningTreePartition
from stcluster.kernels.subtrees.correction import ListedTarget
from stcluster.kernels.subtrees.forests import Forest, map_of
from stcluster.kernels.subtrees.hybrid import (
    HybridInfo,
    HybridState,
    Scores,
    Space,
    Tuning,
    build_kernel,
)
from stcluster.kernels.subtrees.ledger import Cache
from stcluster.kernels.subtrees.moves import CountPrior
from stcluster.util.compilation import compiled

from .surrogate import Surrogate

ANCHORS = 16
SHIFT_SHARE, BOUNDED_SHIFT_SHARE = 0.002, 0.015
CACHE_ROWS_PER_NODE, MOST_CACHE_BITS = 512, 20


class Plan(NamedTuple):
    """An iteration's settings. An explorer adds its own to the tuning, and calls ``kernel``."""

    target: ListedTarget
    space: Space
    iteration: Array
    warmup: Array
    tuning: Tuning
    max_tree_depth: int

    def kernel(
        self, key: Array, exact: HybridState, **own: Array
    ) -> tuple[HybridState, HybridInfo]:
        tuning = self.tuning._replace(**own)
        return build_kernel(self.max_tree_depth)(key, exact, self.target, self.space, tuning)


class Explorer(Protocol):
    """A pytree that makes the cheap moves, and keeps their scores."""

    @property
    def scores(self) -> Scores: ...

    def with_scores(self, scores: Scores) -> Self: ...

    def step(
        self, key: Array, exact: HybridState, plan: Plan
    ) -> tuple[Self, HybridState, HybridInfo, dict[str, Array]]:
        """One iteration, with the exact chain's. The last result is its sample stats."""


def borders_of(space: Space, forest: Forest) -> Array:
    return forest.top[space.graph.source] != forest.top[space.graph.target]


def first_scores(surrogate: Surrogate, size: int) -> Scores:
    rows = 2 ** min((CACHE_ROWS_PER_NODE * size).bit_length(), MOST_CACHE_BITS)
    return Scores(surrogate, Cache(jnp.zeros(rows, jnp.int64), jnp.zeros(rows), jnp.int64(0)))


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
