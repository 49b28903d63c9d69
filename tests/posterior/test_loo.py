"""PSIS-LOO against exact leave-one-out densities. These also run on ArviZ 1.x."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import stcluster as stc
from stcluster.fits import make_fit

Y = np.random.default_rng(0).normal(size=12)


def normal_fit(y, sd, draws=4000):
    """A normal mean with a flat prior."""
    means = np.random.default_rng(1).normal(y.mean(), sd / np.sqrt(len(y)), (1, draws, 1))
    pointwise = xr.Dataset({"y": (("chain", "draw", "unit"), stats.norm.logpdf(y, means, sd))})
    return make_fit({"observed_data": xr.Dataset({"y": ("unit", y)}), "log_likelihood": pointwise})


def exact(sd):
    others = len(Y) - 1
    return stats.norm.logpdf(Y, (Y.sum() - Y) / others, sd * np.sqrt(1 + 1 / others)).sum()


def test_loo_is_the_density_of_each_observation_given_the_others():
    table = stc.compare({"wide": normal_fit(Y, 3.0), "right": normal_fit(Y, 1.0)}, ic="loo")
    assert table.index.tolist() == ["right", "wide"]
    np.testing.assert_allclose(table.elpd_loo, [exact(1.0), exact(3.0)], atol=0.06)
    np.testing.assert_allclose(table.elpd_diff, table.elpd_loo.max() - table.elpd_loo, atol=1e-9)
    assert (table.pareto_k < 0.5).all() and not table.warning.any()


def test_an_observation_that_sways_the_fit_is_warned_of():
    y = np.append(Y, 40.0)
    with pytest.warns(UserWarning, match=r"In 'narrow', the Pareto k of \d+ of the 13"):
        table = stc.compare({"narrow": normal_fit(y, 1.0), "wide": normal_fit(y, 40.0)}, ic="loo")
    assert table.warning.to_dict() == {"wide": False, "narrow": True}


def test_too_few_draws_give_no_loo():
    fits = {"few": normal_fit(Y, 1.0, 20), "many": normal_fit(Y, 1.0)}
    assert stc.compare(fits).elpd_loo.isna().to_dict() == {"few": True, "many": False}
    with pytest.raises(ValueError, match="50 draws or more"):
        stc.compare(fits, ic="loo")
