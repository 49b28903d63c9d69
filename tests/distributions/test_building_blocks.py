"""Each Gaussian building block against a dense normal, constants included."""

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest
from numpyro.distributions import biject_to
from oracles import make_graph
from scipy import linalg, stats

from stcluster import distributions as blocks

pytestmark = pytest.mark.usefixtures("double_precision")

GRAPHS = {
    "path": nx.path_graph(5),
    "cycle": nx.cycle_graph(5),
    "parts": make_graph([(0, 2), (2, 4), (0, 4), (4, 6), (1, 5)], 7),
}
T = 8
LAGS = np.abs(np.subtract.outer(np.arange(T), np.arange(T)))


def structure(graph):
    return nx.laplacian_matrix(graph).toarray().astype(float)


def icar(graph):
    return np.linalg.pinv(structure(graph)) + np.diag([1.0 * (d == 0) for _, d in graph.degree])


def leroux(graph, rho):
    if rho == 1:
        return icar(graph)
    return np.linalg.inv(rho * structure(graph) + (1 - rho) * np.eye(len(graph)))


def summing_to_zero(covariance):
    return covariance - np.outer(covariance.sum(0), covariance.sum(0)) / covariance.sum()


def scaled_icar(graph):
    covariance = icar(graph)
    for members in map(list, nx.connected_components(graph)):
        covariance[np.ix_(members, members)] /= stats.gmean(np.diag(covariance)[members])
    return covariance


def leroux_ar1(graph, rho_space, rho_time):
    null = linalg.null_space(structure(graph))
    in_space = leroux(graph, rho_space)
    if rho_space == 1:
        in_space = np.linalg.inv(structure(graph) + null @ null.T)
    carry = np.tril(rho_time ** LAGS[:3, :3])
    return np.kron(in_space, carry @ carry.T)


def walk(order):
    differences = np.diff(np.eye(T), order, axis=0)
    return np.linalg.pinv(differences.T @ differences)


def seasonal(period, scale, pattern_scale):
    sums = np.array([np.roll(1.0 * (np.arange(T) < period), k) for k in range(T - period + 1)])
    null = linalg.null_space(sums)
    return (
        scale**2 * np.linalg.pinv(sums.T @ sums)
        + pattern_scale**2 * T / (period - 1) * null @ null.T
    )


TREND = stats.zscore(np.arange(T))
CASES = {
    "ar1": (lambda s: blocks.AR1(s, -0.6, T), lambda s: s**2 * (-0.6) ** LAGS),
    "rw1": (lambda s: blocks.RW1(s, T), lambda s: s**2 * walk(1)),
    "rw2": (
        lambda s: blocks.RW2(s, T, 1.5),
        lambda s: s**2 * walk(2) + 2.25 * np.outer(TREND, TREND),
    ),
    "seasonal": (lambda s: blocks.Seasonal(s, T, 3, 0.8), lambda s: seasonal(3, s, 0.8)),
}
TEMPORAL = list(CASES)
for name, g in GRAPHS.items():
    for rho in (0, 0.7, 1):
        CASES[f"leroux {rho} {name}"] = (
            lambda s, g=g, rho=rho: blocks.Leroux(g, rho, s),
            lambda s, g=g, rho=rho: s * leroux(g, rho),
        )
PARTS = GRAPHS["parts"]
CASES |= {
    "zero-sum leroux": (
        lambda s: blocks.Leroux(PARTS, 0.7, s, zero_sum=True),
        lambda s: s * summing_to_zero(leroux(PARTS, 0.7)),
    ),
    "icar": (lambda s: blocks.ICAR(PARTS, s), lambda s: s * icar(PARTS)),
    "bym": (lambda s: blocks.BYM(PARTS, s, 0.3), lambda s: s * icar(PARTS) + 0.3 * np.eye(7)),
    "bym2": (
        lambda s: blocks.BYM2(PARTS, 0.6, s),
        lambda s: s * (0.6 * scaled_icar(PARTS) + 0.4 * np.eye(7)),
    ),
}
for rhos in [(0.7, 0.5), (1, 1), (0, 0)]:
    CASES[f"leroux ar1 {rhos}"] = (
        lambda s, rhos=rhos: blocks.LerouxAR1(PARTS, *rhos, s, 3),
        lambda s, rhos=rhos: s * leroux_ar1(PARTS, *rhos),
    )


@pytest.mark.parametrize("case", CASES)
def test_density_draws_and_support(case):
    make, covariance_of = CASES[case]
    scales = np.array([0.5, 1.7])

    @jax.jit
    def run(block):
        draws = block.sample(jax.random.key(0), (40_000,))
        bijection = biject_to(block.support)
        free = bijection.inv(draws[:5])
        return draws, block.log_prob(draws[:5]), block.support(draws).all(), free, bijection(free)

    draws, log_probs, supported, free, back = map(np.asarray, run(make(scales)))
    assert supported
    np.testing.assert_allclose(back, draws[:5], atol=1e-10)
    for index, scale in enumerate(scales):
        covariance, flat = covariance_of(scale), draws[:, index].reshape(len(draws), -1)
        dense = stats.multivariate_normal(cov=covariance, allow_singular=True)
        np.testing.assert_allclose(log_probs[:, index], dense.logpdf(flat[:5]), atol=1e-9)
        spread = np.sqrt(np.outer(np.diag(covariance), np.diag(covariance)))
        assert np.abs((flat.T @ flat / len(flat) - covariance) / spread).max() < 0.03
        # NUTS gets one coordinate for each dimension, through a map that keeps lengths.
        assert free[0, index].size == np.linalg.matrix_rank(covariance, tol=1e-9)
        assert np.linalg.norm(free[0, index]) == pytest.approx(np.linalg.norm(flat[0]))


@pytest.mark.parametrize("case", TEMPORAL)
def test_precision_matrices_invert_the_covariances(case):
    make, covariance_of = CASES[case]
    expected = np.linalg.pinv(covariance_of(0.5), rcond=1e-10)
    np.testing.assert_allclose(make(0.5).precision_matrix, expected, atol=1e-8)


def test_a_field_is_joined_to_the_graph_by_id():
    value = jnp.array([0.3, -1.0, 2.0])
    by_id = blocks.Leroux(nx.Graph([("c", "a"), ("a", "b")]), 0.9, regions=["a", "b", "c"])
    assert by_id.log_prob(value) == blocks.Leroux(nx.star_graph(2), 0.9).log_prob(value)
    with pytest.raises(ValueError, match="do not match"):
        blocks.Leroux(nx.Graph([("c", "a"), ("a", "b")]), 0.9, regions=["a", "b"])
