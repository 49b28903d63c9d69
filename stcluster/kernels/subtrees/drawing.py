"""Random forests that fit a partition."""

from collections.abc import Callable

import numpy as np

from ..routines import Machine, Memory, Number, Random
from .forests import Forest, Map, Window


class Wilson:
    """Draws a window's part of a forest uniformly: first the exits, then each cluster's tree."""

    def __init__(self, machine: Machine, random: Random, graph: Map) -> None:
        self.machine, self.random, self.graph = machine, random, graph
        size = graph.word.shape[0]
        self.roots = machine.scratch(graph.component_first.shape, np.int32)
        self.is_done = machine.scratch((size,), bool)
        self.first, self.last, self.exit = (machine.scratch((size,), np.int32) for _ in range(3))
        self.borders = machine.scratch(graph.target.shape, np.int32)
        machine.fill(self.is_done, True)  # as it is outside the window, always

    def draw_roots(self) -> None:
        graph = self.graph

        @self.machine.each(0, graph.component_first.shape[0] - 1)
        def _(component: Number) -> None:
            first, end = graph.component_first[component], graph.component_first[component + 1]
            self.roots[component] = graph.by_component[first + self.random.below(end - first)]

    def draw_whole_exits(self, forest: Forest, everything: Window) -> None:
        """To the roots that were last drawn."""
        self.machine.fill(forest.parent, -1)

        @self.machine.each(0, self.roots.shape[0] - 1)
        def _(component: Number) -> None:
            forest.parent[self.roots[component]] = self.roots[component]

        self.draw_exits(forest, everything)

    def draw_exits(self, forest: Forest, window: Window) -> None:
        """On the multigraph of the clusters. It changes the tops, and leaves the trees undone."""
        m, graph, top, parent = self.machine, self.graph, forest.top, forest.parent
        self._open_exits(forest, window)

        def following(cluster: Number) -> Number:
            at = m.variable(top[graph.target[self.exit[cluster]]])

            @m.repeat_while(lambda: ~window.is_inside[at.value] & (parent[at.value] != at.value))
            def _() -> None:
                at.value = top[parent[at.value]]

            return at.value

        window.each(m)(lambda node: self._join(top[node], self._pick_exit, following))
        self._take_exits(forest, window)

    def guess_exits(self, forest: Forest, window: Window) -> None:
        """The same, but each on its own, so that they may close a cycle."""
        self._open_exits(forest, window)

        @window.each(self.machine)
        def _(node: Number) -> None:
            is_due = (forest.top[node] == node) & ~self.is_done[node]
            self.machine.when(is_due)(lambda: self._pick_exit(node))
            self.is_done[node] = True

        self._take_exits(forest, window)

    def _open_exits(self, forest: Forest, window: Window) -> None:
        """A root's cluster is done from the start."""
        m, top = self.machine, forest.top
        self._list_borders(top, window)

        @window.each(m)
        def _(node: Number) -> None:
            @m.when(forest.parent[node] == node)
            def _() -> None:
                self.is_done[top[node]], self.exit[top[node]] = True, self.graph.first[node]

    def _pick_exit(self, cluster: Number) -> None:
        first = self.first[cluster]
        self.exit[cluster] = self.borders[first + self.random.below(self.last[cluster] - first)]

    def _take_exits(self, forest: Forest, window: Window) -> None:
        m, graph, top, parent = self.machine, self.graph, forest.top, forest.parent

        @window.each(m)
        def _(node: Number) -> None:
            arc = self.exit[top[node]]
            top[node] = graph.source[arc]
            parent[node] = m.where(parent[node] == node, node, graph.target[arc])

    def draw_trees(self, forest: Forest, window: Window) -> None:
        """The clusters keep their tops and exits."""
        m, top, parent = self.machine, forest.top, forest.parent

        @window.each(m)
        def _(node: Number) -> None:
            self.is_done[node] = top[node] == node

        def step(node: Number) -> None:
            other = self.graph.neighbour(self.random, node)
            parent[node] = m.where(top[other] == top[node], other, node)

        window.each(m)(lambda node: self._join(node, step, lambda node: parent[node]))

    def _join(self, start: Number, step: Callable, following: Callable) -> None:
        """Walk at random to what is done. Each place keeps its last step, which erases loops."""
        m, is_done = self.machine, self.is_done
        at = m.variable(start)

        @m.repeat_while(lambda: ~is_done[at.value])
        def _() -> None:
            step(at.value)
            at.value = following(at.value)

        at.value = start

        @m.repeat_while(lambda: ~is_done[at.value])
        def _() -> None:
            is_done[at.value] = True
            at.value = following(at.value)

    def _list_borders(self, top: Memory, window: Window) -> None:
        """The arcs that leave cluster c become ``borders[first[c]:last[c]]``."""
        m, graph = self.machine, self.graph

        @window.each(m)
        def _(node: Number) -> None:
            self.last[node], self.is_done[node] = 0, False

        @window.each(m)
        def _(node: Number) -> None:
            self.last[top[node]] += graph.first[node + 1] - graph.first[node]

        room = m.variable(0)

        @window.each(m)
        def _(node: Number) -> None:
            begin = room.value
            room.value += self.last[node]
            self.first[node] = self.last[node] = begin

        @window.each(m)
        def _(node: Number) -> None:
            cluster = top[node]
            end = m.variable(self.last[cluster])

            @m.each(graph.first[node], graph.first[node + 1])
            def _(arc: Number) -> None:
                self.borders[end.value] = arc
                end.value += cluster != top[graph.target[arc]]

            self.last[cluster] = end.value


