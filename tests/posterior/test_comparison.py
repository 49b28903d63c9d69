"""WAIC and the comparison table. These also run on ArviZ 1.x, which has no WAIC of its own."""

import tracemalloc

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from fake_fits import fake_car_fit
from scipy import stats
from scipy.special import expit, logsumexp

import stcluster as stc
from stcluster.fits import group, make_fit

needs_arviz_waic = pytest.mark.skipif(not hasattr(az, "waic"), reason="ArviZ 1.x has no WAIC")

REGIONS = np.array(list("abcdef"))
TIMES = pd.date_range("2020-01-06", periods=5, freq="7D").to_numpy()
RESPONSE = np.random.default_rng(0).poisson(4, (6, 5)).astype(float)
RESPONSE[1, 2] = np.nan


def scored(rate, spread=0.1, response=RESPONSE, order=slice(None), family="poisson"):
    rates = rate * np.exp(spread * np.random.default_rng(1).normal(size=(2, 100, 1, 1)))
    pointwise = stats.poisson.logpmf(response[order], rates)
    return fake_car_fit(
        response[order],
        family=family,
        regions=REGIONS[order],
        time=TIMES,
        pointwise=pointwise,
        curve=np.broadcast_to(np.log(rates), pointwise.shape),
    )


def own_fit(dims=("unit",), coords=None, **sites):
    """A user's fit, from pairs of data and log likelihood."""
    observed = {name: (dims, data) for name, (data, _) in sites.items()}
    pointwise = {name: (("chain", "draw", *dims), values) for name, (_, values) in sites.items()}
    return make_fit(
        {
            "observed_data": xr.Dataset(observed, coords),
            "log_likelihood": xr.Dataset(pointwise, coords),
        }
    )


def test_waic_of_two_draws_worked_by_hand():
    result = stc.waic(own_fit(y=([0, 1], np.log([[[0.1, 0.5], [0.4, 0.5]]]))))
    penalty = np.log(2) ** 2
    pointwise = np.array([np.log(0.25) - penalty, np.log(0.5)])
    np.testing.assert_allclose(result.pointwise["y"], pointwise)
    assert result.elpd_waic == pytest.approx(pointwise.sum())
    assert result.waic == pytest.approx(-2 * pointwise.sum())
    assert result.p_waic == pytest.approx(penalty)
    assert result.se == pytest.approx(abs(np.diff(pointwise)[0]) / np.sqrt(2))
    assert result.warning
    for words in ("log scale", "deviance scale", "all the model's latent sites", "at 1 of"):
        assert words in repr(result)


@needs_arviz_waic
@pytest.mark.filterwarnings("ignore:For one or more samples")
def test_the_numbers_are_arviz_s():
    fits = {"low": scored(2.8), "high": scored(5.2), "vague": scored(4, spread=0.6)}
    for fit in fits.values():
        ours, theirs = stc.waic(fit), az.waic(fit)
        for name in ("elpd_waic", "se", "p_waic", "n_samples", "n_data_points", "warning"):
            assert getattr(ours, name) == pytest.approx(theirs[name])
    ours, theirs = stc.compare(fits), az.compare(fits, ic="waic")
    assert 0.1 < ours["weight"].max() < 0.9
    pd.testing.assert_frame_equal(ours[theirs.columns], theirs, check_names=False, atol=1e-3)


def test_stacking_finds_the_shares_where_each_fit_explains_its_own_observations():
    owner = np.repeat([0, 1], [3, 7])
    fits = {
        name: own_fit(y=(owner, np.tile(np.where(owner == k, -900.0, -2000.0), (1, 2, 1))))
        for k, name in enumerate(["few", "most", "none"])
    }
    table = stc.compare(fits)
    assert table.index.tolist() == ["most", "few", "none"]
    np.testing.assert_allclose(table["weight"], [0.7, 0.3, 0], atol=1e-5)
    np.testing.assert_allclose(table["elpd_diff"], [0, 4400, 7700])
    np.testing.assert_allclose(table["dse"][1:], np.array([2200, 1100]) * np.sqrt(2.1))
    assert "deviance" in repr(table)


def test_cells_are_matched_by_region_and_time():
    expected = stc.compare({"a": scored(3), "b": scored(5)})
    shuffled = stc.compare({"a": scored(3), "b": scored(5, order=[3, 1, 5, 0, 2, 4])})
    pd.testing.assert_frame_equal(shuffled, expected, atol=1e-6)


def test_a_user_s_fit_is_matched_with_the_zoo_s():
    response = np.nan_to_num(RESPONSE)
    zoo = scored(3, response=response)
    values = group(zoo, "log_likelihood")["cases"].to_numpy()
    turned = values.reshape(2, 100, 6, 5)[:, :, ::-1].swapaxes(2, 3)
    coords = {"region": REGIONS[::-1], "time": TIMES}
    fits = {
        "flat": own_fit(y=(response.ravel(), values)),
        "turned": own_fit(("time", "region"), coords, y=(response[::-1].T, turned)),
        "zoo": zoo,
    }
    np.testing.assert_allclose(stc.compare(fits)[["elpd_diff", "dse"]], 0, atol=1e-9)


