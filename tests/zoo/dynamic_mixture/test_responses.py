"""Several responses that share their labels, against sums written out."""

import itertools

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from gaussian_cases import pinned
from numpyro import handlers
from numpyro.infer.util import compute_log_probs
from oracles import panel_of
from scipy import special, stats
from tiny_models import tuned_part

import stcluster as stc
from stcluster.zoo.dynamic_mixture.densities import exact_density, rough_density
from stcluster.zoo.dynamic_mixture.swaps import swapped

pytestmark = pytest.mark.filterwarnings("ignore::stcluster.SamplingWarning")

SITES = stc.read_sites(pd.DataFrame({"region": range(5), "lon": range(5), "lat": 50.0}))
RNG = np.random.default_rng(0)
PM, NO2 = RNG.normal(size=(5, 3)), RNG.normal(30, 8, (5, 3))
PM[0, 1] = NO2[2, 2] = PM[4, 0] = NO2[4, 0] = np.nan


def both(formula="pm + no2 ~ 1", **settings):
    settings = {"clusters": 2, "range_km": 100.0} | settings
    return stc.models.dynamic_mixture(formula, panel_of(pm=PM, no2=NO2), SITES, **settings)


@pytest.mark.usefixtures("double_precision")
def test_a_measurement_is_scored_given_the_other_in_its_cell():
    model = both(weights="constant", priors={"level_no2": dist.Normal(30.0, 5.0)})
    sweep = tuned_part(model)
    v = jax.device_get(sweep.sites(sweep.start(RNG)))
    weights = special.softmax([0, v["intercept"][0]])[:, None, None]
    pm = stats.norm.pdf(PM, v["level"][:, None], v["sigma2"] ** 0.5)
    no2 = stats.norm.pdf(NO2, v["level_no2"][:, None], v["sigma2_no2"] ** 0.5)
    trace = handlers.trace(handlers.substitute(model, v)).get_trace()
    for name, own, other in (("pm", pm, no2), ("no2", no2, pm)):
        given = weights * np.nan_to_num(other, nan=1.0)
        expected = np.log((given * own).sum(axis=0) / given.sum(axis=0))
        np.testing.assert_allclose(
            trace[name]["infer"]["log_likelihood"], expected[~np.isnan(expected)]
        )
    level, sd = v["level_no2"], v["tau2_level_no2"][:, None] ** 0.5
    prior = stats.norm.logpdf(level[:, 1:], v["rho_level_no2"][:, None] * level[:, :-1], sd).sum()
    prior += stats.norm.logpdf(level[:, 0], 30, 5).sum()
    found = compute_log_probs(model, (), {}, v)[0]
    assert float(found["level_no2"]) == pytest.approx(prior)
    assert float(found["no2"]) == pytest.approx(np.nansum(np.log(no2[0])))


@pytest.mark.usefixtures("double_precision")
def test_the_samplers_densities_agree(monkeypatch):
    sweep = tuned_part(both())
    position, slopes = sweep.start(RNG)["position"], []
    for pure_jax in "01":
        monkeypatch.setenv("STCLUSTER_PURE_JAX", pure_jax)
        rough = rough_density(sweep.coordinates, sweep.single, sweep.centre, 0.8)
        exact = exact_density(sweep.coordinates, 0.8)
        slopes += [jax.jit(jax.grad(density))(position) for density in (exact, rough)]
    np.testing.assert_allclose(slopes[0], slopes[2], atol=1e-8)
    np.testing.assert_allclose(slopes[1::2], slopes[::2], atol=1e-3)


@pytest.mark.usefixtures("double_precision")
@pytest.mark.parametrize("weights", ["space_time", "constant"])
def test_a_swap_undoes_itself_and_keeps_volume(weights):
    sweep = tuned_part(both(clusters=3, weights=weights))
    start, at = sweep.start(RNG)["position"], jax.jit(lambda x: sweep.coordinates(x)[0])
    swap = jax.jit(lambda x, lower: swapped(sweep.coordinates, x, lower))
    for lower, order in enumerate([[1, 0, 2], [0, 2, 1]]):
        np.testing.assert_allclose(swap(end := swap(start, lower), lower), start, atol=1e-10)
        assert abs(np.linalg.det(jax.jacrev(swap)(start, lower))) == pytest.approx(1)
        np.testing.assert_array_equal(at(end)["level_no2"], np.array(at(start)["level_no2"])[order])
    logits = [np.array(sweep.coordinates.body.logits(at(x))) for x in (start, end)]
    np.testing.assert_allclose(logits[1], logits[0][order], atol=1e-10)


