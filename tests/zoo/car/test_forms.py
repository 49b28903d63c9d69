"""Each form's density, coordinates and forecasts against dense algebra."""

import car_forms
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from car_forms import GRAPH, HYPER, REGIONS, SETTINGS, VARIANCES
from gaussian_cases import FITTED, PERIODS, pinned, prior_as_fit
from jax.flatten_util import ravel_pytree
from numpyro import handlers
from numpyro.infer.util import compute_log_probs, log_density, unconstrain_fn
from oracles import panel_of
from scipy import integrate, stats
from tiny_models import tuned_part

import stcluster as stc
from stcluster.distributions.complexity import SpatialShare
from stcluster.fits import group
from stcluster.samplers.description import description_of

pytestmark = [
    pytest.mark.filterwarnings("ignore:.*(components|neighbour)"),
    pytest.mark.usefixtures("double_precision"),
]

X, Y = np.random.default_rng(0).normal(size=(2, REGIONS, PERIODS))
PANEL = panel_of(x=X, y=Y)
TRAINING = PANEL.head(time=FITTED)
TREND_SCALE = 2.5 * Y[:, :FITTED].std()


def model_of(name):
    """With its hyperparameters all but fixed."""
    sites = description_of(stc.models.car("y ~ x", TRAINING, GRAPH, **SETTINGS[name])).body.priors
    priors = {
        site: pinned(value) if site.startswith("tau2") else dist.Uniform(value - 1e-3, value + 1e-3)
        for site, value in HYPER.items()
    }
    priors |= {"tau2_space": pinned(VARIANCES)} if name == "separate" else {}
    priors |= {"slope": dist.Normal(0.0, car_forms.SLOPE_SD)}
    priors |= {"intercept": dist.Normal(0.0, 1.0), "beta": dist.Normal(0.0, 0.5)}
    priors = {site: priors[site] for site in sites}
    return stc.models.car("y ~ x", TRAINING, GRAPH, priors=priors, **SETTINGS[name])


def singular_normal(values, covariance):
    return stats.multivariate_normal(cov=covariance, allow_singular=True).logpdf(np.ravel(values))


@pytest.mark.parametrize("name", SETTINGS)
def test_the_log_density_matches_dense_algebra(name):
    hyper = HYPER | ({"tau2_space": VARIANCES} if name == "separate" else {})

    @jax.jit
    def drawn(key):
        model = handlers.seed(handlers.substitute(model_of_name, hyper), key)
        log_probs, trace = compute_log_probs(model, (), {}, {})
        return log_probs, {site: message["value"] for site, message in trace.items()}

    model_of_name = model_of(name)
    log_probs, values = jax.device_get(drawn(jax.random.key(0)))
    curve = values["intercept"] + values["beta"] * X[:, :FITTED]
    line = np.arange(FITTED) / FITTED - (FITTED - 1) / FITTED / 2
    for site, (in_space, in_time) in car_forms.effects(name, TREND_SCALE).items():
        value, in_time = values[site], in_time[:FITTED, :FITTED]
        if site == "slope":
            true, added = singular_normal(value, in_space[0, 0]), value * line
        elif site == "time_effect":
            true, added = singular_normal(value, in_time), value
        elif value.ndim == 1:
            true = singular_normal(value, in_space)
            added = value[:, None] * (line if site == "region_slope" else 1)
        else:
            value = value.T if site == "period_effect" else value
            true = singular_normal(value, np.kron(in_space, in_time))
            added = value - (site == "field") * value.mean()
        assert log_probs[
            site.replace("time_effect", "time_modes") if "space_t" in site else site
        ] == pytest.approx(true, abs=1e-7)
        curve = curve + added
    assert log_probs["y"] == pytest.approx(stats.norm.logpdf(TRAINING.y, curve, 0.5).sum())


@pytest.mark.thorough
@pytest.mark.parametrize("name", SETTINGS)
def test_the_coordinates_have_the_stated_jacobian_and_standardise_a_gaussian(name):
    model = model_of(name)
    coordinates = tuned_part(model)
    hypers = len(coordinates.typical)

    def free(position):
        return ravel_pytree(unconstrain_fn(model, (), {}, coordinates(position)[0]))[0]

    def density(position):
        return log_density(model, (), {}, coordinates(position)[0])[0]

    @jax.jit
    def measured(position):
        stated = coordinates(position)[1]
        own = jax.jacfwd(lambda x: ravel_pytree({n: coordinates(x)[0][n] for n in names})[0])
        of_hypers = jnp.linalg.slogdet(own(position)[:, :hypers])[1]
        of_free = jnp.linalg.slogdet(jax.jacfwd(free)(position))[1]
        return of_free + of_hypers - stated, jax.hessian(density)(position.at[:hypers].set(0))

    names = coordinates.body.hyper_names
    error, hessian = measured(np.random.default_rng(1).normal(size=coordinates.size))
    assert abs(error) < 1e-7
    curvatures = np.linalg.eigvalsh(-hessian[hypers:, hypers:])
    # An island, or an autoregression, leaves the modes a little dependent.
    is_exact = name in ("linear", "separate", "II rw1", "II rw2", "bym2")
    assert np.abs(np.log(curvatures)).max() < (1e-2 if is_exact else 1.5)


@pytest.mark.thorough
@pytest.mark.parametrize("name", SETTINGS)
def test_draws_from_the_prior_go_on_with_the_dense_covariance(name):
    model, draws = model_of(name), 10_000
    found = stc.predict(prior_as_fit(model, draws), model, PANEL, seed=0)
    means = group(found, "predictions").y_mean.values.reshape(draws, -1)
    true = sum(np.kron(*pair) for pair in car_forms.effects(name, TREND_SCALE).values())
    if name == "ar2":
        is_fitted = np.tile(np.arange(PERIODS) < FITTED, REGIONS)
        centring = np.eye(len(true)) - is_fitted / is_fitted.sum()
        true = centring @ true @ centring.T
    # Differences between regions show what a wide trend in time would hide.
    true = true + 1 + 0.25 * np.outer(X, X)
    for view in (np.eye(len(true)), np.kron(np.diff(np.eye(REGIONS), axis=0), np.eye(PERIODS))):
        seen, expected = means @ view.T, view @ true @ view.T
        scales = np.sqrt(np.diag(expected))
        assert np.abs((seen.T @ seen / draws - expected) / np.outer(scales, scales)).max() < 0.06


@pytest.mark.parametrize("variances", [[0.3, 0.5, 4.0, 9.0], [0.9, 1.2]])
def test_the_prior_of_the_spatial_share(variances):
    prior, shares = SpatialShare.of(np.array(variances)), np.linspace(0, 1, 2001)
    density = np.exp(prior.log_prob(shares))
    mass = integrate.cumulative_simpson(density, x=shares, initial=0)
    np.testing.assert_allclose(mass[[1000, -1]], [2 / 3, 1], atol=1e-5)
    # The distance from independence is exponential, so its log density is a line.
    mixed = 1 + np.outer(shares, np.array(variances) - 1)
    distance = np.sqrt((mixed - 1 - np.log(mixed)).sum(axis=1))
    slopes = np.diff(np.log(np.diff(mass) / np.diff(distance))[::100]) / np.diff(distance[:-1:100])
    np.testing.assert_allclose(slopes, -prior.rate, rtol=0.02)
    draws = prior.sample(jax.random.key(0), (4000,))
    assert stats.kstest(draws, lambda x: np.interp(x, shares, mass)).pvalue > 0.01
