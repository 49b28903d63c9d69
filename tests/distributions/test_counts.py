import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from stcluster.distributions import Counts
from stcluster.distributions.counts import nodes_for
from stcluster.distributions.family import COUNT_FAMILIES, softplus

pytestmark = pytest.mark.usefixtures("double_precision")


def reference(family, y, predictor, exposure, dispersion=4.0):
    if family == "binomial":
        return stats.binom.logpmf(y, exposure, special.expit(predictor))
    mean = exposure * np.exp(predictor)
    if family == "poisson":
        return stats.poisson.logpmf(y, mean)
    return stats.nbinom.logpmf(y, dispersion, dispersion / (dispersion + mean))


def integrated(family, y, predictor, exposure, sd, dispersion=4.0):
    z = np.linspace(-12, 12, 48001)
    terms = reference(family, y[:, None], predictor + sd * z, exposure, dispersion)
    return special.logsumexp(terms + special.log_softmax(-0.5 * z**2), axis=1)


def counts(family, predictor, exposure, dispersion=4.0, **keywords):
    dispersion = dispersion if family == "negative_binomial" else None
    return Counts(family, predictor, exposure, dispersion=dispersion, **keywords)


@pytest.mark.parametrize("family", COUNT_FAMILIES)
def test_without_a_cell_effect_it_equals_scipy(family):
    y = np.array([0, 1, 7, 40])
    found = counts(family, -1.2, 40.0).log_prob(y)
    np.testing.assert_allclose(found, reference(family, y, -1.2, 40), atol=1e-8)


@pytest.mark.parametrize("family", COUNT_FAMILIES)
@pytest.mark.parametrize(("sd", "error"), [(0.05, 1e-8), (0.5, 1e-6), (1.0, 1e-4), (2.0, 3e-3)])
def test_quadrature_error_is_as_documented(family, sd, error):
    y = np.array([0, 1, 2, 5, 20])
    for predictor in (-6.0, -3.0, -1.0, 1.0):
        found = counts(family, predictor, 20.0, cell_sd=sd).log_prob(y)
        np.testing.assert_allclose(found, integrated(family, y, predictor, 20, sd), atol=error)


@pytest.mark.parametrize("family", ["poisson", "binomial"])
@pytest.mark.parametrize("least", [50, 1000])
@pytest.mark.parametrize("sd", [0.02, 0.3, 2.0])
def test_fewer_nodes_suffice_for_large_counts(family, least, sd):
    y = np.array([least, 1.3 * least])
    nodes = nodes_for(COUNT_FAMILIES[family], y, np.full(2, 4.0 * least))
    found = counts(family, -1.2, 4.0 * least, cell_sd=sd, nodes=nodes).log_prob(y)
    assert nodes < 11
    np.testing.assert_allclose(found, integrated(family, y, -1.2, 4 * least, sd), atol=1e-4)


def test_a_negative_binomial_is_skewed_at_any_count_and_keeps_all_nodes():
    assert nodes_for(COUNT_FAMILIES["negative_binomial"], np.array([5000.0]), np.ones(1)) == 11


@pytest.mark.parametrize("family", COUNT_FAMILIES)
def test_gradients_match_finite_differences_of_the_integral(family):
    y, point = np.array([0, 3, 11]), np.array([-1.0, 0.6, 4.0])
    found = jax.grad(lambda p: counts(family, p[0], 20.0, p[2], cell_sd=p[1]).log_prob(y).sum())(
        point
    )
    for index, step in enumerate(1e-5 * np.eye(3)):
        up, down = (
            integrated(family, y, p[0], 20, *p[1:]).sum() for p in (point + step, point - step)
        )
        assert found[index] == pytest.approx((up - down) / 2e-5, abs=2e-4)


def test_no_exposure_means_no_count():
    def log_prob(predictor, y):
        return Counts("poisson", predictor, 0.0, cell_sd=0.3).log_prob(y)

    assert jax.value_and_grad(log_prob)(0.2, 0) == (0, 0)
    assert log_prob(0.2, 1) == -np.inf


def test_a_huge_dispersion_is_a_poisson():
    found = Counts("negative_binomial", 4.0, dispersion=6e16).log_prob(39)
    assert found == pytest.approx(-5.22991, abs=1e-5)


@pytest.mark.parametrize("family", COUNT_FAMILIES)
def test_draws_follow_the_density(family):
    distribution = counts(family, -1.5, 12.0, cell_sd=0.6)
    draws = np.asarray(distribution.sample(jax.random.key(0), (50_000,)))
    observed = np.bincount(draws)[:10] / len(draws)
    np.testing.assert_allclose(observed, np.exp(distribution.log_prob(np.arange(10))), atol=0.006)


def test_softplus_is_exact_to_rounding():
    x = np.linspace(-60, 60, 4001)
    np.testing.assert_allclose(softplus(jnp.asarray(x)), np.logaddexp(0, x), rtol=2e-15)
