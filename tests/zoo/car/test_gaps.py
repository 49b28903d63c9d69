"""The coordinates of blank regions and periods, and a panel of one period."""

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import numpyro.distributions as dist
import pytest
from gaussian_cases import pinned
from jax.flatten_util import ravel_pytree
from numpyro.infer.util import log_density, unconstrain_fn
from oracles import make_graph, panel_of
from test_building_blocks import leroux, summing_to_zero

import stcluster as stc
from stcluster.fits import group
from stcluster.samplers.description import description_of
from stcluster.zoo.car import sampler

pytestmark = pytest.mark.filterwarnings("ignore:.*components", "ignore::stcluster.SamplingWarning")

GRAPH, RNG = make_graph(), np.random.default_rng(0)
X = RNG.normal(size=(6, 8))
Y = RNG.poisson(20, (6, 8)).astype(float)
Y[[1, 3]] = Y[:, [0, 3, 4, 7]] = np.nan


def blank_model(**settings):
    return stc.models.car("y ~ x", panel_of(y=Y, x=X), GRAPH, family="poisson", **settings)


FORMS = [
    {},
    {"rho_space": 1.0, "rho_time": 1.0},
    {"form": "ar1"},
    {"form": "ar1", "rho_space": 1.0},
]


@pytest.mark.usefixtures("double_precision")
@pytest.mark.parametrize("settings", FORMS)
def test_they_are_a_bijection_with_the_stated_jacobian(settings):
    model = blank_model(**settings)
    coordinates = sampler.gap_coordinates(*description_of(model).sampler.args)

    def numpyros(position):
        return ravel_pytree(unconstrain_fn(model, (), {}, coordinates(position)[0]))[0]

    @jax.jit
    def error(position):
        values, stated = coordinates(position)
        constrained = (
            jnp.log(v * (1 - v) if name.startswith("rho") else v)
            for name, v in values.items()
            if name.startswith(("rho", "tau2"))
        )
        return jnp.linalg.slogdet(jax.jacfwd(numpyros)(position))[1] + sum(constrained) - stated

    first, second = map(error, np.random.default_rng(1).normal(size=(2, coordinates.size)))
    assert abs(first - second) < 1e-8


@pytest.mark.usefixtures("double_precision")
@pytest.mark.parametrize("settings", FORMS[::2])
def test_blank_cells_are_standard_normal_whatever_the_rest(settings):
    model = blank_model(**settings, priors={"intercept": dist.Normal(0.0, 1e6)})
    coordinates = sampler.gap_coordinates(*description_of(model).sampler.args)
    position, seen = RNG.normal(size=coordinates.size), coordinates.seen.size
    slope = jax.jit(jax.grad(lambda x: log_density(model, (), {}, coordinates(x)[0])[0]))(position)
    # The effect's mean over all cells is taken out, which ties them slightly.
    assert np.corrcoef(slope[seen:], -position[seen:])[0, 1] > 0.9


@pytest.mark.thorough
def test_a_checkpoint_goes_on_in_the_coordinates_that_it_began_in(tmp_path, monkeypatch):
    settings = {"chains": 1, "warmup": 30, "seed": 0, "progress": False}
    with monkeypatch.context() as patch:
        patch.setattr(sampler, "gap_coordinates", lambda *_: None)
        whole = stc.sample(blank_model(), draws=10, **settings)
        stc.sample(blank_model(), draws=5, checkpoint=tmp_path / "run", **settings)
    resumed = stc.sample(blank_model(), draws=10, checkpoint=tmp_path / "run", **settings)
    np.testing.assert_allclose(*(group(f, "posterior").curve for f in (resumed, whole)), 1e-6)


def test_one_period_matches_dense_algebra():
    y = np.array([0.3, 0.9, np.nan, -0.8, -1.1, 0.2])
    priors = {
        "intercept": dist.Normal(),
        "tau2_space": pinned(0.6),
        "tau2_interaction": pinned(0.2),
    }
    model = stc.models.car("y ~ 1", panel_of(y=y[:, None]), GRAPH, rho_space=0.8, priors=priors)
    fit = stc.sample(model, chains=2, warmup=300, draws=3000, seed=0, progress=False)
    curve, seen = group(fit, "posterior").curve.values.reshape(-1, 6), ~np.isnan(y)
    prior = 1 + 0.6 * summing_to_zero(leroux(GRAPH, 0.8))
    gain = np.linalg.solve(prior[seen][:, seen] + 0.2 * np.eye(5), prior[seen]).T
    np.testing.assert_allclose(curve.mean(axis=0), gain @ y[seen], atol=0.03)
    np.testing.assert_allclose(np.cov(curve.T), prior - gain @ prior[seen], atol=0.025)
    assert group(stc.predict(fit, model), "predictions").y.shape == (2, 3000, 6, 1)


def test_one_period_has_no_dependence_in_time():
    with pytest.raises(ValueError, match="no rho_time"):
        stc.models.car("y ~ 1", panel_of(y=X[:, :1]), nx.path_graph(6), rho_time=0.5)
