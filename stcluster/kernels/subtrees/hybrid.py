"""The exact chain: it takes clusters from a replica, walks in windows, and then runs NUTS.

The replica is a draw under the cheap scores, which tempering may supply. Every proposal is judged
by the true density of the few clusters that it changes, so acceptance does not fall on large maps.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from blackjax.base import SamplingAlgorithm, build_sampling_algorithm
from jax import Array

from ..choices import select
from ..routines import run, seed_of
from .correction import (
    Clusters,
    Correction,
    ListedTarget,
    NutsInfo,
    correct,
    no_clusters,
    update_parameters,
)
from .exchange import Offer, offer
from .forests import Forest, Map
from .ledger import AdditiveScore, Cache
from .moves import CountPrior
from .walk import WALKS, Walk

MOVES_PER_NODE, MOST_WINDOW_SWEEPS = 6, 3


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Space:
    """The partitions and their prior."""

    graph: Map
    prior: CountPrior
    nearest: Any  # for each node, itself and then others by distance
    shift_share: Any
    tree: str = field(metadata={"static": True})


class Scores(NamedTuple):
    target: AdditiveScore
    cache: Cache


class Tuning(NamedTuple):
    """With ``adopts`` the chain just takes the replica's partition, or else its own forest's, as
    it must in its first step. Without ``exact`` it does nothing else.
    """

    step_size: Array
    adopts: Array
    exact: Array
    num_windows: Array
    swap_share: Array | float = 0.0  # under a bound on the count, only whole maps may be swappable
    runs_nuts: Array | bool = True

    @property
    def judges(self) -> Array:
        return self.exact & ~self.adopts


class HybridState(NamedTuple):
    forest: Forest
    clusters: Clusters
    scores: Any  # None between steps, if the caller keeps them
    replica: Forest | None = None

    @property
    def position(self) -> Array:
        return self.clusters.listing.label


class Counts(NamedTuple):
    proposed: Array  # that would change the partition
    accepted: Array
    fits: Array
    failed_fits: Array
    swaps: Array | int = 0  # the proposals that swap whole maps
    swaps_accepted: Array | int = 0
    windows: Array | int = 0
    window_nodes: Array | int = 0

    @classmethod
    def of(cls, result: Correction) -> "Counts":
        is_kept = result.is_moved & result.is_accepted
        return cls(result.is_moved, is_kept, result.num_fits, result.num_failed_fits)

    @classmethod
    def none(cls) -> "Counts":
        return cls(*jnp.zeros(len(cls._fields), jnp.int32))

    def plus(self, other: "Counts") -> "Counts":
        return jax.tree.map(lambda total, more: total + jnp.int32(more), self, other)


class HybridInfo(NamedTuple):
    nuts: NutsInfo
    counts: Counts

    @classmethod
    def none(cls) -> "HybridInfo":
        return cls(
            NutsInfo(jnp.zeros(()), jnp.bool_(False), *jnp.zeros(2, jnp.int32)), Counts.none()
        )

    def counting(self, more: Counts) -> "HybridInfo":
        return self._replace(counts=self.counts.plus(more))


def init(position: Array, target: ListedTarget, scores: Scores | None = None) -> HybridState:
    """From contiguous labels, each of which is its cluster's first member."""
    size, labels = len(position), jnp.asarray(position, jnp.int32)
    forest = Forest(labels, labels, jnp.zeros(size), (labels == jnp.arange(size)).sum())
    return HybridState(forest, no_clusters(target, size), scores)


def build_kernel(max_num_doublings: int = 10) -> Callable:
    def kernel(
        rng_key: Array, state: HybridState, target: ListedTarget, space: Space, tuning: Tuning
    ) -> tuple[HybridState, HybridInfo]:
        move_key, nuts_key = jax.random.split(rng_key)
        state, counts = _move_partition(move_key, state, target, space, tuning)
        is_due = tuning.exact & tuning.runs_nuts
        clusters, nuts = update_parameters(
            nuts_key, state.clusters, target, tuning.step_size, max_num_doublings, is_due
        )
        return state._replace(clusters=clusters), HybridInfo(nuts, counts)

    return kernel


def as_top_level_api(
    target: ListedTarget, scores: Scores, space: Space, tuning: Tuning
) -> SamplingAlgorithm:
    return build_sampling_algorithm(build_kernel(), init, target, (scores,), (space, tuning))


def sweep(
    key: Array,
    forests: Forest,
    scores: Scores,
    space: Space,
    betas: Array,
    rows: Array | int,
    anchors: Array | None = None,
    is_window: Array | bool = False,
    sweeps: Array | int = 1,
    moves: Array | int = MOVES_PER_NODE,
) -> tuple[Forest, Scores]:
    """A `Walk`, by default of one sweep over the whole map."""
    anchors = jnp.ones(len(space.nearest), bool) if anchors is None else anchors
    how = jnp.int64(rows), anchors, jnp.bool_(is_window), jnp.int64(sweeps), jnp.int64(moves)
    given = Walk(
        space.graph, scores.target, space.prior, betas, *how, space.shift_share, seed_of(key)
    )
    forests, cache = run(WALKS[space.tree], given, (forests, scores.cache))
    return forests, scores._replace(cache=cache)


