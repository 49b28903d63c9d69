"""Sweeps of one cheap move: hang a node from a neighbour, by an edge that is kept or cut.

That is a birth, a death or the transfer of a subtree. The sweeps target

    p(forest, cuts) ∝ exp(base[C] + beta · (penalty[C] + the sum of the clusters' scores)).

They change only a window: the clusters that hold an anchor. Each new cluster must hold one too,
so the way back has the same window, and its choice needs no Hastings term. With a new tree before
and after every sweep, the walk reads the same backwards, and is reversible as a whole.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from ..routines import Machine, Memory, Number, Random, Stored
from .forests import Forest, Kruskal, Map, Wilson
from .ledger import AdditiveScore, Cache, Ledger

SHIFT_TRIES = 32
CUT_SHARE = 0.2
BIRTH_LOG_HASTINGS = math.log((1 - CUT_SHARE) / CUT_SHARE)


class CountPrior(NamedTuple):
    """Both are indexed by the number of clusters, from 0 to one more than the nodes."""

    base: Stored
    penalty: Stored  # finite, and tempered with the scores

    def at(self, count: Number, beta: Number) -> Number:
        return self.base[count] + beta * self.penalty[count]


class Walk(NamedTuple):
    """What to do with the first ``rows`` forests."""

    graph: Map
    target: AdditiveScore
    prior: CountPrior
    betas: Stored
    rows: Stored
    is_anchor: Stored
    is_window: Stored  # if not, all nodes are anchors, and the roots and exits are drawn too
    sweeps: Stored
    moves: Stored  # in a sweep, for each node
    shift_share: Stored  # of the moves that are a death and a birth elsewhere, taken together
    seed: Stored


def _walk(drawing: type[Wilson], m: Machine, given: Walk, changed: tuple[Forest, Cache]) -> None:
    forests, cache = changed
    random, size = Random(m, given.seed[()]), given.is_anchor.shape[0]
    wilson, is_window = drawing(m, random, given.graph), given.is_window[()]
    ledger = Ledger(m, given.graph, given.target, cache, given.is_anchor)
    nodes, is_inside = m.scratch((size,), np.int32), m.scratch((size,), bool)
    wilson.draw_roots()  # the same for all, so that they can exchange blocks

    @m.each(0, given.rows[()])
    def _(row: Number) -> None:
        forest = forests.row(row)
        count = _list_window(m, forest, given.is_anchor, is_inside, nodes)
        mover = _Mover(m, random, given, ledger, forest, given.betas[row], is_inside)

        @m.each(0, given.sweeps[()] + is_window)
        def _(sweep: Number) -> None:
            m.when(~is_window)(lambda: wilson.draw_exits(forest))
            wilson.draw_trees(forest, nodes, count)

            @m.when(sweep < given.sweeps[()])
            def _() -> None:
                ledger.tally(forest, nodes, count)
                m.each(0, given.moves[()] * count)(lambda _: mover.move(nodes, count))


WALKS = {"uniform": partial(_walk, Wilson), "mst": partial(_walk, Kruskal)}


def _list_window(
    m: Machine, forest: Forest, is_anchor: Memory, is_inside: Memory, nodes: Memory
) -> Number:
    size, count = nodes.shape[0], m.variable(0)
    m.fill(is_inside, False)

    @m.each(0, size)
    def _(node: Number) -> None:
        is_inside[forest.top[node]] |= is_anchor[node]

    @m.each(0, size)
    def _(node: Number) -> None:
        is_inside[node], nodes[count.value] = is_inside[forest.top[node]], node
        count.value += is_inside[node]

    return count.value


class _Mover(NamedTuple):
    machine: Machine
    random: Random
    given: Walk
    ledger: Ledger
    forest: Forest
    beta: Number
    is_inside: Memory

    def move(self, nodes: Memory, count: Number) -> None:
        # One or the other. Both in a fixed order would not read the same backwards.
        is_shift = self.random.uniform() < self.given.shift_share[()]
        self.machine.when(is_shift)(lambda: self._shift(nodes, count))

        @self.machine.when(~is_shift)
        def _() -> None:
            node = nodes[self.random.below(count)]
            is_cut = self.random.uniform() < CUT_SHARE
            self._hang(node, self.given.graph.neighbour(self.random, node), is_cut)

    def _hang(self, node: Number, other: Number, is_cut: Number) -> None:
        m, ledger, forest, prior = self.machine, self.ledger, self.forest, self.given.prior
        old, joined = forest.top[node], forest.top[other]
        is_top, count = old == node, forest.count[()]
        is_open = m.where(is_cut, ~is_top, (joined != old) & self.is_inside[other])

        @m.when(is_open & (forest.parent[node] != node))
        def _() -> None:
            births = 1 * is_cut - is_top
            log_ratio = prior.at(count + births, self.beta) - prior.at(count, self.beta)
            log_ratio += births * BIRTH_LOG_HASTINGS

            @m.when(self._keeps_anchors(node, is_cut) & (log_ratio > -math.inf))
            def _() -> None:
                left, made, gain = self._scores(node, m.where(is_cut, node, joined))

                @m.when(m.log(self.random.uniform()) < log_ratio + self.beta * gain)
                def _() -> None:
                    @m.when(~ledger.is_below(forest, other, node))
                    def _() -> None:
                        ledger.hang(forest, node, other, is_cut, (left, made))

    def _shift(self, nodes: Memory, count: Number) -> None:
        """Restore a cut edge, and choose which to cut instead by a short Metropolis chain.

        The count of clusters stays the same, so no bound on it is in the way.
        """
        m, random, ledger, forest = self.machine, self.random, self.ledger, self.forest
        cut = m.variable(nodes[random.below(count)])

        @m.repeat_while(lambda: forest.top[cut.value] != cut.value)
        def _() -> None:
            cut.value = nodes[random.below(count)]

        node, above = cut.value, forest.parent[cut.value]

        @m.when((above != node) & self.is_inside[above])
        def _() -> None:
            left, made = m.variable(forest.score[forest.top[above]]), m.variable(forest.score[node])
            *scores, loss = self._scores(node, forest.top[above])
            ledger.hang(forest, node, above, False, scores)
            best = m.variable(-loss)

            @m.each(0, SHIFT_TRIES)
            def _(_try: Number) -> None:
                other = nodes[random.below(count)]

                @m.when((forest.top[other] != other) & self._keeps_anchors(other, True))
                def _() -> None:
                    *scores, gain = self._scores(other, other)

                    @m.when(m.log(random.uniform()) < self.beta * (gain - best.value))
                    def _() -> None:
                        cut.value, best.value, (left.value, made.value) = other, gain, scores

            ledger.hang(forest, cut.value, forest.parent[cut.value], True, (left.value, made.value))

    def _keeps_anchors(self, node: Number, is_cut: Number) -> Number:
        anchors, old = self.ledger.anchors, self.forest.top[node]
        return ((old == node) | (anchors[old] > anchors[node])) & (anchors[node] >= 1 * is_cut)

    def _scores(self, node: Number, new: Number) -> tuple[Number, Number, Number]:
        """If a subtree moved to ``new``'s cluster, or its own: what it leaves, makes, and gains."""
        m, old = self.machine, self.forest.top[node]
        left, made = m.variable(0.0), m.variable(0.0)
        side = m.variable(1 * (old == node))  # a loop, so that the scorer's code stands once

        @m.repeat_while(lambda: side.value < 2)
        def _() -> None:
            is_left = side.value == 0
            sign = m.where(is_left, -1, 1 * (new != node))
            left.value = made.value
            made.value = self.ledger.score(m.where(is_left, old, new), sign, node)
            side.value += 1

        before = self.forest.score[old] + self.forest.score[new]
        return left.value, made.value, left.value + made.value - before
