"""The names of subtrees, by which a move is scored from the cache or from two clusters' sums."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np
from jax import Array

from ..routines import Machine, Memory, Number, Stored
from .forests import Forest, Map, Window
from .totals import Totals


class AdditiveScore(Protocol):
    """A pytree that scores a cluster from the sum of its members' statistics."""

    @property
    def statistics(self) -> Stored:
        """Over (node, row, lane)."""

    def scorer(self, machine: Machine) -> Callable[[Memory], Number]:
        """From a sum over (row, lane) to a finite score."""

    def sweep_cost(self, scores: Array) -> Array:
        """Rough microseconds for each node, if this many scores are computed for each."""


class Cache(NamedTuple):
    """Scores under their clusters' words. Its length is a power of two."""

    word: Stored
    score: Stored
    misses: Stored


class Ledger:
    """The word, size and anchors of each node's subtree: what hangs from it in its cluster."""

    def __init__(
        self,
        machine: Machine,
        graph: Map,
        target: AdditiveScore,
        cache: Cache,
        is_anchor: Memory | None = None,
    ) -> None:
        self.machine, self.graph, self.cache, self.is_anchor = machine, graph, cache, is_anchor
        self.totals, scorer = Totals(machine, target.statistics), target.scorer(machine)
        self.total = machine.scratch(target.statistics.shape[1:], float)
        self.result, self.spare_word = machine.scratch((), float), machine.variable(0)
        self.score_total = machine.subroutine(
            lambda: self.result.__setitem__((), scorer(self.total))
        )
        self.word = machine.scratch(graph.word.shape, np.int64)
        # A node's children within its cluster are a list: the first, its sibling, and so on to -1.
        self.size, self.anchors, self.waiting, self.child, self.sibling = (
            machine.scratch(graph.word.shape, np.int32) for _ in range(5)
        )

    def score(self, forest: Forest, cluster: Number, sign: Number, node: Number) -> Number:
        """Of a cluster plus or minus a subtree, or of the subtree alone if the sign is 0."""
        m, cache, totals = self.machine, self.cache, self.totals
        word = m.where(sign == 0, self.word[node], self.word[cluster] + sign * self.word[node])
        place = word & (cache.word.shape[0] - 1)

        @m.when(cache.word[place] != word)
        def _() -> None:
            totals.update()
            is_whole = forest.top[node] == node

            @m.when(~is_whole & (self.spare_word.value != self.word[node]))
            def _() -> None:
                self.spare_word.value = self.word[node]
                totals.begin(totals.spare, node)
                self._visit_below(node, lambda each: totals.add(totals.spare, each))

            part = m.where(is_whole, totals.row[node], totals.spare)
            first = m.where(sign == 0, part, totals.row[cluster])
            m.add(self.total, totals.sums.row(first), sign, totals.sums.row(part))
            self.score_total()
            cache.word[place], cache.score[place] = word, self.result[()]
            cache.misses[()] += 1

        return cache.score[place]

    def tally(self, forest: Forest, window: Window) -> None:
        """Add up from the leaves, and score each cluster."""
        m, children, top, parent = self.machine, self.waiting, forest.top, forest.parent

        @window.each(m)
        def _(node: Number) -> None:
            self.word[node], self.size[node] = self.graph.word[node], 1
            self.anchors[node] = 1 if self.is_anchor is None else self.is_anchor[node]
            children[node], self.child[node], forest.score[node] = 0, -1, 0.0

        @window.each(m)
        def _(node: Number) -> None:
            children[m.where(top[node] == node, node, parent[node])] += 1

        @window.each(m)
        def _(start: Number) -> None:
            at = m.variable(start)

            @m.repeat_while(lambda: children[at.value] == 0)
            def _() -> None:
                node, above = at.value, parent[at.value]
                self._add(above, 1, node)
                self._link(node, above)
                children[node] = -1
                children[above] -= 1
                at.value = above

        @window.each(m)
        def _(node: Number) -> None:
            @m.when(top[node] == node)
            def _() -> None:
                forest.score[node] = self.score(forest, node, 0, node)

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
        row = m.variable(self.totals.row[other])
        m.when(old == node)(lambda: self.totals.release(self.totals.row[node]))

        @m.when(new == node)
        def _() -> None:
            row.value = self.totals.new_row()

        def move(each: Number) -> None:
            top[each] = new
            self.totals.move(each, row.value)

        move(node)
        self._visit_below(node, move)
        m.when(old != node)(lambda: self._unlink(node, parent[node]))
        m.when(new != node)(lambda: self._link(node, other))
        parent[node] = other

    def _link(self, node: Number, above: Number) -> None:
        self.sibling[node], self.child[above] = self.child[above], node

    def _unlink(self, node: Number, above: Number) -> None:
        m, sibling = self.machine, self.sibling
        before = m.variable(self.child[above])
        self.child[above] = m.where(before.value == node, sibling[node], before.value)

        @m.repeat_while(lambda: (before.value != node) & (sibling[before.value] != node))
        def _() -> None:
            before.value = sibling[before.value]

        sibling[before.value] = sibling[node]

    def _visit_below(self, node: Number, action: Callable[[Number], None]) -> None:
        """The rest of a subtree. Its size is known, so the loop has no branch to guess."""
        queue, end = self.waiting, self.machine.variable(1)
        queue[0] = self.child[node]

        @self.machine.each(0, self.size[node] - 1)
        def _(index: Number) -> None:
            at = queue[index]
            action(at)
            for following in self.child[at], self.sibling[at]:
                queue[end.value] = following
                end.value += following >= 0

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
        self.size[node] += sign * self.size[other]
        self.word[node] += sign * self.word[other]
        self.anchors[node] += sign * self.anchors[other]
