"""A zoo model inside NumPyro's handlers keeps all that is still true of it."""

import warnings

import jax
import networkx as nx
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import xarray as xr
from numpyro import handlers
from numpyro.infer.reparam import LocScaleReparam
from oracles import make_graph, panel_of
from scipy import stats

import stcluster as stc
from stcluster.samplers.planning import plan
from stcluster.samplers.wrapping import describe

pytestmark = pytest.mark.filterwarnings("ignore::stcluster.SamplingWarning")

IDS = list("abcd")
GRAPH = nx.relabel_nodes(make_graph([(0, 1), (1, 2), (2, 3)], 4), dict(enumerate(IDS)))
RNG = np.random.default_rng(0)
Y = np.array([0.0, 0.2, 1.4, 1.0])[:, None] + RNG.normal(0, 0.4, (4, 5))
PANEL = panel_of(y=Y, x=RNG.normal(size=(4, 5))).assign_coords(region=IDS)
SLOWER = "a general sampler runs"
SHORT = {"chains": 1, "warmup": 300, "seed": 0, "progress": False}


def build(name):
    if name == "dlnm":
        basis = stc.crossbasis(PANEL.x, lag=0, argvar={"fun": "lin"})
        return stc.models.dlnm("y ~ 1", PANEL, GRAPH, basis, clusters=2, time_effect=None)
    if name == "dynamic_mixture":
        data = stc.models.simulate_dynamic_mixture(seed=0, clusters=2, n_sites=6, periods=3)
        return stc.models.dynamic_mixture("y ~ 1", data.panel, data.sites, clusters=2, range_km=1)
    return getattr(stc.models, name)("y ~ 1", PANEL, GRAPH, priors={"intercept": dist.Normal(0, 2)})


def planned(model):
    """The description, the sampler, and whether the user is told that it is a slower one."""
    with jax.enable_x64(True), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        description = describe(model, (), {})
        sampler = plan(description, None, 0.9, 10)
    return description, sampler, any(SLOWER in str(each.message) for each in caught)


@pytest.mark.parametrize("name", ["spanning_tree", "car", "dlnm", "dynamic_mixture"])
def test_a_wrapper_that_changes_nothing_keeps_everything(name):
    model = build(name)
    own, own_sampler, _ = planned(model)
    kept, sampler, is_slower = planned(handlers.condition(lambda: model(), {"other": 1.0}))
    assert (sampler.summary, is_slower) == (own_sampler.summary, False)
    assert (kept.attrs, kept.coords.keys()) == (own.attrs, own.coords.keys())
    assert kept.dims.items() <= own.dims.items() and kept.dims["y"] == ("cell",)
    xr.testing.assert_identical(kept.constant_data, own.constant_data)


def with_factor(model):
    def tilted():
        numpyro.factor("tilt", -(handlers.trace(model).get_trace()["intercept"]["value"] ** 2))

    return tilted


def with_extra_site(model):
    def larger():
        model()
        numpyro.sample("extra", dist.Normal())

    return larger


@pytest.mark.parametrize(
    ("wrap", "is_slower"),
    [
        (lambda model: handlers.condition(model, {"tau2_space": 0.3}), False),
        (with_factor, False),
        (lambda model: handlers.condition(model, {"intercept": 0.0}), True),
        (lambda model: handlers.scale(model, 0.5), True),
        (lambda model: handlers.reparam(model, {"intercept": LocScaleReparam(0)}), True),
        (lambda model: handlers.scope(model, "north"), True),
        (with_extra_site, True),
    ],
)
def test_a_car_model_keeps_its_coordinates_where_they_still_apply(wrap, is_slower):
    description, sampler, is_told = planned(wrap(build("car")))
    assert (sampler.density.coordinates is None, is_told) == (is_slower, is_slower)
    assert list(description.coords["region"]) == IDS
    np.testing.assert_array_equal(description.constant_data["response"], Y)