@pytest.mark.thorough
def test_clusters_that_the_first_response_cannot_order_take_each_order_as_often():
    pm = np.tile(np.random.default_rng(0).normal(size=(30, 2)), (2, 1))
    no2 = np.random.default_rng(1).normal(np.repeat([[20, 20], [40, 40]], 30, axis=0))
    sites = stc.read_sites(pd.DataFrame({"region": range(60), "lon": range(60), "lat": 50.0}))
    panel = panel_of(pm=pm, no2=no2)
    model = stc.models.dynamic_mixture("pm + no2 ~ 1", panel, sites, clusters=2, weights="constant")
    fit = stc.sample(model, chains=2, warmup=300, draws=500, seed=0, progress=False)
    shares = (fit.posterior.level_no2.isel(cluster=0, time=0) > 30).mean("draw")
    np.testing.assert_allclose(shares, 0.5, atol=0.1)


@pytest.mark.thorough
def test_the_labels_match_enumeration():
    """In one period, where the levels can be integrated on a grid."""
    pm, no2 = np.array([[-0.6, -0.2, 0.3, 0.9, np.nan], [0.8, np.nan, -0.7, -0.4, 0.5]])
    priors = dict.fromkeys(["level", "level_no2", "intercept"], dist.Normal(0.0, 1.0))
    priors |= {"sigma2": pinned(0.25), "sigma2_no2": pinned(0.36)}
    panel = panel_of(pm=pm[:, None], no2=no2[:, None])
    model = stc.models.dynamic_mixture(
        "pm + no2 ~ 1", panel, SITES, clusters=2, weights="constant", priors=priors
    )
    grid, scores = stats.norm.ppf(np.arange(0.5, 400) / 400), []
    is_ordered = np.triu(np.ones((400, 400)), 1) + np.eye(400) / 2
    for z in map(np.array, itertools.product(range(2), repeat=5)):
        of_pm, of_no2 = (
            [np.nanprod(stats.norm.pdf(y[z == k, None], grid, sd), axis=0) for k in range(2)]
            for y, sd in ((pm, 0.5), (no2, 0.6))
        )
        ordered = of_pm[0] @ (is_ordered @ of_pm[1] / is_ordered.sum(axis=1))
        prior = special.expit(np.outer(grid, 2 * z - 1)).prod(axis=1).mean()
        scores.append(ordered * of_no2[0].mean() * of_no2[1].mean() * prior)
    fit = stc.sample(model, chains=2, warmup=500, draws=25_000, seed=0, progress=False)
    codes = fit.posterior.label.values.reshape(-1, 5).astype(int) @ 2 ** np.arange(5)[::-1]
    distance = np.abs(np.bincount(codes, minlength=32) / len(codes) - scores / np.sum(scores))
    print(f"Total variation {distance.sum() / 2:.3f}")
    assert distance.sum() / 2 < 0.02


@pytest.mark.thorough
def test_summaries_and_predictions_take_a_response_by_name():
    fit = stc.sample(model := both(), chains=1, warmup=100, draws=100, seed=0, progress=False)
    draws = fit.posterior.isel(chain=0)
    levels = np.take_along_axis(draws.level_no2.values, draws.label.values.astype(int), axis=1)
    filled = stc.impute(fit, response="no2")
    np.testing.assert_allclose(filled["mean"], levels.mean(axis=0), rtol=1e-5)
    np.testing.assert_allclose(filled.response, NO2, rtol=1e-6)
    predicted = stc.predict(fit, model, response="no2", seed=0).predictions
    np.testing.assert_allclose(predicted.no2_mean[0], levels, rtol=1e-5)
    assert stc.waic(fit).n_data_points == 26
    assert stc.plot.levels(fit, response="no2").get_ylabel() == "no2"
    with pytest.raises(ValueError, match="no response 'o3'"):
        stc.predict(fit, model, response="o3")


def test_a_response_is_named_once():
    with pytest.raises(ValueError, match="twice"):
        both("pm + pm ~ 1")
