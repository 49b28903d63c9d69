"""Tempered transitions (Neal 1996) in a small patch of the map, while the rest stays as it is.

A large map has many rival modes, each of them local. The patch is heated and cooled again by
steps, and the work done on the way decides whether its new state is kept. Only its own nodes are
hung anew, and it is a ball that does not depend on the partition.

That work refuses most of the modes that cooling finds. So a search only cools, and keeps what it
finds as rivals to jump between.
"""

import math
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..routines import Machine, Memory, Number, Random, Stored, run, seed_of
from .differences import Differences
from .drawing import Kruskal, Wilson
from .forests import Forest, Map, Window, spare_forest
from .hybrid import Scores, Space
from .ledger import AdditiveScore, Cache, Ledger
from .moves import CountPrior, Mover
from .rivals import Jumps, Rivals

# Each transition draws its own. Every doubling of the steps gets the same share of the work.
SIZES, STEPS, HOTTEST = (16, 128), (5, 80), (0.12, 0.55)
MOVES_PER_NODE = 12
_MEAN_SIZE = (SIZES[1] - SIZES[0]) / math.log(SIZES[1] / SIZES[0])
_MEAN_STEPS = math.log(STEPS[1] / STEPS[0]) / (1 / STEPS[0] - 1 / STEPS[1])
MEAN_MOVES = MOVES_PER_NODE * _MEAN_SIZE * 2 * _MEAN_STEPS


class Task(NamedTuple):
    """Some patches, and then the pairs of rivals from ``first_pair`` on, up to a jump."""

    num_patches: Stored
    first_pair: Stored
    is_search: Stored


class Done(NamedTuple):
    patch_nodes: Stored  # of the transitions that were kept
    next_pair: Stored


class _Patches(NamedTuple):
    graph: Map
    target: AdditiveScore
    prior: CountPrior
    shift_share: Stored
    task: Task
    seed: Stored


def _temper(
    drawing: type[Wilson], m: Machine, given: _Patches, changed: tuple[Forest, Cache, Rivals, Done]
) -> None:
    forest, cache, rivals, done = changed
    random, size = Random(m, given.seed[()]), given.graph.word.shape[0]
    wilson, ledger = drawing(m, random, given.graph), Ledger(m, given.graph, given.target, cache)
    nodes, is_inside = m.scratch((size,), np.int32), m.scratch((size,), bool)
    saved, found = spare_forest(m, size), Differences(m, given.graph)
    is_search = given.task.is_search[()]
    jumps = Jumps(random, ledger, given.prior, rivals, is_search)
    m.fill(is_inside, False)

    def between(least: float, most: float) -> Number:
        return math.log(least) + random.uniform() * math.log(most / least)

    @m.each(0, given.task.num_patches[()])
    def _(_patch: Number) -> None:
        centre, wanted = random.below(size), m.exp(between(*SIZES))
        patch, window = _ball(m, given.graph, forest, centre, wanted, nodes, is_inside)
        steps = _whole(m, 1 / (1 / STEPS[1] + random.uniform() * (1 / STEPS[0] - 1 / STEPS[1])))
        log_hottest, log_ratio = between(*HOTTEST), m.variable(0.0)
        ledger.totals.open(forest, window)
        window.copy(m, forest, saved)

        def beta_at(turn: Number) -> Number:
            cooled = m.where(turn > steps, turn - steps, steps - turn) / (steps + 0.0)
            return m.exp(log_hottest * (1 - cooled * m.sqrt(cooled)))

        @m.each(is_search * (steps - 1), 2 * steps)
        def _(turn: Number) -> None:
            beta = beta_at(turn + 1)
            energy = given.prior.penalty[forest.count[()]] + window.total(m, forest.score)
            log_ratio.value += (beta - beta_at(turn)) * energy
            wilson.draw_exits(forest, window)
            wilson.draw_trees(forest, window)
            ledger.tally(forest, window)
            how = given.prior, given.shift_share[()], ledger, forest, beta, is_inside
            mover, moves = Mover(m, random, *how), MOVES_PER_NODE * patch * (turn < 2 * steps - 1)
            m.each(0, moves)(lambda _: mover.move(nodes, patch))

        is_kept = ~is_search & (m.log(random.uniform()) < log_ratio.value)
        m.when(is_search)(lambda: found.compare((saved.top, forest.top), window))
        m.when(~is_kept)(lambda: window.copy(m, saved, forest))
        done.patch_nodes[()] += is_kept * patch
        window.each(m)(lambda node: is_inside.__setitem__(node, False))
        found.each_group(partial(jumps.learn, forest, found.nodes, found.anchors))

    done.next_pair[()] = jumps.scan(forest, given.task.first_pair[()])


_ROUTINES = {"uniform": partial(_temper, Wilson), "mst": partial(_temper, Kruskal)}


def temper_patches(
    key: Array, forest: Forest, scores: Scores, rivals: Rivals, space: Space, task: Task
) -> tuple[Forest, Scores, Rivals, Done]:
    """The forest's scores must be up to date."""
    task = Task(jnp.int64(task.num_patches), jnp.int64(task.first_pair), jnp.bool_(task.is_search))
    given = _Patches(space.graph, scores.target, space.prior, space.shift_share, task, seed_of(key))
    changed = forest, scores.cache, rivals, Done(jnp.int64(0), jnp.int64(0))
    forest, cache, rivals, done = run(_ROUTINES[space.tree], given, changed)
    return forest, scores._replace(cache=cache), rivals, done


def _ball(
    m: Machine,
    graph: Map,
    forest: Forest,
    centre: Number,
    size: Number,
    nodes: Memory,
    is_inside: Memory,
) -> tuple[Number, Window]:
    """A ball's size, and the clusters that it is in or beside, with its own nodes first.

    What a move leaves of a cluster is still beside the ball, so the window never changes.
    """
    size, index, count = _whole(m, size), m.variable(0), m.variable(1)
    nodes[0], is_inside[centre] = centre, True

    @m.repeat_while(lambda: index.value < count.value)
    def _() -> None:
        node = nodes[index.value]

        @m.each(graph.first[node], graph.first[node + 1])
        def _(arc: Number) -> None:
            other = graph.target[arc]
            is_wanted = (index.value < size) | (forest.top[other] == forest.top[node])

            @m.when(is_wanted & ~is_inside[other])
            def _() -> None:
                nodes[count.value], is_inside[other] = other, True
                count.value += 1

        index.value += 1

    return m.where(size < count.value, size, count.value), Window(nodes, count.value, is_inside)


def _whole(m: Machine, value: Number) -> Number:
    """Rounded up."""
    whole = m.variable(0)

    @m.repeat_while(lambda: whole.value < value)
    def _() -> None:
        whole.value += 1

    return whole.value
