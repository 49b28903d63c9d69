"""The nodes that two partitions of a window place differently, in groups that may move alone."""

from collections.abc import Callable

import numpy as np

from ..routines import Machine, Memory, Number
from .forests import Map, Window

_NODES = 2**24  # a rank holds its node in its last bits


class Differences:
    """Two clusters are taken for the same if each has most of the other.

    Their anchor, on both sides, is the node that lies deepest in what they share.
    """

    def __init__(self, machine: Machine, graph: Map) -> None:
        m, size = machine, graph.word.shape[0]
        self.machine, self.graph, self.count = m, graph, m.variable(0)
        self.nodes, self.beside = (m.scratch((size,), np.int32) for _ in range(2))
        self.anchors, self.partner, self.votes = (m.scratch((2, size), np.int32) for _ in range(3))
        self.best = m.scratch((2, size), np.int64)
        m.fill(self.beside, -1)

    def compare(self, tops: tuple[Memory, Memory], window: Window) -> None:
        m, graph, partner, best = self.machine, self.graph, self.partner, self.best
        self._elect_partners(tops, window)
        self.count.value = 0

        @window.each(m)
        def _(node: Number) -> None:
            one, two = (top[node] for top in tops)
            stays = (partner[0, one] == two) & (partner[1, two] == one)
            depth = m.variable(_NODES * stays)

            @m.each(graph.first[node], graph.first[node + 1])
            def _(arc: Number) -> None:
                other = graph.target[arc]
                is_alike = (tops[0][other] == one) & (tops[1][other] == two)
                depth.value += window.is_inside[other] & is_alike

            rank = depth.value * _NODES + node
            for at in (0, one), (1, two):
                best[at] = m.where(rank > best[at], rank, best[at])
            self.nodes[self.count.value] = node
            self.count.value += ~stays

        @m.each(0, self.count.value)
        def _(index: Number) -> None:
            node = self.nodes[index]
            for side, top in enumerate(tops):
                self.anchors[side, node] = best[side, top[node]] & (_NODES - 1)

    def each_group(self, action: Callable[[Number, Number], None]) -> None:
        """Stretches of ``nodes``: first those that share clusters, then those that touch."""
        m, count = self.machine, self.count.value
        first, by_touch = m.variable(0), m.variable(False)

        @m.repeat_while(lambda: first.value < count)
        def _() -> None:
            end = self._gather(first.value, by_touch.value)
            action(first.value, end)
            first.value = m.where((end == count) & ~by_touch.value, 0, end)
            by_touch.value |= end == count

    def _gather(self, first: Number, by_touch: Number) -> Number:
        m, graph, nodes, anchors = self.machine, self.graph, self.nodes, self.anchors
        index, end = m.variable(first), m.variable(first + 1)

        @m.repeat_while(lambda: index.value < end.value)
        def _() -> None:
            node = nodes[index.value]
            index.value += 1
            arcs = m.each(graph.first[node], graph.first[node + 1])
            arcs(lambda arc: self.beside.__setitem__(graph.target[arc], node))

            @m.each(end.value, self.count.value)
            def _(later: Number) -> None:
                other = nodes[later]
                shared = sum(
                    1 * (anchors[a, node] == anchors[b, other]) for a, b in np.ndindex(2, 2)
                )

                @m.when(m.where(by_touch, self.beside[other] == node, shared > 0))
                def _() -> None:
                    nodes[later], nodes[end.value] = nodes[end.value], other
                    end.value += 1

        return end.value

    def _elect_partners(self, tops: tuple[Memory, Memory], window: Window) -> None:
        """Boyer and Moore's vote finds a majority where there is one."""
        m, partner, votes = self.machine, self.partner, self.votes

        @window.each(m)
        def _(node: Number) -> None:
            for side in range(2):
                votes[side, node] = self.best[side, node] = 0

        @window.each(m)
        def _(node: Number) -> None:
            for side in range(2):
                at, other = (side, tops[side][node]), tops[1 - side][node]
                partner[at] = m.where(votes[at] == 0, other, partner[at])
                votes[at] += m.where(partner[at] == other, 1, -1)
