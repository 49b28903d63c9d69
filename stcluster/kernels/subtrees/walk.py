"""Sweeps of the cheap move.

They change only a window: the clusters that hold an anchor. Each new cluster must hold one too,
so the way back has the same window, and its choice needs no Hastings term. With a new tree before
and after every sweep, the walk reads the same backwards, and is reversible as a whole.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from ..routines import Machine, Memory, Number, Random, Stored
from .drawing import Kruskal, Wilson
from .forests import Forest, Map, Window
from .ledger import AdditiveScore, Cache, Ledger
from .moves import CountPrior, Mover


class Walk(NamedTuple):
    """What to do with the first ``rows`` forests."""

    graph: Map
    target: AdditiveScore
    prior: CountPrior
    betas: Stored
    rows: Stored
    is_anchor: Stored
    is_window: Stored  # if not, all nodes are anchors, and the roots and exits are drawn too
    sweeps: Stored
    moves: Stored  # in a sweep, for each node
    shift_share: Stored  # of the moves that are a death and a birth elsewhere, taken together
    seed: Stored


def _walk(drawing: type[Wilson], m: Machine, given: Walk, changed: tuple[Forest, Cache]) -> None:
    forests, cache = changed
    random, size = Random(m, given.seed[()]), given.is_anchor.shape[0]
    wilson, is_window = drawing(m, random, given.graph), given.is_window[()]
    ledger = Ledger(m, given.graph, given.target, cache, given.is_anchor)
    nodes, is_inside = m.scratch((size,), np.int32), m.scratch((size,), bool)
    wilson.draw_roots()  # the same for all, so that they can exchange blocks

    @m.each(0, given.rows[()])
    def _(row: Number) -> None:
        forest = forests.row(row)
        window = Window(
            nodes, _list_window(m, forest, given.is_anchor, is_inside, nodes), is_inside
        )
        how = given.prior, given.shift_share[()], ledger, forest, given.betas[row], is_inside
        mover = Mover(m, random, *how)
        ledger.totals.open(forest, window)

        @m.each(0, given.sweeps[()] + is_window)
        def _(sweep: Number) -> None:
            m.when(~is_window)(lambda: wilson.draw_whole_exits(forest, window))
            wilson.draw_trees(forest, window)

            @m.when(sweep < given.sweeps[()])
            def _() -> None:
                ledger.tally(forest, window)
                m.each(0, given.moves[()] * window.size)(lambda _: mover.move(nodes, window.size))


WALKS = {"uniform": partial(_walk, Wilson), "mst": partial(_walk, Kruskal)}


def _list_window(
    m: Machine, forest: Forest, is_anchor: Memory, is_inside: Memory, nodes: Memory
) -> Number:
    size, count = nodes.shape[0], m.variable(0)
    m.fill(is_inside, False)

    @m.each(0, size)
    def _(node: Number) -> None:
        is_inside[forest.top[node]] |= is_anchor[node]

    @m.each(0, size)
    def _(node: Number) -> None:
        is_inside[node], nodes[count.value] = is_inside[forest.top[node]], node
        count.value += is_inside[node]

    return count.value
