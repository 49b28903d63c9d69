"""Tempered transitions (Neal 1996) in a small patch of the map, while the rest stays as it is.

A large map has many rival modes, each of them local. The patch is heated and cooled again by
steps, and the work done on the way decides whether its new state is kept. Only its own nodes are
hung anew, and it is a ball that does not depend on the partition. A transition reads the same
backwards, so it is reversible, and so is a run of them.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from ..routines import Machine, Memory, Number, Random, Stored
from .forests import Forest, Kruskal, Map, Wilson, Window
from .ledger import AdditiveScore, Cache, Ledger
from .moves import CountPrior, Mover

# Each transition draws its own. Every doubling of the steps gets the same share of the work.
SIZES, STEPS, HOTTEST = (16, 80), (5, 60), (0.15, 0.4)
MOVES_PER_NODE = 12
_MEAN_SIZE = (SIZES[1] - SIZES[0]) / math.log(SIZES[1] / SIZES[0])
_MEAN_STEPS = math.log(STEPS[1] / STEPS[0]) / (1 / STEPS[0] - 1 / STEPS[1])
MEAN_MOVES = MOVES_PER_NODE * _MEAN_SIZE * 2 * _MEAN_STEPS


class Patches(NamedTuple):
    """What to do with the first forest, whose scores must be up to date."""

    graph: Map
    target: AdditiveScore
    prior: CountPrior
    shift_share: Stored
    count: Stored  # type: ignore[assignment]
    centre: Stored  # of them all, or -1 for a random one each
    seed: Stored


def _temper(
    drawing: type[Wilson], m: Machine, given: Patches, changed: tuple[Forest, Cache, Memory]
) -> None:
    """It adds the sizes of the patches that are accepted to the last of ``changed``."""
    forests, cache, accepted = changed
    forest, random, size = forests.row(0), Random(m, given.seed[()]), given.graph.word.shape[0]
    wilson, ledger = drawing(m, random, given.graph), Ledger(m, given.graph, given.target, cache)
    nodes, is_inside = m.scratch((size,), np.int32), m.scratch((size,), bool)
    tops, parents = (m.scratch((size,), np.int32) for _ in range(2))
    saved = Forest(tops, parents, m.scratch((size,), float), m.scratch((), np.int64))
    m.fill(is_inside, False)

    def between(least: float, most: float) -> Number:
        return math.log(least) + random.uniform() * math.log(most / least)

    @m.each(0, given.count[()])
    def _(_patch: Number) -> None:
        centre = m.where(given.centre[()] < 0, random.below(size), given.centre[()])
        wanted = m.exp(between(*SIZES))
        patch, window = _ball(m, given.graph, forest, centre, wanted, nodes, is_inside)
        steps = _whole(m, 1 / (1 / STEPS[1] + random.uniform() * (1 / STEPS[0] - 1 / STEPS[1])))
        log_step, log_ratio = between(*HOTTEST) / steps, m.variable(0.0)
        ledger.totals.open(forest, window)
        _copy(m, window, forest, saved)

        def beta_at(turn: Number) -> Number:
            return m.exp(log_step * m.where(turn > steps, 2 * steps - turn, turn))

        @m.each(0, 2 * steps)
        def _(turn: Number) -> None:
            beta = beta_at(turn + 1)
            log_ratio.value += (beta - beta_at(turn)) * _energy(m, window, forest, given.prior)
            wilson.draw_exits(forest, window)
            wilson.draw_trees(forest, window)
            ledger.tally(forest, window)
            how = given.prior, given.shift_share[()], ledger, forest, beta, is_inside
            mover, moves = Mover(m, random, *how), MOVES_PER_NODE * patch * (turn < 2 * steps - 1)
            m.each(0, moves)(lambda _: mover.move(nodes, patch))

        is_kept = m.log(random.uniform()) < log_ratio.value
        m.when(~is_kept)(lambda: _copy(m, window, saved, forest))
        accepted[()] += is_kept * patch
        window.each(m)(lambda node: is_inside.__setitem__(node, False))


TEMPERINGS = {"uniform": partial(_temper, Wilson), "mst": partial(_temper, Kruskal)}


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


def _energy(m: Machine, window: Window, forest: Forest, prior: CountPrior) -> Number:
    total = m.variable(prior.penalty[forest.count[()]])

    @window.each(m)
    def _(node: Number) -> None:
        total.value += forest.score[node]

    return total.value


def _copy(m: Machine, window: Window, source: Forest, copy: Forest) -> None:
    copy.count[()] = source.count[()]

    @window.each(m)
    def _(node: Number) -> None:
        for old, new in zip(source[:3], copy[:3], strict=True):
            new[node] = old[node]
