"""The sums that let a move be scored at the cost of two clusters' marginals."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from ..routines import Machine, Memory, Number, Stored
from .forests import Forest, Map


class AdditiveScore(Protocol):
    """A pytree that scores a cluster from the sum of its members' statistics."""

    @property
    def statistics(self) -> Stored:
        """Over (node, row, lane)."""

    def scorer(self, machine: Machine) -> Callable[[Memory], Number]:
        """From a sum over (row, lane) to a finite score."""


class Cache(NamedTuple):
    """Scores under their clusters' words. Its length is a power of two."""

    word: Stored
    score: Stored
    misses: Stored


class Ledger:
    """For each node, sums over its subtree: what hangs from it within its cluster."""

    def __init__(
        self, machine: Machine, graph: Map, target: AdditiveScore, cache: Cache, is_anchor: Memory
    ) -> None:
        self.machine, self.graph, self.cache, self.is_anchor = machine, graph, cache, is_anchor
        self.own, self.scorer = target.statistics, target.scorer(machine)
        size = is_anchor.shape[0]
        self.sums = machine.scratch(self.own.shape, float)
        self.total = machine.scratch(self.own.shape[1:], float)
        self.word = machine.scratch((size,), np.int64)
        self.anchors, self.waiting = (machine.scratch((size,), np.int32) for _ in range(2))

    def score(self, first: Number, sign: Number, second: Number) -> Number:
        """Of one subtree plus or minus another, or alone if the sign is 0."""
        m, cache = self.machine, self.cache
        word = self.word[first] + sign * self.word[second]
        place = word & (cache.word.shape[0] - 1)

        @m.when(cache.word[place] != word)
        def _() -> None:
            m.add(self.total, self.sums.row(first), sign, self.sums.row(second))
            cache.word[place], cache.score[place] = word, self.scorer(self.total)
            cache.misses[()] += 1

        return cache.score[place]

    def tally(self, forest: Forest, nodes: Memory, count: Number) -> None:
        """Add up from the leaves, and score each cluster."""
        m, children, top, parent = self.machine, self.waiting, forest.top, forest.parent

        @m.each(0, count)
        def _(index: Number) -> None:
            node = nodes[index]
            m.add(self.sums.row(node), self.own.row(node), 0.0, self.own.row(node))
            self.word[node], self.anchors[node] = self.graph.word[node], self.is_anchor[node]
            children[node], forest.score[node] = 0, 0.0

        @m.each(0, count)
        def _(index: Number) -> None:
            node = nodes[index]
            children[m.where(top[node] == node, node, parent[node])] += 1

        @m.each(0, count)
        def _(index: Number) -> None:
            at = m.variable(nodes[index])

            @m.repeat_while(lambda: children[at.value] == 0)
            def _() -> None:
                node, above = at.value, parent[at.value]
                self._add(above, 1, node)
                children[node] = -1
                children[above] -= 1
                at.value = above

        @m.each(0, count)
        def _(index: Number) -> None:
            node = nodes[index]

            @m.when(top[node] == node)
            def _() -> None:
                forest.score[node] = self.score(node, 0, node)

    def is_below(self, forest: Forest, node: Number, above: Number) -> Number:
        """Whether the way from ``node`` to its root, cut edges included, meets ``above``."""
        m, top, parent = self.machine, forest.top, forest.parent
        at = m.variable(node)

        @m.repeat_while(lambda: (at.value != above) & (parent[at.value] != at.value))
        def _() -> None:
            cluster = top[at.value]
            at.value = parent[m.where(cluster == top[above], at.value, cluster)]

        return at.value == above

    def hang(
        self, forest: Forest, node: Number, other: Number, is_cut: Number, scores: Sequence[Number]
    ) -> None:
        """Make ``other`` the parent of ``node``, whose subtree joins its cluster or stands alone.

        ``scores`` are those of the cluster that it leaves, and of its new one.
        """
        m, top, parent = self.machine, forest.top, forest.parent
        old, new = top[node], m.where(is_cut, node, top[other])
        self._pass_up(forest, old != node, parent[node], -1, node)
        self._pass_up(forest, new != node, other, 1, node)
        forest.score[old], forest.score[new] = scores
        forest.count[()] += 1 * (new == node) - (old == node)
        parent[node], top[node], self.waiting[0] = other, new, node
        depth = m.variable(1)

        @m.repeat_while(lambda: depth.value > 0)
        def _() -> None:
            depth.value -= 1
            above = self.waiting[depth.value]

            @m.each(self.graph.first[above], self.graph.first[above + 1])
            def _(arc: Number) -> None:
                below = self.graph.target[arc]

                @m.when((parent[below] == above) & (top[below] == old))
                def _() -> None:
                    top[below], self.waiting[depth.value] = new, below
                    depth.value += 1

    def _pass_up(
        self, forest: Forest, applies: Number, start: Number, sign: int, node: Number
    ) -> None:
        at, going = self.machine.variable(start), self.machine.variable(applies)

        @self.machine.repeat_while(lambda: going.value)
        def _() -> None:
            self._add(at.value, sign, node)
            going.value = forest.top[at.value] != at.value
            at.value = forest.parent[at.value]

    def _add(self, node: Number, sign: int, other: Number) -> None:
        self.machine.add(self.sums.row(node), self.sums.row(node), sign, self.sums.row(other))
        self.word[node] += sign * self.word[other]
        self.anchors[node] += sign * self.anchors[other]
