import itertools
from math import perm

import jax
import numpy as np
import oracles
import pytest
from oracles import make_graph

from stcluster.distributions import SpanningTreePartition

CASES = {
    "connected": (make_graph(), {}),
    "bounded": (make_graph(), {"min_clusters": 2, "max_clusters": 4}),
    "island and components": (make_graph([(0, 1), (1, 2), (0, 2), (3, 4)]), {}),
    "no edges": (make_graph([], 3), {}),
}


def enumerated(graph, bounds):
    least, most = bounds.get("min_clusters", 1), bounds.get("max_clusters", np.inf)
    return oracles.partition_prior(graph, -0.4, least, most)


@pytest.mark.parametrize("case", CASES)
def test_density_and_draws_match_enumeration(case):
    graph, bounds = CASES[case]
    prior, exact = SpanningTreePartition(graph, -0.4, **bounds), enumerated(graph, bounds)
    labellings = np.array([perm(prior.slots, max(partition) + 1) for partition in exact])
    found = np.exp(prior.log_prob(np.array(list(exact)))) * labellings
    np.testing.assert_allclose(found, list(exact.values()), rtol=1e-4)
    drawn = oracles.frequencies(prior.sample(jax.random.key(0), (100_000,)))
    assert oracles.total_variation(drawn, exact) < 0.02


def test_the_density_sums_to_one_and_is_zero_for_a_cluster_in_pieces():
    prior = SpanningTreePartition(make_graph(), max_clusters=3)
    every = np.array(list(itertools.product(range(3), repeat=6)))
    assert np.exp(prior.log_prob(every)).sum() == pytest.approx(1, abs=1e-4)
    assert prior.log_prob(np.array([0, 1, 1, 1, 1, 0])) == -np.inf


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"log_penalty": 50.0}, "zero or negative"),
        ({"max_clusters": 2}, "3 separate components"),
        ({"min_clusters": 7}, "at most 6"),
        ({"max_clusters": 3.5}, "whole number"),
        ({"slots": 4}, "slots=4"),
        ({"tree": "wilson"}, "'uniform'"),
    ],
)
def test_bad_settings_are_explained(keywords, message):
    with pytest.raises(ValueError, match=message):
        SpanningTreePartition(CASES["island and components"][0], **keywords)