def test_other_observations_are_refused_with_the_cause():
    moved, changed = RESPONSE.copy(), RESPONSE.copy()
    moved[1, 2], moved[4, 0], changed[2, 3] = 1, np.nan, 99
    with pytest.raises(ValueError, match=r"other cells.\nOnly in 'a': \('e'.*\nOnly in 'b': \('b'"):
        stc.compare({"a": scored(3), "b": scored(3, response=moved)})
    with pytest.raises(ValueError, match=r"other values in 1 of 29.*99.0 at \('c'"):
        stc.compare({"a": scored(3), "b": scored(3, response=changed)})
    with pytest.raises(ValueError, match="29 and 2 observations"):
        stc.compare({"a": scored(3), "b": own_fit(y=([0, 1], np.zeros((1, 2, 2))))})


def test_a_density_beside_probabilities_is_warned_of():
    with pytest.warns(UserWarning, match=r"\['b'\] score a density"):
        stc.compare({"a": scored(3), "b": scored(3, family="gaussian")})


def test_several_sites_are_summed_or_chosen():
    y, z = (([0, 1, 2], values) for values in np.random.default_rng(0).normal(size=(2, 2, 9, 3)))
    both, one = own_fit(y=y, z=z), own_fit(y=y)
    parts = [stc.waic(both, var_name=name).elpd_waic for name in "yz"]
    assert stc.waic(both).elpd_waic == pytest.approx(sum(parts))
    assert stc.compare({"a": both, "b": own_fit(z=z, y=y)})["dse"].max() == 0
    assert stc.compare({"a": both, "b": one}, var_name="y")["dse"].max() == 0
    with pytest.raises(ValueError, match="different sites"):
        stc.compare({"a": both, "b": one})
    with pytest.raises(ValueError, match="no observed site 'w'"):
        stc.waic(both, var_name="w")


def test_unusable_fits_are_refused():
    with pytest.raises(ValueError, match=r"In 'b'.*no 'log_likelihood'"):
        stc.compare({"a": scored(3), "b": fake_car_fit(RESPONSE, intercept=np.zeros((1, 2)))})
    for bad in (np.nan, -np.inf):
        with pytest.raises(ValueError, match=r"y\[unit=1\] is not finite"):
            stc.waic(own_fit(y=([0, 1], np.array([[[0, 0], [0, bad]]]))))
    with pytest.raises(ValueError, match="variance over draws"):
        stc.waic(scored(3).sel(chain=0, draw=0))
    with pytest.raises(ValueError, match="two or more"):
        stc.compare({"a": scored(3)})
    with pytest.raises(TypeError, match="by name"):
        stc.compare(scored(3))


def test_one_chain_and_a_saved_fit_give_their_own_waic(tmp_path):
    fit = scored(3)
    assert stc.waic(fit.sel(chain=1)).waic == stc.waic(fit.sel(chain=[1])).waic
    stc.save(fit, tmp_path / "fit.nc")
    assert stc.compare({"a": fit, "b": stc.load(tmp_path / "fit.nc")})["dse"].max() == 0


def test_memory_stays_far_below_the_log_likelihood_s_size():
    values = np.zeros((4, 500, 4000), np.float32)
    fit = own_fit(y=(np.zeros(4000), values))
    tracemalloc.start()
    stc.waic(fit)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < values.nbytes / 5


@pytest.mark.parametrize("family", ["poisson", "binomial", "negative_binomial"])
def test_conditional_waic_matches_numerical_integration(family):
    response, shape = np.array([[0, 3, np.nan], [12, 7, 1]]), (2, 20_000)
    curve, exposure = np.linspace(-1.5, -0.5, 6).reshape(2, 3), 20
    fit = fake_car_fit(
        response,
        exposure,
        family=family,
        pointwise=np.zeros((*shape, 2, 3)),
        curve=np.broadcast_to(curve, (*shape, 2, 3)),
        tau2_interaction=np.full(shape, 0.49),
        dispersion=np.full(shape, 5.0),
    )
    seen, effect = ~np.isnan(response), np.linspace(-7, 7, 4001)[:, None]
    predictor = curve[seen] + effect
    log_p = {
        "poisson": stats.poisson(exposure * np.exp(predictor)),
        "binomial": stats.binom(exposure, expit(predictor)),
        "negative_binomial": stats.nbinom(5, 5 / (5 + exposure * np.exp(predictor))),
    }[family].logpmf(response[seen])
    weight = np.exp(log_p) * stats.norm.pdf(effect, scale=0.7)
    weight /= weight.sum(axis=0)
    variance = (weight * (log_p - (weight * log_p).sum(axis=0)) ** 2).sum(axis=0)

    result = stc.waic(fit, conditional=True)
    expected = logsumexp(log_p, b=weight, axis=0) - variance
    np.testing.assert_allclose(result.pointwise["cases"], expected, rtol=0.025)
    assert result.conditions_on.endswith("cell effects included")
    assert stc.waic(fit).conditions_on.endswith("integrated out")
    with pytest.raises(ValueError, match="lacks some of the regions"):
        stc.waic(fit.sel(region=[0]), conditional=True)


def test_conditioning_changes_nothing_without_cell_effects():
    assert repr(stc.waic(scored(3), conditional=True)) == repr(stc.waic(scored(3)))
