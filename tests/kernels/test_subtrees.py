"""The cheap moves, tempering, jumps and the exchange of blocks, against enumeration."""

from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import oracles
import pytest
from oracles import frequencies, make_graph, total_variation
from scipy import stats

from stcluster.distributions import SpanningTreePartition
from stcluster.kernels import tempering
from stcluster.kernels.subtrees import exchange, forests, moves, patches, rivals, tree_counts
from stcluster.kernels.subtrees.hybrid import sweep
from stcluster.kernels.subtrees.patches import Task, temper_patches
from stcluster.samplers.keys import chain_keys
from stcluster.samplers.partition.exploring import first_scores, space_of
from stcluster.samplers.partition.replicas import explore, first_replicas
from stcluster.samplers.partition.starts import scattered_labels
from stcluster.util.compilation import compiled

pytestmark = pytest.mark.usefixtures("double_precision")

VALUES = np.array([0.0, 0.4, 1.0, 1.5, 2.2, 2.0])
CONNECTED = make_graph()
IN_PIECES = make_graph([(0, 1), (1, 2), (0, 2), (3, 4)])  # with an island
BETAS = np.array([1.0, 0.5, 0.2, 0.05])
STEPS = 200_000


class Means(NamedTuple):
    """Values with a variance of 0.25 about their cluster's mean, which is standard normal."""

    statistics: np.ndarray = np.stack([VALUES**0, VALUES], axis=1)[:, None]

    def scorer(self, m):
        def score(total):
            precision = 1 + 4 * total[0, 0]
            return 8 * total[0, 1] * total[0, 1] / precision - 0.5 * m.log(precision)

        return score


def exact(graph, least=1, most=6):
    def log_marginal(members):
        return stats.multivariate_normal(cov=1 + 0.25 * np.eye(len(members))).logpdf(
            VALUES[members]
        )

    prior = oracles.partition_prior(graph, least=least, most=most)
    return oracles.partition_posterior(prior, log_marginal)


def sweeps(key, state, space):
    rows, scores = sweep(key, *state[:2], space, state.ladder.betas, 1)
    return state._replace(position=rows, shared=scores)


def windows(key, state, space):
    first_key, anchor_key, key = jax.random.split(key, 3)
    at = space, state.ladder.betas, 1
    drawn = sweep(first_key, *state[:2], *at, moves=0)
    # Two anchors or three. With pairs alone, a fixed count leaves a partition out of reach.
    centre, last = jax.random.randint(anchor_key, (2,), np.array([0, 1]), np.array([6, 3]))
    anchors = space.nearest[centre][jnp.minimum(np.arange(3), last)]
    rows, scores = sweep(key, *drawn, *at, jnp.isin(np.arange(6), anchors), True, 2)
    return state._replace(position=rows, shared=scores)


def in_first_row(key, state, space, move):
    """``move`` takes and gives a forest with new trees, the scores and the rivals."""
    first_key, key = jax.random.split(key)
    rows, scores = sweep(first_key, state.position, state.shared[0], space, BETAS, 1, moves=0)
    forest, *shared = move(key, jax.tree.map(itemgetter(0), rows), scores, state.shared[1])[:3]
    rows = jax.tree.map(lambda rows, row: rows.at[0].set(row), rows, forest)
    return state._replace(position=rows, shared=tuple(shared))


def searches(key, state, space):
    return in_first_row(
        key, state, space, partial(temper_patches, space=space, task=Task(2, 0, True))
    )


def in_patches(key, state, space):
    task = Task(2, 0, False)
    return in_first_row(key, state, space, partial(temper_patches, space=space, task=task))


def jumps(key, state, space):
    """Nothing but a scan of the rivals, whose odds are out of date."""

    def scan(key, forest, scores, known):
        def once(carry):
            *held, pair = carry
            task = Task(0, pair, False)
            *held, done = temper_patches(jax.random.fold_in(key, pair), *held, space, task)
            return *held, done.next_pair

        stale = known._replace(log_odds=3.0 * jnp.cos(np.arange(len(known.tries))))
        start = forest, scores, stale, jnp.int64(0)
        return jax.lax.while_loop(lambda carry: carry[3] < known.count, once, start)

    return in_first_row(key, state, space, scan)


@pytest.fixture(autouse=True)
def small_patches_and_subtrees(monkeypatch):
    """Or each would be the whole map."""
    monkeypatch.setattr(patches, "SIZES", (1, 3))
    monkeypatch.setattr(patches, "STEPS", (1, 3))
    monkeypatch.setattr(patches, "MOVES_PER_NODE", 4)
    monkeypatch.setattr(rivals, "LEAST_NODES", 1)
    monkeypatch.setattr(moves, "SMALL_SUBTREE", 1.5)


def tempered(key, state, space):
    return tempering.as_top_level_api(partial(explore, space), BETAS).step(key, state)[0]


