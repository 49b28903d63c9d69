"""Predictions against dense algebra, enumeration, and a simulator that shares no code with them."""

import arviz as az
import gaussian_cases
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from gaussian_cases import CASES, NOISE, PANEL, pinned, posterior_moments, prior_as_fit
from scipy import special, stats

import stcluster as stc
from stcluster.distributions import RW2, Counts, Seasonal, point_fields
from stcluster.fits import group
from stcluster.prediction.laws import Laws
from stcluster.zoo.dynamic_mixture import model as dynamic_model
from stcluster.zoo.spanning_tree import body as spanning_body

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*extrapolated", "ignore::stcluster.SamplingWarning"
)
DRAWS = 8000


def predicted(fit, model, *arguments, **settings):
    return group(stc.predict(fit, model, *arguments, seed=0, **settings), "predictions")


def covariance_error(case):
    """The largest among all pairs of cells, in units of their standard deviations."""
    draws = predicted(prior_as_fit(case.model, DRAWS), case.model, PANEL).y.values.reshape(
        DRAWS, -1
    )
    true = sum(weight * each for weight, each in case.components) + NOISE**2 * np.eye(
        draws.shape[1]
    )
    scales = np.sqrt(np.diag(true))
    return np.abs((draws.T @ draws / DRAWS - true) / np.outer(scales, scales)).max()


@pytest.mark.parametrize("name", CASES)
def test_draws_from_the_prior_go_on_with_the_dense_covariance(name):
    assert covariance_error(CASES[name]()) < 0.06


def test_that_fails_if_a_clusters_regions_go_their_own_ways(recompiled):
    whole = spanning_body.SpanningTreeBody.predict

    def apart(body, sites, cells):
        return whole(body, {**sites, "label": jnp.arange(gaussian_cases.REGIONS)}, cells)

    recompiled.setattr(spanning_body.SpanningTreeBody, "predict", apart)
    assert covariance_error(gaussian_cases.spanning_tree()) > 0.1


def assert_moments(draws, mean, variance):
    """Within four Monte Carlo errors in every cell."""
    centred = draws - mean.reshape(draws.shape[2:])
    for values, true in ((centred, 0.0), (centred**2, variance.reshape(draws.shape[2:]))):
        error = az.mcse(values.to_dataset(name="v")).v.values
        distance = np.abs(values.mean(("chain", "draw")).values - true) / error
        print(f"{distance.max():.1f} Monte Carlo errors at most")
        assert distance.max() < 4


@pytest.mark.thorough
@pytest.mark.parametrize("name", CASES)
def test_predictions_match_dense_conditioning(name):
    model, components = CASES[name]()
    found = predicted(stc.sample(model, chains=2, draws=2000, seed=0, progress=False), model, PANEL)
    mean, variance = posterior_moments(components)
    assert_moments(found.y_mean, mean, variance)
    assert_moments(found.y, mean, variance + NOISE**2)


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["car", "spanning_tree"])
def test_a_fit_with_blank_periods_gives_an_autoregressions_forecast(name):
    if name == "car":
        # The intercept's prior is for the mean over all periods, so it must not count.
        def build(panel):
            priors = {"intercept": dist.Normal(0.0, 100.0), "beta": dist.Normal(0.0, 0.5)}
            priors |= {"tau2_space": pinned(0.6), "tau2_interaction": dist.HalfNormal(1.0)}
            return stc.models.car("y ~ x", panel, gaussian_cases.GRAPH, form="ar1", priors=priors)
    else:

        def build(panel):
            return gaussian_cases.spanning_tree(["ar1"], panel).model

    found = []
    for model, new_data in ((build(gaussian_cases.TRAINING), PANEL), (build(PANEL), None)):
        fit = stc.sample(model, chains=2, draws=2000, seed=0, progress=False)
        found.append(predicted(fit, model, new_data)[["y_mean"]])
    for moment in (lambda each: each, lambda each: (each - found[0].mean(("chain", "draw"))) ** 2):
        first, second = map(moment, found)
        error = np.hypot(az.mcse(first).y_mean, az.mcse(second).y_mean)
        assert abs((first - second).y_mean.mean(("chain", "draw")) / error).max() < 4


PLACES = pd.DataFrame({"region": list("abcde"), "lon": [0, 0.3, 0.9, 0.5, 0.52], "lat": 0.0})
SITES = stc.read_sites(PLACES.assign(height=[0.0, 1.0, -1.0, 0.5, 0.5]))
Y = np.array([[-0.9, -0.4], [0.3, np.nan], [1.2, 0.8]])


def dynamic_mixture():
    panel = xr.Dataset({"y": (("region", "time"), Y)}, {"region": list("abc"), "time": [1, 2]})
    priors = {"level": dist.Normal(0.0, 1.0), "sigma2": pinned(0.49), "tau2_level": pinned(0.25)}
    priors |= dict.fromkeys(["rho_level", "rho_field"], dist.Uniform(0.799, 0.801))
    priors |= {"sd_field": pinned(2.0), **gaussian_cases.COEFFICIENTS}
    settings = {"clusters": 2, "range_km": 60.0, "priors": priors}
    return stc.models.dynamic_mixture("y ~ height", panel, SITES.iloc[:3], **settings)


