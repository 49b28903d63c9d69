"""Clusters by shape, against dense algebra and enumeration."""

from functools import cache

import jax
import networkx as nx
import numpy as np
import numpyro.distributions as dist
import oracles
import pytest
from numpyro.infer.util import log_density
from oracles import frequencies, make_graph, panel_of, total_variation
from scipy import special, stats

import stcluster as stc
from stcluster.zoo.spanning_tree.levels import LevelledModel

pytestmark = pytest.mark.filterwarnings("ignore::stcluster.SamplingWarning")

GRAPH = make_graph()
X = np.random.default_rng(0).normal(0, 0.5, (6, 4)) + np.arange(6)[:, None]
SERIES = np.array(
    [
        [0.1, 0.3, 1.2, 1.6],
        [3.4, 3.2, 3.9, 4.5],
        [-1.1, -0.9, -1.0, np.nan],
        [1.8, 1.2, 0.6, 0.5],
        [np.nan] * 4,
        [3.0, np.nan, 2.4, 1.6],
    ]
)
COUNTS = np.array([[0, 0, 1], [0, 0, 0], [1, 3, 9], [2, 7, 0], [9, 4, 2], [1, 0, np.nan]])
LEVEL_MEAN, LEVEL_SD = 0.5, 1.5


def gaussian_model():
    priors = {
        "intercept": dist.Normal(LEVEL_MEAN, LEVEL_SD),
        "beta": dist.Normal(0.0, 0.5),
        "sigma": dist.LogNormal(np.log(0.4), 0.4),
        "rw1_sd": dist.LogNormal(np.log(0.4), 0.5),
    }
    panel = panel_of(y=SERIES, x=X)
    return stc.models.spanning_tree(
        "y ~ x", panel, GRAPH, latent="rw1", priors=priors, region_levels=True
    )


def gaussian_marginal(members):
    steps, size = np.diff(np.eye(4), axis=0), len(members)
    design = X[members]
    x, y = (design - design.mean(axis=1, keepdims=True)).ravel(), SERIES[members].ravel()
    seen, terms = ~np.isnan(y), []
    fixed = LEVEL_SD**2 * np.kron(np.eye(size), np.ones((4, 4))) + 0.25 * np.outer(x, x)
    for walk_sd, walk_weight in zip(*oracles.lognormal_grid(0.4, 0.5, 15), strict=True):
        curve = fixed + np.tile(walk_sd**2 * np.linalg.pinv(steps.T @ steps), (size, size))
        variances, axes = np.linalg.eigh(curve[np.ix_(seen, seen)])
        sigma, weight = oracles.lognormal_grid(0.4, 0.4)
        scale = np.sqrt(variances + sigma[:, None] ** 2)
        fit = stats.norm.logpdf((y[seen] - LEVEL_MEAN) @ axes, 0, scale).sum(1)
        terms.append(fit + weight + walk_weight)
    return special.logsumexp(terms)


def poisson_model():
    priors = {
        "intercept": dist.Normal(LEVEL_MEAN, LEVEL_SD),
        "beta": dist.Normal(0.0, 1.0),
        "cell_sd": dist.LogNormal(np.log(0.5), 0.5),
    }
    return stc.models.spanning_tree(
        "y ~ time", panel_of(y=COUNTS), GRAPH, family="poisson", priors=priors, region_levels=True
    )


@cache
def poisson_grid():
    """Over (slope, cell sd): the log prior, and each region's log marginal and mean level."""
    values, (sd, log_weight) = np.arange(-130, 121) / 10, oracles.lognormal_grid(0.5, 0.5, 15)
    cell = {y: oracles.poisson_lognormal(y, values[:, None], sd) for y in range(10)}
    levels, slopes = np.arange(-80, 71), np.arange(-45, 46)  # in tenths
    prior = special.softmax(-0.5 * ((levels / 10 - LEVEL_MEAN) / LEVEL_SD) ** 2)
    marginals, means = [], []
    for row in COUNTS:
        places = (130 + levels[:, None] + slopes * (time - 1) for time in range(3))
        cells = [cell[y][at] for y, at in zip(row, places, strict=True) if y >= 0]
        joint = prior[:, None, None] * np.prod(cells, axis=0) + 1e-300
        marginals.append(np.log(joint.sum(axis=0)))
        means.append(np.tensordot(levels / 10, joint, 1) / joint.sum(axis=0))
    log_prior = special.log_softmax(-0.5 * (slopes / 10) ** 2)[:, None] + log_weight
    return log_prior, np.array(marginals), np.array(means)


