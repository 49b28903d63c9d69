"""Every partition kernel against enumeration, through one harness."""

import itertools
import subprocess
import sys
from collections import Counter
from functools import cache, partial
from pathlib import Path

import blackjax
import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import oracles
import pytest
from oracles import frequencies, make_graph, total_variation
from scipy import stats

from stcluster import kernels
from stcluster.distributions import SpanningTreePartition
from stcluster.kernels import birth_death, boundary, trees
from stcluster.samplers.keys import iteration_keys
from stcluster.util.compilation import compiled

VALUES = np.array([0.0, 0.4, 1.0, 1.5, 2.2, 2.0])
GRAPH = make_graph()
PRIOR = SpanningTreePartition(GRAPH)


def loglikelihood(labels):
    """Unit normal noise around a N(0, 2²) mean for each cluster."""
    size = jnp.zeros(6).at[labels].add(1.0)
    total = jnp.zeros(6).at[labels].add(VALUES)
    return (2 * total**2 / (1 + 4 * size) - 0.5 * jnp.log1p(4 * size)).sum()


def flat(labels):
    return 0.0


@cache
def exact(least=1, most=6):
    def marginal(members):
        return stats.multivariate_normal(cov=np.eye(len(members)) + 4).logpdf(VALUES[members])

    return oracles.partition_posterior(
        oracles.partition_prior(GRAPH, least=least, most=most), marginal
    )


