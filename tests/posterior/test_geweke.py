import numpy as np
import pytest
from fake_fits import fake_fit
from scipy import linalg, signal

import stcluster as stc

pytestmark = pytest.mark.filterwarnings("error")


def chains(count, length, weights=(0.7,)):
    noise = np.random.default_rng(0).normal(size=(count, length + 200))
    return signal.lfilter([1], [1, *np.negative(weights)], noise)[:, 200:]


def test_scores_are_standard_normal_when_stationary_and_large_under_drift():
    steady = chains(400, 4000)
    scores = stc.geweke(fake_fit(steady=steady, drifting=steady + np.linspace(0, 3, 4000)))
    assert abs(scores["steady"].mean()) < 0.15
    assert 0.9 < scores["steady"].std() < 1.15
    assert scores["drifting"].max() < -4


def test_scores_match_yule_walker_equations_solved_directly():
    def variance_of_mean(x):
        n, fits = len(x), []
        covariance = np.correlate(x - x.mean(), x - x.mean(), "full")[n - 1 :] / n
        for order in range(int(10 * np.log10(n)) + 1):
            ahead = covariance[1 : order + 1]
            weights = linalg.solve_toeplitz(covariance[:order], ahead) if order else ahead
            noise = covariance[0] - weights @ ahead
            density = noise * n / (n - order - 1) / (1 - weights.sum()) ** 2
            fits.append((n * np.log(noise) + 2 * order, density / n))
        return min(fits)[1]

    draws = chains(5, 1000, (0.5, -0.3, 0.4))
    expected = [
        (a.mean() - b.mean()) / np.sqrt(variance_of_mean(a) + variance_of_mean(b))
        for a, b in zip(draws[:, :101], draws[:, 499:], strict=True)
    ]
    np.testing.assert_allclose(stc.geweke(fake_fit(x=draws))["x"], expected)


def test_defaults_dims_and_bad_input():
    fit = fake_fit(
        intercept=chains(6, 200).reshape(2, 3, 200).swapaxes(1, 2),
        n_clusters=np.full((2, 200), 3),
        stats={"lp": chains(2, 200)},
    )
    scores = stc.geweke(fit)
    assert list(scores) == ["lp", "n_clusters"]
    assert scores["n_clusters"].isnull().all()
    by_region = stc.geweke(fit.sel(chain=0), "intercept")["intercept"]
    assert by_region.dims == ("chain", "region")
    np.testing.assert_allclose(by_region[0, :2], scores["lp"])
    with pytest.raises(ValueError, match="Did you mean 'intercept'"):
        stc.geweke(fit, "intercpt")
    with pytest.raises(ValueError, match="at most 1"):
        stc.geweke(fit, first=0.6)
    with pytest.raises(ValueError, match="Sample more draws"):
        stc.geweke(fit.sel(draw=slice(0, 30)))
