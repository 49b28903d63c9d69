"""The search for rivals, and the parts of a jump on maps too large to enumerate."""

from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest

from stcluster.distributions import SpanningTreePartition
from stcluster.kernels.routines import run
from stcluster.kernels.subtrees import rivals, tree_counts
from stcluster.kernels.subtrees.differences import Differences
from stcluster.kernels.subtrees.forests import Forest, Window, map_of
from stcluster.kernels.subtrees.hybrid import sweep
from stcluster.kernels.subtrees.patches import Task, temper_patches
from stcluster.kernels.subtrees.rivals import no_rivals
from stcluster.samplers.partition.exploring import first_scores, space_of
from stcluster.util.compilation import compiled

pytestmark = pytest.mark.usefixtures("double_precision")


def whole_map(m, size):
    nodes, is_inside = m.scratch((size,), np.int32), m.scratch((size,), bool)
    m.each(0, size)(lambda node: nodes.__setitem__(node, node))
    m.fill(is_inside, True)
    return Window(nodes, size, is_inside)


def arrays_of(graph):
    return map_of(SpanningTreePartition(graph, max_clusters=2).graph)


def lattice(rows, columns):
    return nx.convert_node_labels_to_integers(nx.grid_2d_graph(rows, columns), ordering="sorted")


def log_ways(graph, names):
    """Node 0 is the root."""

    def routine(m, given, result):
        arrays, names, parent = given
        counter = tree_counts.TreeCounter(m, arrays)
        result[()] = counter.log_ways(names, parent, whole_map(m, len(graph)))

    return float(run(routine, (arrays_of(graph), names, 0 * names), jnp.zeros(())))


def test_tree_counts_are_kirchhoffs_in_clusters_longer_than_the_band():
    graph, names = lattice(24, 25), np.zeros(600, np.int32)
    graph.add_edges_from((node, node + 26) for node in range(0, 570, 5))
    cells = nx.voronoi_cells(graph, [30, 310, 599])
    wanted = 0.0
    for centre, cell in cells.items():
        names[list(cell)] = centre
        laplacian = nx.laplacian_matrix(graph.subgraph(cell)).toarray()
        wanted += np.linalg.slogdet(laplacian[1:, 1:])[1]
        wanted += 0 if 0 in cell else np.log(nx.cut_size(graph, cell))
    assert max(map(len, cells.values())) > 2 * tree_counts.BAND
    assert log_ways(graph, names) == pytest.approx(wanted, abs=1e-9)


def test_a_cluster_in_pieces_or_too_wide_has_no_count():
    assert log_ways(nx.path_graph(7), np.int32([0, 0, 2, 2, 0, 0, 0])) == -np.inf
    wheel = nx.wheel_graph(2 * tree_counts.BAND)
    assert log_ways(wheel, np.zeros(len(wheel), np.int32)) == -np.inf


def test_differences_come_by_shared_clusters_and_then_by_touch():
    before = np.int32([0, 0, 0, 0, 0, 0, 0, 0, 8, 8, 8, 11, 11, 11, 11, 11])
    after = np.int32([0, 0, 2, 2, 2, 2, 2, 8, 8, 8, 8, 11, 11, 11, 14, 14])

    def routine(m, given, changed):
        (arrays, *tops), (members, anchors) = given, changed
        found, row = Differences(m, arrays), m.variable(0)
        found.compare(tops, whole_map(m, 16))

        @found.each_group
        def _(first, end):
            @m.each(first, end)
            def _(index):
                node = found.nodes[index]
                members[row.value, node] = True
                anchors[0, node], anchors[1, node] = found.anchors[0, node], found.anchors[1, node]

            row.value += 1

    given = arrays_of(nx.path_graph(16)), before, after
    members, anchors = run(routine, given, (np.zeros((8, 16), bool), np.zeros((2, 16), np.int32)))
    groups = [np.flatnonzero(row).tolist() for row in members if row.any()]
    assert groups[:2] == [[0, 1, 7], [14, 15]] and sorted(groups[2:]) == [[0, 1], [7], [14, 15]]
    assert anchors[:, [0, 7, 15]].T.tolist() == [[5, 1], [5, 9], [12, 15]]


class Triples(NamedTuple):
    """On a ring of six, only two clusters of three will do. They gain a nat if 0 is with 1."""

    statistics: np.ndarray = np.stack([np.ones(6), np.arange(6) < 2], axis=1)[:, None]

    def scorer(self, m):
        return lambda total: m.where(total[0, 0] == 3, 0.0, -30.0) + (total[0, 1] == 2)


@pytest.mark.parametrize("searched", [True, False])
def test_a_search_opens_a_barrier_that_sweeps_never_cross(searched, recompiled):
    recompiled.setattr(rivals, "LEAST_NODES", 2)
    prior = SpanningTreePartition(nx.cycle_graph(6), slots=6)
    space = replace(space_of(prior), shift_share=np.float64(0.0))
    top = np.int32([[0, 0, 0, 3, 3, 3]])

    def once(space, carry, index):
        (forests, scores, known), keys = carry, jax.random.split(jax.random.key(index))
        forests, scores = sweep(keys[0], forests, scores, space, jnp.ones(1), 1)
        is_search, forest = searched & (index < 200), jax.tree.map(itemgetter(0), forests)

        def jump(carry):
            *held, pair, turn = carry
            task = Task(is_search, pair, is_search)
            *held, done = temper_patches(jax.random.fold_in(keys[1], turn), *held, space, task)
            return *held, done.next_pair, turn + 1

        start = forest, scores, known, jnp.int64(0), 0
        forest, *rest = jax.lax.while_loop(lambda c: (c[4] == 0) | (c[3] < c[2].count), jump, start)
        return (jax.tree.map(itemgetter(None), forest), *rest[:2]), forest.top

    def path(space, start):
        return jax.lax.scan(partial(once, space), start, jnp.arange(30_000))[1][200:]

    forests = Forest(top, top, np.zeros((1, 6)), np.array([2]))
    tops = compiled(path)(space, (forests, first_scores(Triples(), 6), no_rivals(6)))
    apart = np.mean(tops[:, 0] != tops[:, 1])
    assert apart == pytest.approx(searched / (1 + 2 * np.e), abs=0.02)
