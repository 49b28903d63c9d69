"""In how many ways a window's clusters can be given trees and exits."""

import math
from collections.abc import Callable

import numpy as np

from ..routines import Machine, Memory, Number
from .forests import Map, Window

BAND = 128  # a power of two


class TreeCounter:
    """Kirchhoff's determinant, by Cholesky's method. In breadth-first order it is banded."""

    def __init__(self, machine: Machine, graph: Map) -> None:
        self.machine, self.graph = machine, graph
        self.place, self.order = (machine.scratch(graph.word.shape, np.int32) for _ in range(2))
        self.factor = machine.scratch((BAND, BAND), float)  # both indices wrap around

    def log_ways(self, names: Memory, parent: Memory, window: Window) -> Number:
        """``names`` give each node a member of its cluster. Exits that close a cycle count too.

        It is -inf if a cluster is in pieces, or too wide for the band.
        """
        m, total, reached = self.machine, self.machine.variable(0.0), self.machine.variable(0)
        window.each(m)(lambda node: self.place.__setitem__(node, -1))

        @window.each(m)
        def _(start: Number) -> None:
            @m.when(names[start] == start)
            def _() -> None:
                size, log_ways = self._cluster(start, names, parent, window.is_inside)
                reached.value += size
                total.value += log_ways

        return m.where(reached.value == window.size, total.value, -math.inf)

    def _cluster(
        self, start: Number, names: Memory, parent: Memory, is_inside: Memory
    ) -> tuple[Number, Number]:
        m, graph, place, order = self.machine, self.graph, self.place, self.order
        row, size, exits, total = m.variable(0), m.variable(1), m.variable(0), m.variable(0.0)
        has_root = m.variable(False)
        place[start], order[0] = 0, start

        @m.repeat_while(lambda: row.value < size.value)
        def _() -> None:
            node, i = order[row.value], row.value
            degree, first = m.variable(0), m.variable(i)
            has_root.value |= parent[node] == node

            def each_member_beside(action: Callable[[Number], None]) -> None:
                @m.each(graph.first[node], graph.first[node + 1])
                def _(arc: Number) -> None:
                    other = graph.target[arc]
                    m.when(is_inside[other] & (names[other] == start))(lambda: action(other))

            @each_member_beside
            def _(other: Number) -> None:
                @m.when(place[other] < 0)
                def _() -> None:
                    place[other], order[size.value] = size.value, other
                    size.value += 1

                degree.value += 1
                first.value = m.where(place[other] < first.value, place[other], first.value)

            exits.value += graph.first[node + 1] - graph.first[node] - degree.value
            total.value = m.where(i - first.value < BAND, total.value, -math.inf)

            @m.when((i > 0) & (total.value > -math.inf))
            def _() -> None:
                own = self.factor.row(i & (BAND - 1))
                m.each(first.value, i)(lambda j: own.__setitem__(j & (BAND - 1), 0.0))

                @each_member_beside
                def _(other: Number) -> None:
                    j = place[other]
                    own[m.where(j < i, j, i) & (BAND - 1)] = -1.0

                total.value += m.log(self._pivot(i, first.value + (first.value == 0), degree.value))

            row.value += 1

        return size.value, total.value + m.log(m.where(has_root.value, 1, exits.value) + 0.0)

    def _pivot(self, i: Number, first: Number, degree: Number) -> Number:
        """Finish row ``i`` of the factor. Row and column 0 are struck out."""
        m, wrap = self.machine, BAND - 1
        own, pivot = self.factor.row(i & wrap), m.variable(degree + 0.0)

        @m.each(first, i)
        def _(j: Number) -> None:
            other, rest = self.factor.row(j & wrap), m.variable(own[j & wrap])

            @m.each(first, j)
            def _(k: Number) -> None:
                rest.value -= own[k & wrap] * other[k & wrap]

            own[j & wrap] = entry = rest.value / other[j & wrap]
            pivot.value -= entry * entry

        own[i & wrap] = m.sqrt(pivot.value)
        return pivot.value
