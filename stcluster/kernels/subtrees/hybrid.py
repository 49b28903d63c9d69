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
from .correction import Clusters, ListedTarget, NutsInfo, correct, no_clusters, update_parameters
from .exchange import Offer, offer
from .forests import Forest, Map
from .ledger import AdditiveScore, Cache
from .moves import CountPrior
from .patches import TEMPERINGS, Patches
from .walk import WALKS, Walk

MOVES_PER_NODE = 6
MOST_WINDOW_SWEEPS = 4
BURST = 4  # tempered transitions around one node, which are judged together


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
    """With ``adopts`` the chain just takes the replica's partition, as it must in its first step.
    Without ``exact`` it does nothing else.
    """

    step_size: Array
    num_windows: Array
    swap_share: Array  # a bound on the count can leave a swap of whole maps as the only exchange
    adopts: Array
    exact: Array
    num_bursts: Array | None = None  # if given, they take the place of exchanges with the replica


class HybridState(NamedTuple):
    forest: Forest
    clusters: Clusters
    replica: Any  # a `Forest`. These two may be None between steps, if the caller keeps them
    scores: Any

    @property
    def position(self) -> Array:
        return self.clusters.listing.label


class Counts(NamedTuple):
    proposed: Array  # that would change the partition
    accepted: Array
    swaps: Array  # those among them that swap whole maps
    swaps_accepted: Array
    window_nodes: Array
    patch_nodes: Array  # in the tempered transitions that were kept
    fits: Array
    failed_fits: Array


class HybridInfo(NamedTuple):
    nuts: NutsInfo
    counts: Counts


def init(position: Array, target: ListedTarget, scores: Scores | None = None) -> HybridState:
    """From contiguous labels, each of which is its cluster's first member."""
    size, labels = len(position), jnp.asarray(position, jnp.int32)
    forest = Forest(labels, labels, jnp.zeros(size), (labels == jnp.arange(size)).sum())
    return HybridState(forest, no_clusters(target, size), scores and forest, scores)


