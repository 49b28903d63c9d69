"""Step changes against dense algebra and enumeration, on a map with an island."""

import itertools

import jax
import networkx as nx
import numpy as np
import numpyro.distributions as dist
import pytest
from gaussian_cases import leroux, pinned, prior_as_fit
from numpyro.infer.util import log_density
from oracles import make_graph, panel_of
from scipy import special, stats

import stcluster as stc
from stcluster.distributions.markov import MarkovLabels
from stcluster.fits import group
from stcluster.samplers import tempering

pytestmark = pytest.mark.filterwarnings(
    "ignore::stcluster.SamplingWarning", "ignore:The graph has . connected"
)


def chain_of(classes, penalty):
    """The paper's probabilities of a first class, and of each move."""
    z = np.arange(1, classes + 1)
    pull = np.exp(-penalty * (z - (classes + 1) / 2) ** 2)
    moves = pull * np.exp(-penalty * np.subtract.outer(z, z) ** 2)
    return pull / pull.sum(), moves / moves.sum(axis=1, keepdims=True)


def label_log_prior(labels, classes, penalty):
    first, moves = chain_of(classes, penalty)
    return np.log(first[labels[:, 0]]).sum() + np.log(moves[labels[:, :-1], labels[:, 1:]]).sum()


def field_covariance(graph, periods):
    steps = np.eye(periods) - 0.6 * np.eye(periods, k=-1)
    in_space = 0.1 * np.linalg.inv(leroux(nx.laplacian_matrix(graph).toarray(), 0.5))
    return np.kron(in_space, np.linalg.inv(steps.T @ steps))


def localised(y, graph, **settings):
    fixed = {"rho_space": 0.5, "rho_time": 0.6}
    return stc.models.car("y ~ 1", panel_of(y=y), graph, form="localised", **fixed | settings)


@pytest.mark.usefixtures("double_precision")
def test_the_density_is_that_of_dense_algebra():
    rng, graph = np.random.default_rng(0), make_graph([(0, 1), (1, 2), (3, 4)], 6)
    y, labels = rng.poisson(3, (6, 3)), rng.integers(4, size=(6, 3))
    priors = {
        "intercept": dist.Normal(),
        "tau2_space": dist.Exponential(),
        "step": dist.Exponential(),
    }
    values = {"intercept": 0.7, "tau2_space": 0.1, "step": np.array([0.2, 0.4, 0.3])}
    values |= {"step_penalty": 1.5, "label": labels, "field": (field := rng.normal(size=(6, 3)))}
    link = 0.7 + field - field.mean() + np.array([-0.4, -0.2, 0.2, 0.5])[labels]
    total = stats.poisson.logpmf(y, np.exp(link)).sum() + label_log_prior(labels, 4, 1.5)
    total += stats.multivariate_normal.logpdf(field.ravel(), cov=field_covariance(graph, 3))
    total += stats.norm.logpdf(0.7) - 0.1 - 0.9 - np.log(9)
    model = localised(y, graph, family="poisson", classes=4, priors=priors)
    assert float(jax.jit(lambda v: log_density(model, (), {}, v)[0])(values)) == pytest.approx(
        total
    )


@pytest.mark.usefixtures("double_precision")
def test_a_chain_is_summed_out_and_drawn_as_by_enumeration():
    fits = np.random.default_rng(0).normal(0, 2, (3, 3, 1))
    paths = np.array(list(itertools.product(range(3), repeat=3)))
    scores = [label_log_prior(path[None], 3, 0.4) + fits[range(3), path].sum() for path in paths]
    chain = MarkovLabels(*(jax.numpy.log(part) for part in chain_of(3, 0.4)), (1, 3))
    assert float(chain.filtered(fits)[0]) == pytest.approx(special.logsumexp(scores))
    drawn = chain.sample_given(jax.random.key(0), np.repeat(fits, 40_000, axis=2))
    shares = np.bincount(np.asarray(drawn) @ [9, 3, 1], minlength=27) / 40_000
    assert np.abs(shares - special.softmax(scores)).sum() / 2 < 0.015


Y = np.array([[-0.5, -0.3], [0.1, 0.9], [0.8, np.nan]])


def exact_labels(graph):
    seen, centring = ~np.isnan(Y.ravel()), np.eye(6) - 1 / 6
    covariance = 1 + centring @ field_covariance(graph, 2) @ centring + 0.09 * np.eye(6)
    law, shares = (
        stats.multivariate_normal(cov=covariance[seen][:, seen]),
        np.arange(0.5, 200) / 200,
    )
    scores = []
    for labels in map(np.array, itertools.product(range(2), repeat=6)):
        means = np.outer(stats.halfnorm.ppf(shares), labels - 0.5)
        prior = [label_log_prior(labels.reshape(3, 2), 2, each) for each in 0.5 + 2 * shares]
        scores.append(
            sum(map(special.logsumexp, (prior, law.logpdf((Y.ravel() - means)[:, seen]))))
        )
    return special.softmax(scores)


@pytest.mark.parametrize(
    "way",
    [
        pytest.param("plain", marks=pytest.mark.thorough),
        pytest.param("tempered", marks=pytest.mark.slow),
        pytest.param("broken", marks=pytest.mark.slow),
    ],
)
def test_the_labels_match_enumeration(way, recompiled):
    if way == "tempered":
        recompiled.setattr(tempering, "_agree", lambda *shares: np.False_)
    if way == "broken":
        right = MarkovLabels.filtered
        recompiled.setattr(MarkovLabels, "filtered", lambda *a: (0.5 * right(*a)[0], right(*a)[1]))
    priors = {"intercept": dist.Normal(), "tau2_space": pinned(0.1), "step": dist.HalfNormal(1.0)}
    priors |= {"tau2_interaction": pinned(0.09), "step_penalty": dist.Uniform(0.5, 2.5)}
    model = localised(Y, graph := make_graph([(0, 1)], 3), classes=2, priors=priors)
    fit = stc.sample(model, chains=2, warmup=500, draws=30_000, seed=0, progress=False)
    assert way != "tempered" or (group(fit, "sample_stats").rungs > 1).all()
    codes = (
        group(fit, "posterior").label.values.reshape(-1, 6).astype(int) @ 2 ** np.arange(6)[::-1]
    )
    distance = np.abs(np.bincount(codes, minlength=64) / len(codes) - exact_labels(graph)).sum() / 2
    print(f"{way}: total variation {distance:.3f}")
    assert distance > 0.03 if way == "broken" else distance < 0.02


def test_classes_go_on_by_their_chain():
    panel = panel_of(y=np.random.default_rng(0).normal(size=(3, 3)))
    priors = {"tau2_space": pinned(1e-8), "step": pinned(1.0), "step_penalty": pinned(0.5)}
    model = localised(panel.y.values[:, :2], nx.path_graph(3), priors=priors)
    fit = prior_as_fit(model, 3000)
    means = group(stc.predict(fit, model, panel, seed=0), "predictions").y_mean
    labels = (means - group(fit, "posterior").intercept + 1).round().astype(int).values[0]
    np.testing.assert_array_equal(labels[..., :2], group(fit, "posterior").label[0])
    counts = np.bincount((3 * labels[..., 1] + labels[..., 2]).ravel()).reshape(3, 3)
    np.testing.assert_allclose(counts / counts.sum(1)[:, None], chain_of(3, 0.5)[1], atol=0.04)


def test_classes_are_a_number():
    with pytest.raises(ValueError, match="from 2 to 7"):
        localised(Y, nx.path_graph(3), classes=["rising"])
