"""The clusters' summed statistics, brought up to date only when a score is not in the cache."""

import numpy as np

from ..routines import Machine, Memory, Number
from .forests import Forest, Window


class Totals:
    """Each cluster has a row of ``sums``. The last row is spare, for a subtree."""

    def __init__(self, machine: Machine, own: Memory) -> None:
        self.machine, self.own, self.spare = machine, own, own.shape[0]
        self.sums = machine.scratch((self.spare + 1, *own.shape[1:]), float)
        # For a node: its cluster's row, and the one that holds it so far. For a row: how many.
        self.row, self.counted, self.held, self.free, self.moved = (
            machine.scratch((self.spare,), np.int32) for _ in range(5)
        )
        self.has_moved = machine.scratch((self.spare,), bool)
        self.num_free, self.num_moved = machine.variable(0), machine.variable(0)

    def open(self, forest: Forest, window: Window) -> None:
        self.num_free.value = self.num_moved.value = 0

        @window.each(self.machine)
        def _(node: Number) -> None:
            self.counted[node], self.held[node], self.has_moved[node] = -1, 0, False
            self.move(node, forest.top[node])
            self.free[self.num_free.value] = node
            self.num_free.value += forest.top[node] != node

    def new_row(self) -> Number:
        self.num_free.value -= 1
        return self.free[self.num_free.value]

    def release(self, row: Number) -> None:
        self.free[self.num_free.value] = row
        self.num_free.value += 1

    def move(self, node: Number, row: Number) -> None:
        self.row[node] = row

        @self.machine.when(~self.has_moved[node])
        def _() -> None:
            self.moved[self.num_moved.value], self.has_moved[node] = node, True
            self.num_moved.value += 1

    def update(self) -> None:
        m = self.machine

        @m.each(0, self.num_moved.value)
        def _(index: Number) -> None:
            node = self.moved[index]
            old, new = self.counted[node], self.row[node]
            self.counted[node], self.has_moved[node] = new, False

            @m.when((old != new) & (old >= 0))
            def _() -> None:
                self.add(old, node, -1.0)
                self.held[old] -= 1

            @m.when(old != new)
            def _() -> None:
                m.when(self.held[new] == 0)(lambda: self.begin(new, node))
                m.when(self.held[new] > 0)(lambda: self.add(new, node))
                self.held[new] += 1

        self.num_moved.value = 0

    def begin(self, row: Number, node: Number) -> None:
        self.machine.add(self.sums.row(row), self.own.row(node), 0.0, self.own.row(node))

    def add(self, row: Number, node: Number, sign: float = 1.0) -> None:
        self.machine.add(self.sums.row(row), self.sums.row(row), sign, self.own.row(node))