def simulated_means(count):
    """Of five stations and four periods, from the prior."""
    rng = np.random.default_rng(1)
    distances = 111.195 * np.abs(np.subtract.outer(PLACES.lon.values, PLACES.lon.values))
    root, heights = np.linalg.cholesky(np.exp(-distances / 60)), SITES.height.values
    fixed = rng.normal(size=(count, 1)) + rng.normal(0, 0.5, (count, 1)) * heights
    field, low, high, means = 0.0, 0.0, 0.0, []
    for sd in (1.0, 0.5, 0.5, 0.5):
        field = 0.8 * field + 2 * rng.normal(size=(count, 5)) @ root.T
        low = 0.8 * low + sd * rng.normal(size=count)
        room = special.ndtr((0.8 * high - low) / sd)
        high = 0.8 * high - sd * special.ndtri(rng.random(count) * room)
        is_high = rng.random((count, 5)) < special.expit(fixed + field)
        means.append(np.where(is_high, high[:, None], low[:, None]))
    return np.stack(means, axis=-1)


def at_all_stations(fit, model):
    return predicted(fit, model, xr.Dataset(coords={"time": [1, 2, 3, 4]}), sites=SITES)


def test_a_dynamic_mixture_goes_on_to_later_times_and_new_stations_as_its_prior_does():
    model, true = dynamic_mixture(), simulated_means(200_000).reshape(-1, 20)
    found = at_all_stations(prior_as_fit(model, 20_000), model).y_mean.values.reshape(-1, 20)
    np.testing.assert_allclose(found.mean(axis=0), true.mean(axis=0), atol=0.03)
    np.testing.assert_allclose(np.cov(found.T), np.cov(true.T), atol=0.04)
    # Two cells of a period have one mean just if they are in one cluster.
    shares = [(each[:, :, None] == each[:, None]).mean(axis=0) for each in (found, true[:50_000])]
    np.testing.assert_allclose(*shares, atol=0.015)


def test_a_low_rank_fields_station_keeps_its_own_mode(monkeypatch):
    monkeypatch.setattr(dynamic_model, "point_field", lambda *a: point_fields.point_field(*a, 2))
    model = dynamic_mixture()
    fit = prior_as_fit(model, 4000)
    twins = stc.read_sites(PLACES[:3].assign(region=list("xyz"), height=SITES.height.values[:3]))
    own, others = (predicted(fit, model, *more).y_mean.values for more in ([], [twins]))
    is_low = own == group(fit, "posterior").level.values[:, :, None, 0]
    # A twin's label is drawn from the same weights. With a field of its own, 65% would agree.
    assert 0.4 < is_low.mean() < 0.6
    assert (own == others).mean(axis=(0, 1, 3)).min() > 0.7


@pytest.mark.thorough
def test_a_dynamic_mixtures_predictions_match_brute_force():
    means = simulated_means(2_000_000)
    weights = np.exp(np.nansum(stats.norm.logpdf(Y, means[:, :3, :2], 0.7), axis=(1, 2)))
    mean = np.average(means, 0, weights)
    variance = np.average((means - mean) ** 2, 0, weights)
    model = dynamic_mixture()
    found = at_all_stations(stc.sample(model, chains=2, draws=2000, seed=0, progress=False), model)
    assert_moments(found.y_mean, mean, variance)
    assert_moments(found.y, mean, variance + 0.49)


@pytest.mark.usefixtures("double_precision")
def test_walks_and_seasons_go_on_by_their_recursions():
    past, shocks = np.array([1.0, 4.0, -2.0, -3.0]), np.array([0.0, 1.0, 0.0])
    np.testing.assert_allclose(RW2(2.0, 4).continued(past, shocks)[4:], [-4, -3, -2])
    np.testing.assert_allclose(Seasonal(2.0, 4, 3).continued(past, shocks)[4:], [5, 0, -5])


@pytest.mark.usefixtures("double_precision")
@pytest.mark.parametrize("cell_sd", [None, 0.6])
@pytest.mark.parametrize("family", ["poisson", "negative_binomial", "binomial"])
def test_a_counts_moments_and_draws_follow_its_probabilities(family, cell_sd):
    dispersion = 4.0 if family == "negative_binomial" else None
    law = Counts(family, -1.0, 12.0, dispersion=dispersion, cell_sd=cell_sd, nodes=31)
    values = np.arange(13 if family == "binomial" else 400)
    chances = np.exp(law.log_prob(values))
    np.testing.assert_allclose(law.mean, chances @ values, 1e-5)
    np.testing.assert_allclose(law.variance, chances @ (values - law.mean) ** 2, 1e-4)
    law.predictor = np.full(100_000, -1.0)
    draws = Laws(law, np.zeros(0), np.zeros(0)).sample(np.random.default_rng(0))
    assert np.abs(np.bincount(draws, minlength=len(values)) / len(draws) - chances).sum() < 0.025