class Kruskal(Wilson):
    """The paper's move: the lightest forest under random weights, light inside clusters.

    It is approximate. It draws only whole forests, so a window keeps its trees.
    """

    def __init__(self, machine: Machine, random: Random, graph: Map) -> None:
        super().__init__(machine, random, graph)
        self.is_used = machine.scratch(graph.target.shape, bool)

    def draw_trees(self, forest: Forest, window: Window) -> None:
        pass

    def draw_exits(self, forest: Forest, window: Window) -> None:
        pass

    def draw_whole_exits(self, forest: Forest, everything: Window) -> None:
        m, graph, order, leader = self.machine, self.graph, self.borders, self.first

        @m.each(0, order.shape[0])
        def _(arc: Number) -> None:
            other = self.random.below(arc + 1)
            order[arc], self.is_used[arc] = order[other], False
            order[other], leader[graph.source[arc]] = arc, graph.source[arc]

        def leader_of(node: Number) -> Number:
            at = m.variable(node)

            @m.repeat_while(lambda: leader[at.value] != at.value)
            def _() -> None:
                leader[at.value] = at.value = leader[leader[at.value]]

            return at.value

        @m.each(0, 2 * order.shape[0])
        def _(turn: Number) -> None:
            is_late = turn >= order.shape[0]
            arc = order[turn - is_late * order.shape[0]]
            ends = graph.source[arc], graph.target[arc]
            one, two = map(leader_of, ends)

            @m.when((one != two) & (is_late | (forest.top[ends[0]] == forest.top[ends[1]])))
            def _() -> None:
                leader[one] = two

                @m.each(graph.first[ends[1]], graph.first[ends[1] + 1])
                def _(back: Number) -> None:
                    self.is_used[back] |= graph.target[back] == ends[0]

                self.is_used[arc] = True

        self._orient(forest)

    def _orient(self, forest: Forest) -> None:
        m, graph, queue, cluster = self.machine, self.graph, self.last, self.exit
        end = m.variable(self.roots.shape[0] - 1)

        @m.each(0, cluster.shape[0])
        def _(node: Number) -> None:
            cluster[node] = forest.top[node]

        @m.each(0, end.value)
        def _(index: Number) -> None:
            root = self.roots[index]
            queue[index] = forest.top[root] = forest.parent[root] = root

        @m.each(0, queue.shape[0])
        def _(index: Number) -> None:
            node = queue[index]

            @m.each(graph.first[node], graph.first[node + 1])
            def _(arc: Number) -> None:
                child = graph.target[arc]

                @m.when(self.is_used[arc] & (child != forest.parent[node]))
                def _() -> None:
                    is_inside = cluster[child] == cluster[node]
                    forest.top[child] = m.where(is_inside, forest.top[node], child)
                    forest.parent[child], queue[end.value] = node, child
                    end.value += 1
