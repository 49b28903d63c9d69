"""Distances, Gaussian processes at points, and ordered autoregressions, against dense algebra."""

import jax
import numpy as np
import pytest
from jax.test_util import check_grads
from numpyro.distributions import biject_to
from scipy import special, stats
from scipy.signal import lfilter
from scipy.spatial.distance import cdist

from stcluster.distributions.ordered import OrderedAR1
from stcluster.distributions.point_fields import Correlation, carry_over, distances_km, point_field
from stcluster.zoo.dynamic_mixture.variogram import variogram_range

pytestmark = pytest.mark.usefixtures("double_precision")


def covariance(field):
    factor = np.asarray(field(np.eye(field.size)))
    return factor.T @ factor


def test_great_circles_cross_the_date_line_and_the_pole():
    first = np.array([[179.5, 0.0], [10.0, 89.0], [2.3522, 48.8566]])
    second = np.array([[-179.5, 0.0], [190.0, 89.0], [-0.1278, 51.5074]])
    found = np.diag(distances_km(first, second, spherical=True))
    np.testing.assert_allclose(found, [111.195, 222.39, 343.56], rtol=1e-4)


@pytest.mark.parametrize(
    ("kind", "nu"), [("exponential", 0.5), ("matern32", 1.5), ("matern52", 2.5)]
)
def test_the_field_has_the_matern_covariance_with_coincident_stations(kind, nu):
    points = np.random.default_rng(0).uniform(0, 100, (30, 2))
    points[7], points[20] = points[3], points[3] + 1e-9
    x = np.maximum(np.sqrt(2 * nu) * cdist(points, points) / 40, 1e-30)
    expected = 2 ** (1 - nu) / special.gamma(nu) * x**nu * special.kv(nu, x)
    field = point_field(points, Correlation(kind, 40.0, spherical=False))[0]
    np.testing.assert_allclose(covariance(field), expected, atol=1e-8)


def test_a_smooth_correlation_is_positive_definite_on_the_whole_globe():
    rng = np.random.default_rng(0)
    points = np.column_stack([rng.uniform(-180, 180, 200), rng.uniform(-90, 90, 200)])
    matrix = Correlation("matern52", 20_000.0, spherical=True).between(points, points)
    assert np.linalg.eigvalsh(matrix).min() > -1e-10


@pytest.mark.parametrize(("kind", "limit"), [("exponential", 0.01), ("matern32", 0.002)])
def test_many_stations_get_a_low_rank_field_with_the_right_variance(kind, limit):
    points = np.random.default_rng(0).uniform(0, 1000, (1500, 2))
    points[1] = points[0]
    shape = Correlation(kind, 140.0, spherical=False)
    field = point_field(points, shape)[0]
    found = covariance(field)
    error = np.abs(found - shape.between(points, points))
    print(f"{kind}: root mean square {np.sqrt(np.mean(error**2)):.4f}, worst {error.max():.3f}")
    assert field.loadings.shape[1] <= 500
    np.testing.assert_allclose([*np.diag(found), found[0, 1]], 1.0)
    assert np.sqrt(np.mean(error**2)) < limit


@pytest.mark.usefixtures("double_precision")
@pytest.mark.parametrize("steps", [1, 2, 8, 9])
def test_carry_over_is_an_autoregression_with_the_right_derivatives(steps):
    rho, shocks = np.array([-0.7, 0.9]), np.random.default_rng(0).normal(size=(2, steps, 3))
    expected = [lfilter([1], [1, -r], own, axis=0) for r, own in zip(rho, shocks, strict=True)]
    np.testing.assert_allclose(carry_over(rho, shocks), expected)
    check_grads(jax.jit(carry_over), (rho, shocks), order=1)


def test_the_variogram_finds_the_range_under_noise_and_gaps():
    rng = np.random.default_rng(0)
    points = rng.uniform(0, 1000, (150, 2))
    y = np.linalg.cholesky(np.exp(-cdist(points, points) / 120)) @ rng.normal(size=(150, 200))
    y += 50 + rng.normal(0, 0.5, y.shape) + rng.normal(0, 10, 200)
    y[rng.uniform(size=y.shape) < 0.3] = np.nan
    assert variogram_range(y, points, "exponential", False) == pytest.approx(120, rel=0.15)


RHO, SCALE = np.array([0.9, -0.5, 0.3]), np.array([1.0, 0.5, 2.0])


def truncated_normals(z):
    """For draws (..., series, time), each entry's law given those before it."""
    first = np.arange(z.shape[-1]) == 0
    loc = np.where(first, 1.0, RHO[:, None] * np.roll(z, 1, -1))
    scale = np.where(first, 3.0, SCALE[:, None])
    low = np.concatenate([np.full_like(z[..., :1, :], -np.inf), z[..., :-1, :]], axis=-2)
    return stats.truncnorm((low - loc) / scale, np.inf, loc, scale)


def test_ordered_series_have_the_truncated_normals_density_and_draws():
    law = OrderedAR1(RHO, SCALE, 1.0, 3.0, 4)
    z = np.asarray(jax.jit(lambda key: law.sample(key, (20_000,)))(jax.random.key(0)))
    assert (np.diff(z, axis=1) > 0).all()
    oracle = truncated_normals(z)
    np.testing.assert_allclose(jax.jit(law.log_prob)(z), oracle.logpdf(z).sum((1, 2)), rtol=1e-6)
    assert stats.kstest(oracle.cdf(z).ravel(), "uniform").pvalue > 0.01


def test_the_ordering_transform_inverts_and_has_its_jacobian():
    transform = biject_to(OrderedAR1.support)
    x = np.random.default_rng(0).normal(size=(3, 2))
    np.testing.assert_allclose(transform.inv(np.asarray(transform(x))), x)
    jacobian = jax.jit(jax.jacobian(transform))(x).reshape(6, 6)
    assert transform.log_abs_det_jacobian(x, None) == pytest.approx(np.linalg.slogdet(jacobian)[1])
