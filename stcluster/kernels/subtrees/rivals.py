"""Jumps between rival ways to place a few nodes, which a search has found beforehand.

A pair of rivals names each of its nodes an anchor on either side: a node of the cluster that it
then belongs to. An anchor that is itself among those nodes is its own anchor, and its cluster
exists on that side alone. The jump between the sides is its own reverse, and crosses no barrier.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ..routines import Memory, Number, Random, Stored
from .drawing import Wilson
from .forests import Cycles, Forest, Window, spare_forest
from .ledger import Ledger
from .moves import CountPrior
from .tree_counts import TreeCounter

PAIRS_PER_NODE, MEAN_NODES, LEAST_NODES = 16, 12, 3
WORST_LOG_ODDS = -10.0  # of a pair that is worth keeping
SLACK = 2.0  # nats by which a pair's odds may have changed with its surroundings
FREE_TRIES = 50  # a pair that the search tried more often than this is easy, and is tried less


class Rivals(NamedTuple):
    """Pair p has the places ``first[p]:first[p + 1]`` of the first two."""

    nodes: Stored
    anchors: Stored  # (side, place)
    first: Stored
    log_odds: Stored  # of side 1, when it was last tried in the search
    tries: Stored
    known: Stored  # the pairs' words, each under its last bits
    count: Stored  # type: ignore[assignment]


def no_rivals(size: int) -> Rivals:
    pairs = PAIRS_PER_NODE * size
    nodes, first = jnp.zeros(MEAN_NODES * pairs, jnp.int32), jnp.zeros(pairs + 1, jnp.int32)
    known = jnp.zeros(2 ** (2 * pairs).bit_length(), jnp.int64)
    odds, tries = jnp.zeros((2, pairs))
    return Rivals(nodes, jnp.stack([nodes, nodes]), first, odds, tries, known, jnp.int64(0))


class Jumps:
    """In a search they update the rivals, and are not exact."""

    def __init__(
        self, random: Random, ledger: Ledger, prior: CountPrior, rivals: Rivals, is_search: Number
    ) -> None:
        m, graph, size = ledger.machine, ledger.graph, ledger.graph.word.shape[0]
        self.machine, self.random, self.ledger, self.prior = m, random, ledger, prior
        self.rivals, self.is_search = rivals, is_search
        self.wilson, self.cycles = Wilson(m, random, graph), Cycles(m, size)
        self.counter, self.saved = TreeCounter(m, graph), spare_forest(m, size)
        self.nodes, self.name = (m.scratch((size,), np.int32) for _ in range(2))
        self.names = m.scratch((2, size), np.int32)  # each node's anchor, before and after
        self.is_inside, self.is_moved = (m.scratch((size,), bool) for _ in range(2))
        self.has_jumped = m.variable(False)
        for memory, value in (self.is_inside, False), (self.is_moved, False), (self.name, -1):
            m.fill(memory, value)

    def scan(self, forest: Forest, first: Number) -> Number:
        """Each pair in turn, and then the number of the next. Only a search goes on after a jump.

        A pair's last odds screen it, and the true ones then correct that.
        """
        m, rivals, random = self.machine, self.rivals, self.random
        following = m.variable(first)

        @m.repeat_while(
            lambda: (following.value < rivals.count[()]) & (self.is_search | ~self.has_jumped.value)
        )
        def _() -> None:
            pair, side = following.value, random.below(2)
            following.value += 1

            @m.when(self._is_at(forest, pair, side))
            def _() -> None:
                odds = (1 - 2 * side) * rivals.log_odds[pair]
                screen = odds - m.clip(odds, -SLACK, SLACK)
                luck = m.log(random.uniform() * (1 + rivals.tries[pair] / FREE_TRIES))
                is_tried = luck < m.where(screen < 0, screen, 0.0)
                m.when(is_tried)(lambda: self._jump(forest, pair, side, screen))

        return following.value

    def learn(
        self, forest: Forest, nodes: Memory, anchors: Memory, first: Number, end: Number
    ) -> None:
        """Try ``nodes[first:end]`` as a new pair, whose ``anchors`` are by side and node."""
        m, rivals, words = self.machine, self.rivals, self.ledger.graph.word
        pair, word = rivals.count[()], m.variable(0)
        offset = rivals.first[pair] - first
        has_room = (pair < rivals.tries.shape[0]) & (offset + end < rivals.nodes.shape[0])

        @m.when(has_room & (end - first >= LEAST_NODES))
        def _() -> None:
            @m.each(first, end)
            def _(index: Number) -> None:
                rivals.nodes[offset + index] = node = nodes[index]
                for side in range(2):
                    rivals.anchors[side, offset + index] = anchors[side, node]
                    word.value += words[node] * words[anchors[side, node]]

            rivals.first[pair + 1], rivals.tries[pair] = offset + end, 0.0
            place, side = word.value & (rivals.known.shape[0] - 1), m.variable(0)

            @m.repeat_while(lambda: (side.value < 2) & (rivals.known[place] != word.value))
            def _() -> None:
                @m.when(self._is_at(forest, pair, side.value) & (rivals.tries[pair] == 0))
                def _() -> None:
                    @m.when(self._jump(forest, pair, side.value, 0.0) > WORST_LOG_ODDS)
                    def _() -> None:
                        rivals.known[place], rivals.count[()] = word.value, pair + 1

                side.value += 1

    def _is_at(self, forest: Forest, pair: Number, side: Number) -> Number:
        """Whether each node is in its anchor's cluster."""
        rivals, top = self.rivals, forest.top
        at, end = self.machine.variable(rivals.first[pair]), rivals.first[pair + 1]

        @self.machine.repeat_while(
            lambda: (
                (at.value < end)
                & (top[rivals.nodes[at.value]] == top[rivals.anchors[side, at.value]])
            )
        )
        def _() -> None:
            at.value += 1

        return at.value == end

    def _jump(self, forest: Forest, pair: Number, side: Number, screen: Number) -> Number:
        """Gives the log odds of the other side, or -inf if it never got as far as those."""
        m, rivals, log_odds = self.machine, self.rivals, self.machine.variable(-math.inf)
        window, is_reversible = self._named(forest, pair, side)

        @m.when(is_reversible)
        def _() -> None:
            window.copy(m, forest, self.saved)
            log_odds.value = self._propose(forest, window)
            self.has_jumped.value = is_kept = m.log(self.random.uniform()) < log_odds.value - screen
            m.when(~is_kept)(lambda: window.copy(m, self.saved, forest))

            @m.when(self.is_search & (log_odds.value > -math.inf))
            def _() -> None:
                rivals.log_odds[pair] = (1 - 2 * side) * log_odds.value
                rivals.tries[pair] += 1.0

        @window.each(m)
        def _(node: Number) -> None:
            self.is_inside[node], self.is_moved[node], self.name[node] = False, False, -1

        return log_odds.value

    def _named(self, forest: Forest, pair: Number, side: Number) -> tuple[Window, Number]:
        """List the clusters that change, and fill in the names. The jump is reversible if each
        has one anchor, and one whose anchor moves keeps no node.
        """
        m, rivals, graph, top = self.machine, self.rivals, self.ledger.graph, forest.top
        places = m.each(rivals.first[pair], rivals.first[pair + 1])
        index, size, is_reversible = m.variable(0), m.variable(0), m.variable(True)
        places(lambda at: self.is_moved.__setitem__(rivals.nodes[at], True))

        def include(node: Number, is_wanted: Number) -> None:
            @m.when(is_wanted & ~self.is_inside[node])
            def _() -> None:
                self.nodes[size.value], self.is_inside[node] = node, True
                size.value += 1

        @places
        def _(at: Number) -> None:
            old, new = rivals.anchors[side, at], rivals.anchors[1 - side, at]
            self.names[1, rivals.nodes[at]] = new
            for anchor in old, m.where(self.is_moved[new], old, new):
                name = self.name[top[anchor]]
                is_reversible.value &= (name < 0) | (name == anchor)
                self.name[top[anchor]] = anchor
                include(anchor, True)

        @m.repeat_while(lambda: index.value < size.value)
        def _() -> None:
            node = self.nodes[index.value]
            self.names[0, node] = name = self.name[top[node]]
            self.names[1, node] = m.where(self.is_moved[node], self.names[1, node], name)
            is_reversible.value &= self.is_moved[node] | ~self.is_moved[name]
            index.value += 1

            @m.each(graph.first[node], graph.first[node + 1])
            def _(arc: Number) -> None:
                include(graph.target[arc], top[graph.target[arc]] == top[node])

        return Window(self.nodes, size.value, self.is_inside), is_reversible.value

    def _propose(self, forest: Forest, window: Window) -> Number:
        """The new clusters get uniform trees and exits, so the numbers of those are in the odds."""
        m, ledger, log_odds = self.machine, self.ledger, self.machine.variable(-math.inf)
        gain = m.variable(-self.prior.at(forest.count[()], 1.0))

        @window.each(m)
        def _(node: Number) -> None:
            gain.value -= forest.score[node]
            forest.count[()] += 1 * (self.names[1, node] == node) - (forest.top[node] == node)
            forest.top[node] = self.names[1, node]

        m.when(~self.is_search)(lambda: self.wilson.guess_exits(forest, window))

        @m.when(~self.cycles.has_any(forest, window.nodes, window.size * ~self.is_search))
        def _() -> None:
            turn = m.variable(1)

            @m.repeat_while(lambda: (turn.value >= 0) & (gain.value > -math.inf))
            def _() -> None:
                ways = self.counter.log_ways(self.names.row(turn.value), self.saved.parent, window)
                gain.value += m.where(ways > -math.inf, (2 * turn.value - 1) * ways, -math.inf)
                turn.value -= 1

            @m.when(gain.value > -math.inf)
            def _() -> None:
                m.when(self.is_search)(lambda: self.wilson.draw_exits(forest, window))
                self.wilson.draw_trees(forest, window)
                ledger.totals.open(forest, window)
                ledger.tally(forest, window)
                log_odds.value = gain.value + self.prior.at(forest.count[()], 1.0)
                log_odds.value += window.total(m, forest.score)

        return log_odds.value