def build_kernel(max_num_doublings: int = 10) -> Callable:
    def kernel(
        rng_key: Array, state: HybridState, target: ListedTarget, space: Space, tuning: Tuning
    ) -> tuple[HybridState, HybridInfo]:
        move_key, nuts_key = jax.random.split(rng_key)
        state, counts = _move_partition(move_key, state, target, space, tuning)
        clusters, nuts = update_parameters(
            nuts_key, state.clusters, target, tuning.step_size, max_num_doublings, tuning.exact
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


def temper_patches(
    key: Array,
    forests: Forest,
    scores: Scores,
    space: Space,
    count: Array | int,
    centre: Array | int = -1,
) -> tuple[Forest, Scores, Array]:
    """In the first forest. Also gives the total size of the patches that were accepted."""
    how = space.shift_share, jnp.int64(count), jnp.int64(centre), seed_of(key)
    given = Patches(space.graph, scores.target, space.prior, *how)
    forests, cache, nodes = run(
        TEMPERINGS[space.tree], given, (forests, scores.cache, jnp.int64(0))
    )
    return forests, scores._replace(cache=cache), nodes


class _Turn(NamedTuple):
    number: Array
    windows_left: Array  # bursts among them
    search: Offer
    pair: Forest  # the chain's and the replica's
    clusters: Clusters
    scores: Scores
    counts: Counts


def _move_partition(
    key: Array, state: HybridState, target: ListedTarget, space: Space, tuning: Tuning
) -> tuple[HybridState, Counts]:
    """One loop makes every kind of proposal, so that the cluster fit is compiled once.

    Its first turn draws both forests afresh, from the same roots, and may swap them whole. If it
    does not try that, the next turns offer blocks. The last are bursts, and then windows.
    """
    swap_key, key = jax.random.split(key)
    size, is_alone = len(space.nearest), tuning.num_bursts is not None
    is_whole = (jax.random.uniform(swap_key) < tuning.swap_share) & (not is_alone)

    def propose(turn: _Turn) -> _Turn:
        walk_key, window_key, correct_key = jax.random.split(
            jax.random.fold_in(key, turn.number), 3
        )
        is_first = turn.number == 0
        is_walk = ~is_first & (turn.search.node == size)
        is_window = is_walk & (turn.windows_left <= tuning.num_windows)
        anchors, sweeps = _window(window_key, space)
        walked, scores = sweep(
            walk_key,
            turn.pair,
            turn.scores,
            space,
            betas=jnp.ones(2),
            rows=jnp.where(is_first, 2, is_window),
            anchors=is_first | (jnp.arange(size) == anchors[:, None]).any(axis=0),
            is_window=is_window,
            sweeps=jnp.where(is_first, 1, sweeps),
            moves=jnp.where(is_first, 0, MOVES_PER_NODE),
        )
        pair, heated = select(is_first, walked, turn.pair), jnp.int64(0)
        if is_alone:
            burst, burst_key = BURST * (is_walk & ~is_window), jax.random.fold_in(walk_key, 1)
            walked, scores, heated = temper_patches(
                burst_key, walked, scores, space, burst, anchors[0]
            )
        search = turn.search._replace(node=jnp.where(is_first, size, turn.search.node))
        offered, search = run(offer, (space.graph, space.prior), (walked, search))
        is_swap = is_first & (is_whole | tuning.adopts)
        order = jnp.array([is_swap, ~is_swap | tuning.adopts], int)
        offered = jax.tree.map(itemgetter(order), offered)

        log_ratio = jnp.where(search.log_ratio > -jnp.inf, search.log_ratio, 0.0)
        log_ratio -= (offered.score[0] - pair.score[0]).sum()
        clusters, info = correct(
            correct_key,
            turn.clusters,
            target,
            offered.top[0],
            space.graph.word,
            log_ratio,
            tuning.adopts,
        )
        is_kept, top = info.is_moved & info.is_accepted, pair.top[0]
        in_window = is_window * (top == top[anchors, None]).any(axis=0).sum()
        new = (
            info.is_moved,
            is_kept,
            is_swap & info.is_moved,
            is_swap & is_kept,
            in_window,
            info.is_accepted * heated,
            *info[2:],
        )
        return _Turn(
            turn.number + 1,
            turn.windows_left - is_walk,
            select(is_first, turn.search, search),
            select(info.is_accepted, offered, pair),
            clusters,
            scores,
            Counts(
                *(total + jnp.int32(more) for total, more in zip(turn.counts, new, strict=True))
            ),
        )

    def goes_on(turn: _Turn) -> Array:
        has_more = ~tuning.adopts & ((turn.search.node < size) | (turn.windows_left > 0))
        return jnp.where(turn.number == 0, tuning.adopts | tuning.exact, has_more)

    search = Offer(jnp.zeros(size, bool), jnp.int64(size * (is_whole | is_alone)), jnp.zeros(()))
    pair = jax.tree.map(lambda *both: jnp.stack(both), state.forest, state.replica)
    counts = Counts(*jnp.zeros(len(Counts._fields), jnp.int32))
    walks = tuning.num_windows + (0 if tuning.num_bursts is None else tuning.num_bursts)
    start = _Turn(jnp.int32(0), walks, search, pair, state.clusters, state.scores, counts)
    end = jax.lax.while_loop(goes_on, propose, start)
    forest, replica = (jax.tree.map(itemgetter(row), end.pair) for row in range(2))
    return HybridState(forest, end.clusters, replica, end.scores), end.counts


def _window(key: Array, space: Space) -> tuple[Array, Array]:
    """Anchors, which are a ball of nodes with repeats, and a number of sweeps."""
    centre, reach, length = jax.random.uniform(key, (3,))
    ball = space.nearest[(centre * len(space.nearest)).astype(int)]
    anchors = jnp.where(jnp.arange(len(ball)) <= len(ball) ** reach, ball, ball[0])
    return anchors, (MOST_WINDOW_SWEEPS**length).astype(int)