def poisson_marginal(members):
    log_prior, marginals, _ = poisson_grid()
    return special.logsumexp(log_prior + marginals[members].sum(axis=0))


def error_of(model, log_marginal, draws=25_000):
    fit = stc.sample(model, chains=2, warmup=500, draws=draws, seed=0, progress=False)
    exact = oracles.partition_posterior(oracles.partition_prior(GRAPH), log_marginal)
    distance = total_variation(frequencies(fit.posterior.label), exact)
    print(f"Region levels, {log_marginal.__name__}: total variation {distance:.4f}")
    return distance, fit, exact


def test_the_laplace_marginal_is_near_dense_algebra():
    model = gaussian_model()
    for labels in [0] * 6, [0, 0, 0, 1, 1, 1], list(range(6)):
        clusters = [list(each) for each in oracles.clusters_of(labels)]
        gap = stc.log_marginal(model, labels) - sum(map(gaussian_marginal, clusters))
        assert abs(gap) < 0.15 * len(clusters)


@pytest.mark.slow
def test_gaussian_data_match_enumeration():
    assert error_of(gaussian_model(), gaussian_marginal)[0] < 0.02


@pytest.mark.slow
def test_low_counts_match_enumeration():
    distance, fit, exact = error_of(poisson_model(), poisson_marginal, 60_000)
    assert distance < 0.02

    (log_prior, marginals, means), levels = poisson_grid(), np.zeros(6)
    for partition, probability in exact.items():
        for members in map(list, oracles.clusters_of(partition)):
            weight = special.softmax(log_prior + marginals[members].sum(axis=0))
            levels[members] += probability * (weight * means[members]).sum(axis=(1, 2))
    np.testing.assert_allclose(
        fit.posterior.curve.mean(["chain", "draw", "time"]), levels, atol=0.02
    )


@pytest.mark.slow
def test_it_fails_without_the_shifts_jacobian(recompiled):
    honest = LevelledModel._at

    def without(self, theta, field, rows, anchors, points):
        logdensity, shift = honest(self, theta, field, rows, anchors, points)
        return logdensity + 0.5 * anchors.log_information @ self._terms(theta), shift

    recompiled.setattr(LevelledModel, "_at", without)
    assert error_of(gaussian_model(), gaussian_marginal, 10_000)[0] > 0.05


@pytest.mark.thorough
def test_regions_of_any_level_group_by_shape():
    rng, times = np.random.default_rng(0), np.arange(30)
    graph = nx.convert_node_labels_to_integers(nx.grid_2d_graph(4, 6))
    truth, levels = np.arange(24) // 12, rng.normal(3, 1, 24)
    shapes = np.array([np.sin(times / 3), np.cos(times / 5)])
    shapes -= shapes.mean(axis=1, keepdims=True)
    counts = rng.poisson(np.exp(rng.normal(levels[:, None] + shapes[truth], 0.1)))
    model = stc.models.spanning_tree(
        "y ~ 1", panel_of(y=counts), graph, family="poisson", latent="rw1", region_levels=True
    )
    fit = stc.sample(model, chains=2, warmup=400, draws=300, seed=0, progress=False)

    assert stc.ari(stc.partition(fit).values, truth) == 1
    drawn = fit.posterior.intercept.values.reshape(-1, 24)
    assert (abs(drawn.mean(axis=0) - levels) < 4 * drawn.std(axis=0)).all()
    assert np.median(drawn.std(axis=0)) < 0.07
    assert fit.sample_stats.diverging.mean() < 0.01

    draw = fit.posterior.isel(chain=0, draw=-1)
    np.testing.assert_allclose(draw.curve, draw.intercept + draw.rw1, atol=1e-9)
    with jax.enable_x64(True):
        values = {
            name: draw[name].values for name in ("label", "intercept", "cell_sd", "rw1_sd", "rw1")
        }
        trace = log_density(model, (), {}, values)[1]
        np.testing.assert_allclose(trace["curve"]["value"], draw.curve, atol=1e-9)


def test_the_flag_is_checked():
    with pytest.raises((TypeError, ValueError), match="region_levels"):
        stc.models.spanning_tree("y ~ 1", panel_of(y=SERIES), GRAPH, region_levels="yes")