def path(step, graph=CONNECTED, least=1, most=6, steps=STEPS, shifts=0.05, tree="uniform"):
    prior = SpanningTreePartition(graph, min_clusters=least, max_clusters=most, slots=6, tree=tree)
    space = replace(space_of(prior), shift_share=np.float64(shifts))
    labels = scattered_labels(prior, 0, 4, np.random.default_rng(0))
    scores = first_scores(Means(), 6)
    rows = first_replicas(space, jnp.asarray(labels), scores).tempered.kernel.position
    shared = (scores, rivals.no_rivals(6)) if step in (searches, in_patches, jumps) else scores
    start = tempering.init(jax.tree.map(lambda rows: rows[:4], rows), explore, BETAS, shared)
    start = start._replace(ladder=tempering.new_ladder(BETAS, 4, 6))

    def run(step, steps, key, start, space):
        def once(state, index):
            state = step(jax.random.fold_in(key, index), state, space)
            return state, state.position.top[0]

        return jax.lax.scan(once, start, jnp.arange(steps))

    if step is jumps:
        start = compiled(partial(run, searches, 300))(chain_keys(0, 1)[1], start, space)[0]
    return np.asarray(compiled(partial(run, step, steps))(chain_keys(0, 0)[1], start, space)[1])


def error(step, graph=CONNECTED, least=1, most=6, **settings):
    steps = STEPS * (3 if step is windows else 1)  # a window changes less
    drawn = frequencies(path(step, graph, least, most, steps, **settings))
    distance = total_variation(drawn, exact(graph, least, most))
    print(f"{step.__name__}: total variation {distance:.4f}")
    return distance


@pytest.mark.parametrize("step", [sweeps, windows, tempered, in_patches, jumps])
def test_each_step_matches_enumeration(step):
    assert error(step) < 0.012


@pytest.mark.parametrize(
    "setting", [(CONNECTED, 3, 3), (CONNECTED, 2, 4), (IN_PIECES, 1, 6)], ids=["3", "2-4", "pieces"]
)
@pytest.mark.parametrize(
    "step",
    [
        pytest.param(windows, marks=pytest.mark.slow),
        pytest.param(in_patches, marks=pytest.mark.slow),
        pytest.param(jumps, marks=pytest.mark.slow),
        tempered,
    ],
)
def test_bounds_and_separate_pieces(step, setting):
    assert error(step, *setting) < 0.012


@pytest.mark.thorough
@pytest.mark.parametrize("step", [windows, in_patches])
def test_a_proposal_is_reversible(step):
    """The correction by the true density needs this, which is more than invariance."""
    tops = path(step, steps=3 * STEPS, shifts=0.4)
    states = (tops == tops[:, [2]]) @ 2 ** np.arange(6)  # the cluster of the central node
    flows = np.zeros((64, 64))
    np.add.at(flows, (states[:-1], states[1:]), 1)
    both = np.triu(flows + flows.T, 1)
    squares = (flows - flows.T)[both > 20] ** 2 / both[both > 20]
    assert len(squares) > 30 and stats.chi2.sf(squares.sum(), len(squares)) > 0.001


def test_the_papers_tree_move_is_close():
    assert error(sweeps, tree="mst") < 0.03


@pytest.mark.parametrize(
    "step",
    [tempered, *(pytest.param(s, marks=pytest.mark.thorough) for s in (in_patches, searches))],
)
def test_the_pure_jax_form_takes_the_same_steps(step, monkeypatch):
    native = path(step, steps=300)
    monkeypatch.setenv("STCLUSTER_PURE_JAX", "1")
    np.testing.assert_array_equal(path(step, steps=300), native)
    assert len(frequencies(native)) > 15


def without_scores(find):
    return lambda self, pair, betas, *rest: find(self, pair, (betas[0], betas[0]), *rest)


def without_screen(jump):
    return lambda self, forest, pair, side, _: jump(self, forest, pair, side, 0.0)


FAULTS = {
    "Hastings": (sweeps, moves, "BIRTH_LOG_HASTINGS", 0.0),
    "anchors": (windows, moves.Mover, "_keeps_anchors", lambda self, node, _: node >= 0),
    "work": (in_patches, forests.Window, "total", lambda *_: 0.0),
    "trees": (jumps, tree_counts.TreeCounter, "_pivot", lambda self, i, *_: 0 * i + 1.0),
    "screen": (jumps, rivals.Jumps, "_jump", without_screen(rivals.Jumps._jump)),
    "swap": (tempered, tempering, "swap_log_ratios", lambda betas, _: 0 * betas[1:]),
    "block": (tempered, exchange._Blocks, "find", without_scores(exchange._Blocks.find)),
}


@pytest.mark.slow
@pytest.mark.parametrize("fault", FAULTS)
def test_a_dropped_term_is_noticed(fault, recompiled):
    step, *patch = FAULTS[fault]
    recompiled.setattr(*patch)
    assert error(step) > 0.03


def test_the_first_two_chains_start_at_the_ends_of_the_prior():
    graph = nx.convert_node_labels_to_integers(nx.grid_2d_graph(5, 6))
    for bounds, wanted in [({}, [1, 30]), ({"min_clusters": 3, "max_clusters": 8}, [3, 8])]:
        prior, rng = SpanningTreePartition(graph, **bounds), np.random.default_rng(0)
        starts = [scattered_labels(prior, chain, 4, rng) for chain in range(2)]
        assert [len(set(labels[0])) for labels in starts] == wanted
        for labels in np.vstack(starts):
            parts = (graph.subgraph(np.flatnonzero(labels == c).tolist()) for c in set(labels))
            assert all(map(nx.is_connected, parts))
