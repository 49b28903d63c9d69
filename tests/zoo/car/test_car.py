"""The CAR models against dense algebra, and as a user meets them."""

import arviz as az
import jax
import networkx as nx
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.flatten_util import ravel_pytree
from numpyro.infer.util import unconstrain_fn
from oracles import lognormal_grid, make_graph, panel_of
from scipy import special, stats
from test_building_blocks import leroux, leroux_ar1, summing_to_zero
from tiny_models import tuned_part

import stcluster as stc

pytestmark = pytest.mark.filterwarnings("ignore:.*components", "ignore::stcluster.SamplingWarning")

GRAPH = make_graph([(0, 2), (2, 4), (0, 4), (4, 6), (1, 5)], 7)
RNG = np.random.default_rng(0)
X = RNG.normal(2.0, 1.0, (7, 3))
Y = 0.5 * X + RNG.normal(0, 0.6, (7, 1)) + RNG.normal(0, 0.4, (7, 3))
Y[5], Y[0, 1] = np.nan, np.nan
COUNTS = panel_of(y=np.round(np.exp(Y)), x=X, size=20.0)


@pytest.mark.parametrize(("form", "rho_space", "rho_time"), [("anova", 1, 0), ("ar1", 0.6, 1)])
def test_a_gaussian_fit_matches_dense_algebra(form, rho_space, rho_time):
    variances = ["tau2_space", "tau2_interaction"] + ["tau2_time"] * (form == "anova")
    priors = dict.fromkeys(variances, dist.LogNormal(np.log(0.2), 0.8))
    priors |= {"intercept": dist.Normal(0.0, 2.0), "beta": dist.Normal(0.0, 1.0)}
    model = stc.models.car(
        "y ~ x",
        panel_of(y=Y, x=X),
        GRAPH,
        form=form,
        rho_space=rho_space,
        rho_time=rho_time,
        priors=priors,
    )
    posterior = stc.sample(
        model, chains=2, warmup=500, draws=8000, seed=0, progress=False
    ).posterior

    if form == "anova":
        in_time = summing_to_zero(leroux(nx.path_graph(3), rho_time))
        parts = [
            np.kron(leroux(GRAPH, rho_space), np.ones((3, 3))),
            np.kron(np.ones((7, 7)), in_time),
        ]
    else:
        centring = np.eye(21) - 1 / 21
        parts = [centring @ leroux_ar1(GRAPH, rho_space, rho_time) @ centring, np.zeros((21, 21))]
    seen, (grid, log_weight) = ~np.isnan(Y.ravel()), lognormal_grid(0.2, 0.8, 15)
    log_posterior, moments = [], []
    for s, t, i in np.ndindex(15, 15, 15):
        curve = 4 + np.outer(X, X) + grid[s] * parts[0] + grid[t] * parts[1]
        covariance = curve[np.ix_(seen, seen)] + grid[i] * np.eye(seen.sum())
        pull = np.linalg.solve(covariance, Y.ravel()[seen])
        evidence = -0.5 * (pull @ Y.ravel()[seen] + np.linalg.slogdet(covariance)[1])
        log_posterior.append(evidence + log_weight[[s, t, i]].sum())
        moments.append([grid[s], grid[i], X.ravel()[seen] @ pull, *curve[:, seen] @ pull])
    exact = special.softmax(log_posterior) @ np.array(moments)
    means = posterior.mean(["chain", "draw"])
    np.testing.assert_allclose([means.tau2_space, means.tau2_interaction], exact[:2], rtol=0.03)
    np.testing.assert_allclose(
        [*means.beta.values, *means.curve.values.ravel()], exact[2:], atol=0.025
    )


@pytest.mark.usefixtures("double_precision")
@pytest.mark.parametrize(
    "settings",
    [
        {"family": "poisson", "expected": "size", "interaction": False},
        {
            "family": "binomial",
            "trials": "size",
            "rho_space": 1.0,
            "rho_time": 1.0,
            "priors": "paper",
        },
        {"family": "negative_binomial", "form": "ar1", "rho_space": 1.0},
    ],
)
def test_the_coordinates_are_a_bijection_with_the_stated_jacobian(settings):
    model = stc.models.car("y ~ x", COUNTS, GRAPH, **settings)
    coordinates = tuned_part(model)

    def numpyros(position):
        return ravel_pytree(unconstrain_fn(model, (), {}, coordinates(position)[0]))[0]

    position = np.random.default_rng(1).normal(size=coordinates.size)
    jacobian, (values, stated) = jax.jit(lambda x: (jax.jacfwd(numpyros)(x), coordinates(x)))(
        position
    )
    of_constraints = sum(
        np.log(v * (1 - v) if name.startswith("rho") else v)
        for name, v in values.items()
        if name.startswith(("rho", "tau2", "dispersion"))
    )
    assert np.linalg.slogdet(jacobian)[1] + of_constraints == pytest.approx(float(stated), abs=1e-8)


@pytest.fixture(scope="module")
def simulated():
    truth = stc.models.simulate_car(10, seed=0)
    model = stc.models.car(
        "y ~ x1 + x2", truth.panel, truth.graph, family="binomial", trials="trials"
    )
    return truth, model, stc.sample(model, chains=2, warmup=400, draws=500, seed=0, progress=False)


def test_the_papers_design_is_recovered(simulated):
    truth, _, fit = simulated
    for name in ("intercept", "beta", "space_effect", "time_effect"):
        draws = fit.posterior[name]
        errors = (draws.mean(["chain", "draw"]) - truth.truth[name]) / draws.std(["chain", "draw"])
        assert np.abs(errors).max() < 3.5
    assert fit.posterior.beta.std(["chain", "draw"]).max() < 0.025


def test_a_fit_works_with_every_answer(simulated):
    truth, model, fit = simulated
    assert stc.waic(fit).elpd_waic == pytest.approx(az.waic(fit).elpd_waic)
    assert np.isfinite(az.loo(fit).elpd_loo)
    observed = truth.panel.y / truth.panel.trials
    assert np.abs(stc.fitted_risk(fit)["mean"] - observed).mean() < 0.03
    assert np.abs(stc.geweke(fit).beta).max() < 4
    replicated = stc.posterior_predictive(fit, model, seed=0)
    assert stats.kstest(az.loo_pit(replicated, y="y"), "uniform").pvalue > 0.01
    assert stc.prior_predictive(model, draws=20, seed=0).prior_predictive.y.shape == (1, 20, 160)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"form": "ar3"}, "'anova', 'ar1'"),
        ({"interaction": "V"}, "'II', 'III', 'IV'"),
        ({"form": "ar1", "interaction": "II"}, 'belongs to form="anova"'),
        ({"form": "linear", "time_effect": "rw2"}, "choose among .'anova', 'separate'"),
        ({"form": "ar2", "rho_time": 0.5}, "has no rho_time"),
        ({"space_effect": "bym2", "rho_space": 0.5}, "has no rho_space"),
        ({"time_effect": "rw1", "rho_time": 0.5}, "only one of them"),
        ({"rho_space": 1.5}, "from 0 to 1"),
        ({"rho_time": 0.5, "priors": {"rho_time": dist.Beta(2.0, 2.0)}}, "not a site"),
        ({"priors": {"rho_space": dist.HalfNormal(1.0)}}, "lies in"),
    ],
)
def test_bad_settings_are_explained(keywords, message):
    with pytest.raises(ValueError, match=message):
        stc.models.car("y ~ x", COUNTS, GRAPH, family="poisson", **keywords)
