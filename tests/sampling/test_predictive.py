"""Predictive draws, and ArviZ's checks on a real fit. These also run on the newest JAX."""

import arviz as az
import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr

import stcluster as stc
from stcluster.fits import group, group_names, make_fit
from stcluster.sampling import predictive

pytestmark = pytest.mark.filterwarnings("ignore::stcluster.SamplingWarning")

Y = np.random.default_rng(0).normal(3, 1, 12)
SEEN = np.arange(12) % 4 != 1
PRECISION = 1 / 4 + SEEN.sum()
MEAN = Y[SEEN].sum() / PRECISION


def normal_mean(y, seen=SEEN):
    mu = numpyro.sample("mu", dist.Normal(0, 2))
    numpyro.deterministic("twice", 2 * mu)
    numpyro.factor("nothing", 0.0)
    with numpyro.plate("unit", len(y)), numpyro.handlers.mask(mask=seen):
        numpyro.sample("y", dist.Normal(mu, 1), obs=y)


@pytest.fixture(scope="module")
def fit():
    fit = stc.sample(normal_mean, Y, chains=2, warmup=200, draws=500, seed=0, progress=False)
    return stc.posterior_predictive(fit, normal_mean, Y, seed=0)


def assert_laid_out_like_the_data(fit, name):
    for site, observed in group(fit, "observed_data").items():
        replicated = group(fit, name)[site]
        assert replicated.dims == ("chain", "draw", *observed.dims)
        assert replicated.isel(chain=0, draw=0, drop=True).coords.equals(observed.coords)


def test_the_fit_and_its_replicates_match_the_conjugate_answer(fit, tmp_path):
    mu = group(fit, "posterior")["mu"]
    assert mu.mean() == pytest.approx(MEAN, abs=0.06)
    assert mu.std() == pytest.approx(PRECISION**-0.5, rel=0.12)
    assert_laid_out_like_the_data(fit, "posterior_predictive")
    noise = group(fit, "posterior_predictive")["y"] - mu
    assert noise.shape == (2, 500, 9)
    assert len(np.unique(noise)) == noise.size
    assert noise.mean() == pytest.approx(0, abs=0.04)
    assert noise.std() == pytest.approx(1, abs=0.025)

    residual, variance = Y[SEEN] - MEAN, 1 / PRECISION
    lppd = -0.5 * (np.log(2 * np.pi * (1 + variance)) + residual**2 / (1 + variance))
    penalty = variance * residual**2 + variance**2 / 2
    stc.save(fit, tmp_path / "fit.nc")
    result = stc.waic(stc.load(tmp_path / "fit.nc"))
    assert result.elpd_waic == pytest.approx((lppd - penalty).sum(), abs=0.2)


@pytest.mark.skipif(not hasattr(az, "waic"), reason="these are ArviZ 0.23's functions")
def test_arviz_s_checks_work(fit):
    assert az.waic(fit).elpd_waic == pytest.approx(stc.waic(fit).elpd_waic)
    assert az.loo(fit).elpd_loo == pytest.approx(stc.waic(fit).elpd_waic, abs=0.1)
    assert len(az.compare({"all": fit, "one": fit.sel(chain=[0])})) == 2
    pit = np.asarray(az.loo_pit(fit, y="y"))
    assert np.corrcoef(pit, Y[SEEN])[0, 1] > 0.95
    az.plot_ppc(fit, num_pp_samples=5)
    az.plot_bpv(fit, kind="t_stat")
    az.plot_ppc(stc.prior_predictive(normal_mean, Y, draws=5, seed=0), group="prior")
    plt.close("all")


def test_a_selection_keeps_its_chains_draws_and_cells(fit):
    part = fit.sel(chain=1, draw=slice(10, 19), y_cell=[7, 2])
    before = group(part, "posterior_predictive").copy(deep=True)
    again = stc.posterior_predictive(part, normal_mean, Y, seed=1)
    assert_laid_out_like_the_data(again, "posterior_predictive")
    replicated = group(again, "posterior_predictive")
    assert replicated["chain"].values.tolist() == [1]
    assert replicated["draw"].values.tolist() == list(range(10, 20))
    xr.testing.assert_identical(group(part, "posterior_predictive"), before)


def test_a_fit_of_another_model_or_other_data_is_refused(fit):
    groups = {name: group(fit, name) for name in group_names(fit)}
    lacking = make_fit(groups | {"posterior": groups["posterior"].drop_vars("mu")})
    with pytest.raises(ValueError, match="latent site 'mu'"):
        stc.posterior_predictive(lacking, normal_mean, Y)
    with pytest.raises(ValueError, match="'y' are not the model's"):
        stc.posterior_predictive(fit, normal_mean, Y + 1)
    with pytest.raises(ValueError, match="no observed site"):
        stc.prior_predictive(lambda: numpyro.sample("x", dist.Normal()))


def test_prior_draws_fill_the_data_s_shape_without_a_plate(monkeypatch):
    def model(y):
        numpyro.sample("y", dist.Normal(numpyro.sample("mu", dist.Normal(0, 2)), 1), obs=y)

    monkeypatch.setattr(predictive, "_BATCH_ENTRIES", 13 * 300)
    prior = stc.prior_predictive(model, Y, draws=1999, seed=0, dims={"y": ["unit"]})
    assert set(group_names(prior)) == {"prior", "prior_predictive", "observed_data"}
    assert_laid_out_like_the_data(prior, "prior_predictive")
    draws = group(prior, "prior_predictive")["y"].to_numpy()[0]
    assert draws.dtype == np.float64
    assert len(np.unique(draws)) == 1999 * 12
    np.testing.assert_allclose(np.cov(draws.T), 4 + np.eye(12), atol=0.5)


def test_an_improper_prior_is_refused():
    def model():
        mu = numpyro.sample("mu", dist.ImproperUniform(dist.constraints.real, (), ()))
        numpyro.sample("y", dist.Normal(mu), obs=1.0)

    with pytest.raises(ValueError, match="improper"):
        stc.prior_predictive(model)


def test_a_zoo_model_s_draws_are_by_region_and_replicate_their_own_curve():
    table = pd.DataFrame({"region": list("aabbcc"), "time": [1, 2] * 3, "y": Y[:6]}).drop(3)
    model = stc.models.spanning_tree(
        "y ~ 1",
        stc.read_panel(table),
        nx.path_graph("abc"),
        priors={"sigma": dist.LogNormal(-12, 0.1)},
    )
    prior = stc.prior_predictive(model, draws=20, seed=0)
    draws, observed = group(prior, "prior"), group(prior, "observed_data")
    np.testing.assert_allclose(draws["intercept"], draws["curve"].isel(time=0))
    curve = draws["curve"].sel(region=observed["cell_region"], time=observed["cell_time"])
    np.testing.assert_allclose(group(prior, "prior_predictive")["y"], curve, atol=1e-3)

    fit = make_fit({"posterior": draws.sel(region=list("cab")), "observed_data": observed})
    replicated = stc.posterior_predictive(fit, model, seed=0)
    assert_laid_out_like_the_data(replicated, "posterior_predictive")
    np.testing.assert_allclose(group(replicated, "posterior_predictive")["y"], curve, atol=1e-3)
    with pytest.raises(ValueError, match="only chains and draws"):
        stc.posterior_predictive(fit.sel(region=["a", "b"]), model)
