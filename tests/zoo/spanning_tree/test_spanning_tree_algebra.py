"""The banded root and the surrogate's score, against dense algebra."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import make_graph, panel_of
from scipy import linalg
from tiny_models import tuned_part

import stcluster as stc
from stcluster.kernels.routines import run
from stcluster.samplers.partition.lanes import log_integral
from stcluster.zoo.spanning_tree import bands
from stcluster.zoo.spanning_tree.stand_in import with_stand_in

pytestmark = pytest.mark.usefixtures("double_precision")

RNG = np.random.default_rng(0)
X = RNG.normal(size=(6, 14))
Y = np.sin(np.arange(14) / 2) + 0.5 * X + RNG.normal(0, 0.3, X.shape)
Y[1, 2] = np.nan
PANEL = panel_of(
    y=Y, x=X, counts=np.round(30 * np.exp(Y)), few=RNG.poisson(np.exp(2 * np.nan_to_num(Y) - 2))
)
SEASON = stc.models.seasonal(7)


def clusters_of(latent, formula="y ~ x", **settings):
    return tuned_part(
        stc.models.spanning_tree(formula, PANEL, make_graph(), latent=latent, **settings)
    )


def dense(band):
    size = len(band)
    return sum(jnp.diag(band[: size - lag, lag], -lag) for lag in range(band.shape[1]))


@pytest.mark.parametrize(("width", "transposed"), [(2, False), (8, True)])
def test_banded_solutions_and_their_gradients(width, transposed):
    inside = np.add.outer(np.arange(10), np.arange(width)) < 10
    at = inside * (RNG.normal(size=(10, width)) + 12 * np.eye(1, width)), RNG.normal(size=(10, 3))

    def ours(band, columns):
        return jnp.sin(bands.solve(bands.cholesky(inside * band), columns, transposed)).sum()

    def theirs(band, columns):
        factor = jnp.linalg.cholesky(dense(band) + jnp.tril(dense(band), -1).T)
        return jnp.sin(jnp.linalg.solve(factor.T if transposed else factor, columns)).sum()

    found, wanted = (jax.jit(jax.value_and_grad(f, (0, 1)))(*at) for f in (ours, theirs))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-12), found, wanted)


@pytest.mark.parametrize("latent", [None, "rw2", ["rw1", "ar1", SEASON]], ids=str)
def test_the_root_is_that_of_the_log_densitys_hessian(latent):
    model = clusters_of(latent).model

    @jax.jit
    def both(model, theta, field):
        def logdensity(field):
            return model.cell_terms(theta, field, model.rows)[0].sum() + model.log_prior(
                theta, field
            )

        weighted = (model.cell_terms(theta, field, model.rows)[2][:, None] * model.rows.design)[
            :, None
        ]
        root = model.precision(theta, (weighted * model.rows.design[:, :, None]).sum(0)).root()
        maps = (jax.lax.map(each, jnp.eye(len(field))) for each in (root.whiten, root.colour))
        return -jax.hessian(logdensity)(field), *maps, root.log_determinant

    theta = RNG.normal(-1, 0.5, len(model.body.hyper_names))
    precision, whitened, coloured, log_determinant = both(model, theta, model.field_mean)
    np.testing.assert_allclose(coloured.T @ coloured, linalg.inv(precision), atol=1e-7)
    np.testing.assert_allclose(whitened, coloured.T, atol=1e-8)
    assert 2 * log_determinant == pytest.approx(np.linalg.slogdet(precision)[1], abs=1e-6)


@pytest.mark.parametrize(("cells", "step", "most"), [(1000, 0.2, 0.3), (50, 1.0, 25.0)])
def test_the_integral_over_a_grid_of_noise_levels(cells, step, most):
    """The likelihood of a log standard deviation is a wall on one side."""

    def integrate(m, lanes, result):
        result[()] = log_integral(m, lanes[()])

    exact, integral = 0.5 * np.log(np.pi / cells) - np.log(step), jax.jit(partial(run, integrate))
    for peak in np.arange(2.0, 15.2, 0.1):
        gap = step * (np.arange(16) - peak)
        error = integral(-cells * (gap + 0.5 * np.expm1(-2 * gap)), 0.0) - exact
        assert error < most + 2 * (peak > 13) and (error > -most or peak > 13)


def score(m, given, result):
    surrogate, total = given
    result[()] = surrogate.scorer(m)(total)


@pytest.mark.parametrize(
    ("latent", "settings"),
    [
        ("rw1", {}),
        ("rw1", {"formula": "few ~ time", "family": "poisson"}),
        pytest.param(
            None, {"formula": "few ~ poly(time, 2)", "family": "poisson"}, marks=pytest.mark.slow
        ),
        pytest.param(
            "rw1",
            {"formula": "few ~ 1", "family": "poisson", "region_levels": True},
            marks=pytest.mark.slow,
        ),
        pytest.param(None, {"formula": "y ~ x", "region_levels": True}, marks=pytest.mark.slow),
        pytest.param(None, {"formula": "counts ~ x", "family": "poisson"}, marks=pytest.mark.slow),
        pytest.param("ar1", {"formula": "y ~ x + poly(time, 5)"}, marks=pytest.mark.slow),
        pytest.param(["rw2", SEASON], {}, marks=pytest.mark.slow),
    ],
)
def test_the_surrogate_is_near_the_laplace_marginal(latent, settings):
    target = with_stand_in(clusters_of(latent, **settings))
    surrogate = jax.jit(type(target).surrogate)(target, target.first_curves, 0 * X)
    for members in [0], [1, 2, 3], list(range(6)):
        total = np.asarray(surrogate.statistics)[members].sum(axis=0)
        gap = (
            jax.jit(lambda *given: run(score, given, 0.0))(surrogate, total)
            - target.fit(members)[0]
        )
        print(f"{latent}: {gap:.2f}")
        # With two hyperparameters the series has only four shapes.
        most = 1.0 if "few" in settings.get("formula", "") else 0.5
        assert abs(gap) < (most if latent in (None, "rw1") else 2.5)


@pytest.mark.thorough
def test_a_region_whose_sums_overflow_still_has_a_score():
    target = with_stand_in(clusters_of(None, "few ~ 1", family="poisson", region_levels=True))
    curves = np.where(np.arange(6)[:, None] == 0, np.inf, target.first_curves)
    surrogate = jax.jit(type(target).surrogate)(target, curves, 0 * X)
    alone = jax.jit(lambda *given: run(score, given, 0.0))(surrogate, surrogate.statistics[0])
    assert abs(alone) < 5  # as for a region without data