def run(modules, prior=PRIOR, target=loglikelihood, start=(0, 0, 0, 1, 1, 2), steps=2000, **kw):
    algorithms = [m.as_top_level_api(target, prior.graph, prior.log_prior) for m in modules]
    algorithms.append(
        kernels.tree_resampling.as_top_level_api(target, prior.graph, prior.log_prior, **kw)
    )

    def step(state, key):
        for algorithm, each in zip(algorithms, jax.random.split(key, len(algorithms)), strict=True):
            state, _ = algorithm.step(each, state)
        return state, state.position

    def chain(key):
        first = algorithms[0].init(np.array(start))
        return jax.lax.scan(step, first, jax.random.split(key, steps + steps // 10))[1][-steps:]

    # Under vmap the mixture would compute every move in order to choose one.
    chains = (
        partial(jax.lax.map, chain) if kernels.partition_mixture in modules else jax.vmap(chain)
    )
    # The sampler's own keys, which compile and run faster than JAX's.
    with jax.enable_x64(True):
        return frequencies(compiled(lambda keys: chains(keys))(iteration_keys(1, range(256))))


def with_three_clusters(module):
    three = SpanningTreePartition(GRAPH, min_clusters=3, max_clusters=3)
    return total_variation(run([module], three, steps=4000), exact(3, 3))


@pytest.mark.parametrize("module", [kernels.edge_flip, kernels.birth_death])
def test_kernels_that_change_the_count_match_enumeration(module):
    assert total_variation(run([module], steps=4000), exact()) < 0.02


@pytest.mark.parametrize("module", [kernels.boundary, kernels.merge_split, kernels.birth_death])
def test_kernels_that_keep_the_count_match_enumeration(module):
    assert with_three_clusters(module) < 0.02


@pytest.mark.thorough
def test_mixture_matches_the_prior():
    drawn = run([kernels.partition_mixture], target=flat, steps=200)
    assert total_variation(drawn, oracles.partition_prior(GRAPH)) < 0.02


@pytest.mark.slow
def test_mixture_matches_a_bounded_prior_on_a_map_with_an_island_and_two_components():
    graph = make_graph([(0, 1), (1, 2), (0, 2), (2, 3), (0, 3), (4, 5)], 7)
    prior = SpanningTreePartition(graph, -0.2, max_clusters=5)
    drawn = run([kernels.partition_mixture], prior, flat, (0, 0, 0, 0, 1, 1, 2), steps=100)
    assert total_variation(drawn, oracles.partition_prior(graph, -0.2, most=5)) < 0.02


@pytest.mark.slow
def test_slots_that_differ_in_likelihood_are_sampled_correctly():
    graph, means = make_graph([(0, 1), (1, 2), (0, 2)], 4), np.array([0.0, 1.0, 2.5])
    prior, of_partition = (
        SpanningTreePartition(graph, max_clusters=3),
        oracles.partition_prior(graph, most=3),
    )

    def target(labels):
        return -0.5 * ((VALUES[:4] - jnp.asarray(means)[labels]) ** 2).sum()

    # Two and three clusters can each be given three slots in six ways.
    expected = oracles.normalized(
        {
            labels: of_partition.get(oracles.canonical(labels), 0)
            * np.exp(target(np.array(labels)))
            for labels in itertools.product(range(3), repeat=4)
        }
    )
    algorithm = kernels.partition_mixture.as_top_level_api(target, prior.graph, prior.log_prior)
    _, (states, _) = blackjax.util.run_inference_algorithm(
        jax.random.key(0), algorithm, 30_000, initial_position=jnp.array([0, 0, 0, 1])
    )
    drawn = oracles.normalized(Counter(map(tuple, states.position.tolist())))
    assert total_variation(drawn, expected) < 0.02


@pytest.mark.slow
def test_the_harness_catches_a_birth_without_its_hastings_term(monkeypatch):
    monkeypatch.setattr(birth_death, "birth_log_hastings", lambda *counts: 0.0)
    assert total_variation(run([birth_death], steps=4000), exact()) > 0.05


@pytest.mark.slow
def test_the_harness_catches_a_boundary_move_without_its_hastings_term(monkeypatch):
    monkeypatch.setattr(boundary, "regraft_log_hastings", lambda *masks: 0.0)
    assert with_three_clusters(boundary) > 0.03


@pytest.mark.slow
def test_the_papers_tree_move_is_close_to_exact():
    drawn = run([kernels.edge_flip], target=flat, tree="mst")
    assert total_variation(drawn, oracles.partition_prior(GRAPH)) < 0.05


def forest_frequencies(tree, labels):
    algorithm = kernels.tree_resampling.as_top_level_api(flat, PRIOR.graph, PRIOR.log_prior, tree)
    keys = jax.random.split(jax.random.key(0), 100_000)
    parents = compiled(jax.vmap(algorithm.step, (0, None)))(keys, algorithm.init(labels))[0].parent
    mass = Counter()
    for parent, count in zip(*np.unique(parents, axis=0, return_counts=True), strict=True):
        mass[frozenset(frozenset(e) for e in enumerate(parent.tolist()) if e[0] != e[1])] += count
    return oracles.normalized(mass)


@pytest.mark.parametrize("labels", [(0, 0, 0, 0, 0, 0), (0, 0, 1, 1, 1, 2)])
@pytest.mark.thorough
def test_uniform_resampling_is_uniform_on_the_forests_that_fit(labels):
    fitting = [
        frozenset(map(frozenset, forest))
        for forest in oracles.spanning_forests(GRAPH)
        if sum(labels[a] != labels[b] for a, b in forest) == max(labels)
    ]
    uniform = dict.fromkeys(fitting, 1 / len(fitting))
    assert total_variation(forest_frequencies("uniform", labels), uniform) < 0.013
    assert set(forest_frequencies("mst", labels)) == set(fitting)


def test_boruvka_finds_networkxs_minimum_spanning_forest():
    graph = nx.gnm_random_graph(60, 90, seed=3)
    arrays = kernels.make_graph(list(graph.edges), 60)
    weights = np.random.default_rng(0).random(len(arrays.source))
    for a, b, weight in zip(arrays.source.tolist(), arrays.target.tolist(), weights, strict=True):
        if a < b:
            graph[a][b]["weight"] = weight
    roots = trees.random_roots(jax.random.key(0), arrays)
    parent = trees.minimum_spanning_forest(arrays, jnp.asarray(weights), roots).tolist()
    found = {frozenset(edge) for edge in enumerate(parent) if edge[0] != edge[1]}
    assert found == set(map(frozenset, nx.minimum_spanning_tree(graph).edges))


@pytest.mark.thorough
def test_vectorised_chains_trace_once_and_leak_no_tracer():
    algorithm = kernels.partition_mixture.as_top_level_api(
        loglikelihood, PRIOR.graph, PRIOR.log_prior
    )
    step, keys = jax.jit(jax.vmap(algorithm.step)), jax.random.split(jax.random.key(0), 8)
    with jax.checking_leaks():
        states = jax.vmap(algorithm.init)(jnp.zeros((8, 6), int), keys)
        for _ in range(3):
            states, _ = step(keys, states)
    assert step._cache_size() == 1
    assert {oracles.canonical(row) for row in states.position} <= set(exact())
    np.testing.assert_allclose(states.loglikelihood, jax.vmap(loglikelihood)(states.position), 1e-5)


@pytest.mark.parametrize(
    ("labels", "message"),
    [([0, 1, 1, 1, 1, 0], "3 connected pieces"), ([0, 0], "one label for each")],
)
def test_a_bad_start_is_refused(labels, message):
    with pytest.raises(ValueError, match=message):
        kernels.edge_flip.init(labels, flat, PRIOR.graph)


def test_edges_must_be_positions():
    with pytest.raises(ValueError, match="Number the nodes from 0"):
        kernels.make_graph([(1, 2), (2, 3)], 3)


def test_kernels_import_nothing_else_of_the_package():
    for path in Path(kernels.__file__).parent.glob("*.py"):
        imports = [line for line in path.read_text().splitlines() if "import " in line[:60]]
        assert not [line for line in imports if "from .." in line or "from stcluster" in line]


def test_importing_changes_no_jax_setting():
    code = (
        "import jax; before = dict(jax.config.values); import stcluster; "
        "assert all(jax.config.values[k] == v for k, v in before.items())"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
