"""A map's arrays, forests on it, and windows of their clusters."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..routines import Machine, Memory, Number, Random, Stored
from ..trees import Graph


class Map(NamedTuple):
    """The neighbours of ``v`` are ``target[first[v]:first[v + 1]]``; an island's is itself."""

    first: Stored
    source: Stored
    target: Stored
    by_component: Stored  # the nodes, sorted
    component_first: Stored  # where each component begins in that list
    word: Stored  # random. A set's sum of them is its name in a cache

    def neighbour(self, random: Random, node: Number) -> Number:
        first = self.first[node]
        return self.target[first + random.below(self.first[node + 1] - first)]


def map_of(graph: Graph) -> Map:
    component, edges = np.asarray(graph.component), graph.edges
    nodes = np.arange(len(component))
    islands = np.setdiff1d(nodes, edges)[:, None].repeat(2, axis=1)
    source, target = np.unique(np.vstack([edges, edges[:, ::-1], islands]), axis=0).T
    first, component_first = (np.r_[0, np.bincount(each).cumsum()] for each in (source, component))
    arrays = first, source, target, np.argsort(component, kind="stable"), component_first
    word = np.random.default_rng(0).integers(-(2**63), 2**63, len(nodes))
    return Map._make([*(array.astype(np.int32) for array in arrays), word])


class Forest(NamedTuple):
    """A rooted forest with some edges cut, or several along a leading axis.

    ``top`` gives each node the node of its cluster that is nearest the root. The edge from a top
    to its parent, the cluster's exit, is cut. A root is its own parent.
    """

    top: Stored
    parent: Stored
    score: Stored  # a cluster's at its top, and zero elsewhere
    count: Stored  # of the clusters

    def row(self, index: Number) -> "Forest":
        return Forest(*(memory.row(index) for memory in self))


class Window(NamedTuple):
    """Whole clusters, whose nodes are ``nodes[:size]``."""

    nodes: Memory
    size: Number
    is_inside: Memory

    def each(self, machine: Machine) -> Callable[[Callable[[Number], None]], None]:
        return lambda body: machine.each(0, self.size)(lambda index: body(self.nodes[index]))

    def total(self, machine: Machine, values: Memory) -> Number:
        total = machine.variable(0.0)

        @self.each(machine)
        def _(node: Number) -> None:
            total.value += values[node]

        return total.value

    def copy(self, machine: Machine, source: Forest, copy: Forest) -> None:
        copy.count[()] = source.count[()]

        @self.each(machine)
        def _(node: Number) -> None:
            for old, new in zip(source[:3], copy[:3], strict=True):
                new[node] = old[node]


def spare_forest(machine: Machine, size: int) -> Forest:
    tops, parents = (machine.scratch((size,), np.int32) for _ in range(2))
    return Forest(tops, parents, machine.scratch((size,), float), machine.scratch((), np.int64))


class Cycles:
    def __init__(self, machine: Machine, size: int) -> None:
        self.machine, self.visits = machine, machine.variable(0)
        self.visit = machine.scratch((size,), np.int64)
        machine.fill(self.visit, 0)

    def has_any(self, forest: Forest, nodes: Memory, count: Number) -> Number:
        """Follow the exits from these nodes' clusters, each up to one that has been visited."""
        m, earlier, found = self.machine, self.visits.value, self.machine.variable(False)

        @m.each(0, count)
        def _(index: Number) -> None:
            self.visits.value += 1
            at = m.variable(forest.top[nodes[index]])

            @m.repeat_while(lambda: self.visit[at.value] <= earlier)
            def _() -> None:
                self.visit[at.value] = self.visits.value
                at.value = forest.top[forest.parent[at.value]]

            is_root = forest.parent[at.value] == at.value
            found.value |= (self.visit[at.value] == self.visits.value) & ~is_root

        return found.value
