"""The coordinates of a field whose counts range from none to thousands."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from car_forms import GRAPH
from jax.flatten_util import ravel_pytree
from numpyro.infer.util import log_density
from oracles import panel_of

import stcluster as stc
from stcluster.fits import group
from stcluster.samplers.description import description_of
from stcluster.zoo.car.uneven_cells import uneven_coordinates

pytestmark = pytest.mark.filterwarnings("ignore")

RNG = np.random.default_rng(0)
X = RNG.normal(1.0, 1.0, (7, 9))
Y = RNG.poisson(np.exp(np.linspace(-3, 8, 9) + 0.2 * X + RNG.normal(0, 0.3, X.shape).cumsum(1)))
PANEL = panel_of(y=np.where(np.arange(9) == 4, np.nan, Y), x=X)


def model_of(panel=PANEL, **settings):
    return stc.models.car("y ~ x", panel, GRAPH, **{"family": "poisson", "form": "ar1"} | settings)


@pytest.mark.usefixtures("double_precision")
@pytest.mark.parametrize(
    "settings",
    [
        {"family": "negative_binomial"},
        pytest.param({"form": "ar2", "rho_space": 1.0}, marks=pytest.mark.thorough),
    ],
)
def test_they_have_the_stated_jacobian_and_standardise_the_field(settings):
    model = model_of(**settings)
    coordinates = uneven_coordinates(*description_of(model).sampler.args)
    hypers = len(coordinates.typical)

    @jax.jit
    def error(position):
        jacobian = jax.jacfwd(lambda x: ravel_pytree(coordinates(x)[0])[0])(position)
        return jnp.linalg.slogdet(jacobian)[1] - coordinates(position)[1]

    first, second = map(error, RNG.normal(size=(2, coordinates.size)))
    assert abs(first - second) < 1e-8

    slope = jax.grad(lambda x: log_density(model, (), {}, coordinates(x)[0])[0])
    hessian = (
        jax.jit(jax.vmap(lambda x: slope(x) - slope(-x)))(1e-4 * np.eye(coordinates.size)) / 2e-4
    )
    np.testing.assert_allclose(np.linalg.eigvalsh(-hessian[hypers:, hypers:]), 1, atol=0.2)


def test_even_counts_and_other_forms_keep_the_plain_coordinates():
    for model in (model_of(PANEL.assign(y=PANEL.y % 5 + 20)), model_of(form="anova")):
        assert uneven_coordinates(*description_of(model).sampler.args) is None


@pytest.mark.thorough
def test_a_resumed_fit_is_the_same(tmp_path):
    settings = {"chains": 1, "warmup": 30, "seed": 0, "progress": False}
    stc.sample(model_of(), draws=5, checkpoint=tmp_path / "run", **settings)
    fits = (
        stc.sample(model_of(), draws=10, checkpoint=c, **settings) for c in (tmp_path / "run", None)
    )
    np.testing.assert_array_equal(*(group(fit, "posterior").curve for fit in fits))