class _Turn(NamedTuple):
    number: Array
    windows_left: Array
    search: Offer
    forests: Forest  # the chain's, and any replica's
    clusters: Clusters
    scores: Scores
    counts: Counts


def _move_partition(
    key: Array, state: HybridState, target: ListedTarget, space: Space, tuning: Tuning
) -> tuple[HybridState, Counts]:
    """One loop makes every kind of proposal, so that the cluster fit is compiled once.

    Its first turn draws the forests afresh, from the same roots, and may swap them whole. If it
    does not try that, the next turns offer blocks. The last are windows.
    """
    swap_key, key = jax.random.split(key)
    size, held = len(space.nearest), [f for f in (state.forest, state.replica) if f is not None]
    is_whole = jax.random.uniform(swap_key) < tuning.swap_share

    def propose(turn: _Turn) -> _Turn:
        keys = jax.random.split(jax.random.fold_in(key, turn.number), 3)
        is_first = turn.number == 0
        is_window = ~is_first & (turn.search.node == size)
        anchors, sweeps = _window(keys[0], space)
        offered, scores = sweep(
            keys[1],
            turn.forests,
            turn.scores,
            space,
            betas=jnp.ones(len(held)),
            rows=jnp.where(is_first, len(held), is_window),
            anchors=is_first | (jnp.arange(size) == anchors[:, None]).any(axis=0),
            is_window=is_window,
            sweeps=jnp.where(is_first, 1, sweeps),
            moves=jnp.where(is_first, 0, MOVES_PER_NODE),
        )
        before, search = select(is_first, offered, turn.forests), turn.search
        is_swap, log_ratio = jnp.bool_(False), jnp.zeros(())
        if state.replica is not None:
            is_swap = is_first & (is_whole | tuning.adopts)
            offered, search, log_ratio = _with_next_block(offered, search, space, ~is_first)
            order = jnp.array([is_swap, ~is_swap | tuning.adopts], int)
            offered = jax.tree.map(itemgetter(order), offered)

        log_ratio -= (offered.score[0] - before.score[0]).sum()
        proposal = offered.top[0], space.graph.word, log_ratio, tuning.adopts
        clusters, info = correct(keys[2], turn.clusters, target, *proposal)
        counts, top = Counts.of(info), before.top[0]
        counts = counts._replace(
            swaps=is_swap & counts.proposed,
            swaps_accepted=is_swap & counts.accepted,
            windows=is_window,
            window_nodes=is_window * (top == top[anchors, None]).any(axis=0).sum(),
        )
        kept = select(info.is_accepted, offered, before), clusters, scores, turn.counts.plus(counts)
        return _Turn(turn.number + 1, turn.windows_left - is_window, search, *kept)

    def goes_on(turn: _Turn) -> Array:
        has_more = ~tuning.adopts & ((turn.search.node < size) | (turn.windows_left > 0))
        return jnp.where(turn.number == 0, tuning.adopts | tuning.exact, has_more)

    first_block = jnp.int64(size * (is_whole | (state.replica is None)))
    start = _Turn(
        jnp.int32(0),
        tuning.num_windows,
        Offer(jnp.zeros(size, bool), first_block, jnp.zeros(())),
        jax.tree.map(lambda *rows: jnp.stack(rows), *held),
        state.clusters,
        state.scores,
        Counts.none(),
    )
    end = jax.lax.while_loop(goes_on, propose, start)
    forest, *replica = (jax.tree.map(itemgetter(row), end.forests) for row in range(len(held)))
    return HybridState(forest, end.clusters, end.scores, *replica), end.counts


def _with_next_block(
    pair: Forest, search: Offer, space: Space, applies: Array
) -> tuple[Forest, Offer, Array]:
    """The pair with that block exchanged, if one is left, and the exchange's log ratio."""
    asked = search._replace(node=jnp.where(applies, search.node, len(space.nearest)))
    pair, found = run(offer, (space.graph, space.prior), (pair, asked))
    log_ratio = jnp.where(found.log_ratio > -jnp.inf, found.log_ratio, 0.0)
    return pair, select(applies, found, search), log_ratio


def _window(key: Array, space: Space) -> tuple[Array, Array]:
    """Anchors, which are a ball of nodes with repeats, and a number of sweeps."""
    centre, reach, length = jax.random.uniform(key, (3,))
    ball = space.nearest[(centre * len(space.nearest)).astype(int)]
    anchors = jnp.where(jnp.arange(len(ball)) <= len(ball) ** reach, ball, ball[0])
    return anchors, 1 + (length * MOST_WINDOW_SWEEPS).astype(int)