def test_a_car_model_with_its_hyperparameters_fixed_matches_dense_algebra():
    fixed = {"tau2_space": 0.5, "tau2_time": 0.1, "tau2_interaction": 0.2, "rho_space": 0.7}
    model = handlers.condition(build("car"), fixed | {"rho_time": 0.3, "y": 2 * Y.ravel()})
    fit = stc.sample(model, draws=3000, **SHORT)

    def leroux(size, rho, tau2):
        structure = nx.laplacian_matrix(nx.path_graph(size)).toarray()
        centring = np.eye(size) - 1 / size
        return tau2 * centring @ np.linalg.inv(rho * structure + (1 - rho) * np.eye(size))

    prior = 4 + np.kron(leroux(4, 0.7, 0.5), np.ones((5, 5)))
    prior += np.kron(np.ones((4, 4)), leroux(5, 0.3, 0.1))
    gain = prior @ np.linalg.inv(prior + 0.2 * np.eye(20))
    curve = fit.posterior.curve.sel(region=IDS).values.reshape(-1, 20)
    np.testing.assert_allclose(curve.mean(0), gain @ (2 * Y.ravel()), atol=0.025)
    np.testing.assert_allclose(curve.std(0), np.diag(prior - gain @ prior) ** 0.5, rtol=0.08)
    assert (fit.posterior.tau2_space == 0.5).all() and list(fit.observed_data) == ["y"]
    np.testing.assert_array_equal(fit.constant_data.response, 2 * Y)
    np.testing.assert_allclose(stc.fitted_risk(fit)["mean"].values.ravel(), curve.mean(0))
    assert stc.posterior_predictive(fit, model, seed=0).posterior_predictive.y.shape[2] == 20


def test_a_tree_model_with_a_given_partition_has_each_clusters_exact_posterior():
    model = handlers.condition(
        build("spanning_tree"), {"label": np.array([3, 3, 1, 1]), "sigma": 0.5}
    )
    with pytest.warns(UserWarning, match=f"fix .*label.*{SLOWER}"):
        fit = stc.sample(model, draws=2000, **SHORT)
    precision = 1 / 4 + 10 / 0.25
    exact = stats.norm(np.repeat(Y.reshape(2, 10).sum(1), 2) / 0.25 / precision, precision**-0.5)
    assert fit.posterior.intercept.dims == ("chain", "draw", "region")
    np.testing.assert_allclose(
        fit.posterior.intercept.mean(("chain", "draw")), exact.mean(), atol=0.02
    )
    np.testing.assert_allclose(
        fit.posterior.intercept.std(("chain", "draw")), exact.std(), rtol=0.1
    )
    assert stc.partition(fit).to_series().to_dict() == {"a": 0, "b": 0, "c": 1, "d": 1}
    assert stc.cluster_curves(fit)["size"].values.tolist() == [2, 2]


@pytest.mark.parametrize(("name", "site"), [("dlnm", "sigma"), ("dynamic_mixture", "sd_field")])
@pytest.mark.thorough
def test_a_mixture_with_a_fixed_scale_is_still_read_as_that_mixture(name, site):
    with pytest.warns(UserWarning, match=SLOWER):
        fit = stc.sample(
            handlers.condition(build(name), {site: 0.2}), draws=20, **SHORT | {"warmup": 20}
        )
    assert (fit.posterior[site] == 0.2).all()
    assert stc.membership(fit).sizes["cluster"] == 2
    summary = stc.relative_risk(fit) if name == "dlnm" else stc.impute(fit)
    assert all(np.isfinite(values).all() for values in summary.values())
    assert np.isfinite(stc.waic(fit).waic)


def test_two_zoo_models_in_one_are_a_users_model_and_say_so():
    north, south = build("car"), build("car")

    def both():
        handlers.scope(north, "north")()
        handlers.scope(south, "south")()

    description, _, is_slower = planned(both)
    assert is_slower and description.attrs == {}
