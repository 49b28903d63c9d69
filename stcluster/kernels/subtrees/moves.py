"""The cheap move: hang a node from a neighbour, by an edge that is kept or cut.

That is a birth, a death or the transfer of a subtree. It is reversible for

    p(forest, cuts) ∝ exp(base[C] + beta · (penalty[C] + the sum of the clusters' scores)).
"""

import math
from typing import NamedTuple

from ..routines import Machine, Memory, Number, Random, Stored
from .forests import Forest
from .ledger import Ledger

SMALL_SUBTREE = 6.0  # a larger one costs more to add up, and is tried that much less often
SHIFT_TRIES = 32
CUT_SHARE = 0.2
BIRTH_LOG_HASTINGS = math.log((1 - CUT_SHARE) / CUT_SHARE)


class CountPrior(NamedTuple):
    """Both are indexed by the number of clusters, from 0 to one more than the nodes."""

    base: Stored
    penalty: Stored  # finite, and tempered with the scores

    def at(self, count: Number, beta: Number) -> Number:
        return self.base[count] + beta * self.penalty[count]


class Mover(NamedTuple):
    machine: Machine
    random: Random
    prior: CountPrior
    shift_share: Number
    ledger: Ledger
    forest: Forest
    beta: Number
    is_inside: Memory

    def move(self, nodes: Memory, count: Number) -> None:
        # One or the other. Both in a fixed order would not read the same backwards.
        is_shift = self.random.uniform() < self.shift_share
        self.machine.when(is_shift)(lambda: self._shift(nodes, count))

        @self.machine.when(~is_shift)
        def _() -> None:
            node = nodes[self.random.below(count)]
            is_cut = self.random.uniform() < CUT_SHARE
            self._hang(node, self.ledger.graph.neighbour(self.random, node), is_cut)

    def _hang(self, node: Number, other: Number, is_cut: Number) -> None:
        m, ledger, forest, prior = self.machine, self.ledger, self.forest, self.prior
        old, joined = forest.top[node], forest.top[other]
        is_top, count = old == node, forest.count[()]
        is_open = m.where(is_cut, ~is_top, (joined != old) & self.is_inside[other])

        @m.when(is_open & (forest.parent[node] != node))
        def _() -> None:
            births = 1 * is_cut - is_top
            log_ratio = prior.at(count + births, self.beta) - prior.at(count, self.beta)
            log_ratio += births * BIRTH_LOG_HASTINGS

            is_tried = self.random.uniform() * ledger.size[node] < SMALL_SUBTREE

            @m.when(is_tried & self._keeps_anchors(node, is_cut) & (log_ratio > -math.inf))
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
        cut, tries = m.variable(nodes[random.below(count)]), m.variable(0)

        @m.repeat_while(lambda: (forest.top[cut.value] != cut.value) & (tries.value < count))
        def _() -> None:
            cut.value, tries.value = nodes[random.below(count)], tries.value + 1

        node, above = cut.value, forest.parent[cut.value]

        @m.when((forest.top[node] == node) & (above != node) & self.is_inside[above])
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
        side = m.variable(1 * (old == node))  # a loop, so that the ledger's code stands once

        @m.repeat_while(lambda: side.value < 2)
        def _() -> None:
            is_left = side.value == 0
            sign = m.where(is_left, -1, 1 * (new != node))
            left.value = made.value
            made.value = self.ledger.score(self.forest, m.where(is_left, old, new), sign, node)
            side.value += 1

        before = self.forest.score[old] + self.forest.score[new]
        return left.value, made.value, left.value + made.value - before
