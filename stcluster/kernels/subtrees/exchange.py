"""Two forests with the same roots exchange a block: a set that is a union of clusters in both.

The blocks are the same afterwards, so the move is its own reverse. Each node takes its parent
along, and the exchange is refused if that closes a cycle. The scores add over the blocks.
"""

import math
from typing import NamedTuple

import numpy as np

from ..routines import Machine, Memory, Number, Random, Stored
from .forests import Cycles, Forest, Map
from .moves import CountPrior


class Exchange(NamedTuple):
    """Between rows ``first`` and ``first + 1``, then the next two, and so on below ``rows``."""

    graph: Map
    prior: CountPrior
    betas: Stored
    first: Stored
    rows: Stored
    seed: Stored


class Offer(NamedTuple):
    """A search through the blocks of two forests, which stops at each that they could exchange."""

    is_seen: Stored
    node: Stored  # where it goes on
    log_ratio: Stored  # of the block that it has just exchanged, or -inf at the end


def exchange(m: Machine, given: Exchange, changed: tuple[Forest, Memory]) -> None:
    """Each block in turn, by Metropolis. The nodes take the ladder's marks along."""
    forests, marks = changed
    random, size = Random(m, given.seed[()]), given.graph.word.shape[0]
    is_seen, row = m.scratch((size,), bool), m.variable(given.first[()])
    blocks = _Blocks(m, given.graph, is_seen)

    @m.repeat_while(lambda: row.value + 1 < given.rows[()])
    def _() -> None:
        pair = forests.row(row.value), forests.row(row.value + 1)
        betas = given.betas[row.value], given.betas[row.value + 1]
        m.fill(is_seen, False)

        @m.each(0, size)
        def _(node: Number) -> None:
            @m.when(~is_seen[node])
            def _() -> None:
                log_ratio = blocks.find(pair, betas, given.prior, node)

                @m.when(m.log(random.uniform()) < log_ratio)
                def _() -> None:
                    own = marks.row(row.value), marks.row(row.value + 1)
                    m.when(blocks.try_swap(pair))(lambda: blocks.swap([own]))

        row.value += 2


def offer(m: Machine, given: tuple[Map, CountPrior], changed: tuple[Forest, Offer]) -> None:
    """Exchange the next block between the first two forests, for the caller to judge."""
    (graph, prior), (forests, search) = given, changed
    blocks, pair = _Blocks(m, graph, search.is_seen), (forests.row(0), forests.row(1))
    search.log_ratio[()] = -math.inf

    @m.repeat_while(
        lambda: (search.node[()] < graph.word.shape[0]) & (search.log_ratio[()] == -math.inf)
    )
    def _() -> None:
        node = search.node[()]
        search.node[()] = node + 1

        @m.when(~search.is_seen[node])
        def _() -> None:
            log_ratio = blocks.find(pair, (1.0, 1.0), prior, node)

            @m.when(log_ratio > -math.inf)
            def _() -> None:
                search.log_ratio[()] = m.where(blocks.try_swap(pair), log_ratio, -math.inf)


class _Blocks:
    def __init__(self, machine: Machine, graph: Map, is_seen: Memory) -> None:
        self.machine, self.graph, self.is_seen = machine, graph, is_seen
        self.nodes, self.size = machine.scratch(is_seen.shape, np.int32), machine.variable(0)
        self.births = machine.variable(0)  # the clusters that the first forest would gain
        self.cycles = Cycles(machine, is_seen.shape[0])

    def find(
        self, pair: tuple[Forest, Forest], betas: tuple, prior: CountPrior, start: Number
    ) -> Number:
        """List a node's block. Gives its exchange's log ratio, or -inf if it is one cluster."""
        m, graph, (one, two) = self.machine, self.graph, pair
        self.nodes[0], self.is_seen[start], self.size.value, self.births.value = start, True, 1, 0
        index, tops, gain = m.variable(0), m.variable(0), m.variable(0.0)

        @m.repeat_while(lambda: index.value < self.size.value)
        def _() -> None:
            node = self.nodes[index.value]
            index.value += 1
            in_one, in_two = (1 * (forest.top[node] == node) for forest in pair)
            tops.value += in_one + in_two
            self.births.value += in_two - in_one
            gain.value += two.score[node] - one.score[node]

            @m.each(graph.first[node], graph.first[node + 1])
            def _(arc: Number) -> None:
                other = graph.target[arc]
                is_joined = (one.top[other] == one.top[node]) | (two.top[other] == two.top[node])

                @m.when(is_joined & ~self.is_seen[other])
                def _() -> None:
                    self.nodes[self.size.value], self.is_seen[other] = other, True
                    self.size.value += 1

        log_ratio = (betas[0] - betas[1]) * gain.value
        for forest, beta, sign in zip(pair, betas, (1, -1), strict=True):
            count = forest.count[()]
            log_ratio += prior.at(count + sign * self.births.value, beta) - prior.at(count, beta)
        return m.where(tops.value > 2, log_ratio, -math.inf)

    def try_swap(self, pair: tuple[Forest, Forest]) -> Number:
        self._swap(pair)
        one, two = (self.cycles.has_any(forest, self.nodes, self.size.value) for forest in pair)
        has_cycle = one | two
        self.machine.when(has_cycle)(lambda: self._swap(pair))
        return ~has_cycle

    def swap(self, pairs: list[tuple[Memory, Memory]]) -> None:
        @self.machine.each(0, self.size.value)
        def _(index: Number) -> None:
            node = self.nodes[index]
            for one, two in pairs:
                one[node], two[node] = two[node], one[node]

    def _swap(self, pair: tuple[Forest, Forest]) -> None:
        self.swap(list(zip(pair[0][:3], pair[1][:3], strict=True)))
        pair[0].count[()] += self.births.value
        pair[1].count[()] -= self.births.value
        self.births.value *= -1
