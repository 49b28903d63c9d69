"""``stc.predict`` as a user meets it, on fits that the release saved."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import numpyro
import pandas as pd
import pytest
import released
import xarray as xr
from heard import heard
from tiny_models import ZOO, normal_mean

import stcluster as stc
from stcluster.fits import group, group_names

PANEL = stc.read_panel(released.table())
WEEKS = pd.date_range(released.WEEKS[-1], periods=5, freq="7D")[1:]
LATER = PANEL.isel(time=slice(-4, None)).assign_coords(time=WEEKS).drop_vars(["y", "pm"])
FILLED = PANEL.fillna({"x": 0.0})

pytestmark = pytest.mark.filterwarnings("ignore:.*extrapolated", "ignore:.*missing")


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fits")
    return {name: (released.fit(name, folder), released.model(name)) for name in ZOO}


def predictions(pair, *arguments, **settings):
    return group(stc.predict(*pair, *arguments, **{"seed": 0} | settings), "predictions")


@pytest.mark.parametrize("name", ZOO)
def test_a_released_fit_forecasts_and_the_result_is_saved_whole(saved, name, tmp_path):
    fit, model = saved[name]
    result = stc.predict(fit, model, LATER, seed=0)
    assert "predictions" not in group_names(fit)
    found = group(result, "predictions")["pm" if name == "dynamic_mixture" else "y"]
    assert found.dims == ("chain", "draw", "region", "time") and found.shape == (2, 5, 6, 4)
    assert np.isfinite(found).all() and found.horizon.values.tolist() == [1, 2, 3, 4]
    stc.save(result, tmp_path / "fit.nc")
    loaded = stc.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(stc.prediction_table(loaded), stc.prediction_table(result))


@pytest.mark.parametrize("name", ["car", "spanning_tree"])
def test_a_fitted_cells_mean_is_the_fits_own(saved, name):
    posterior = group(saved[name][0], "posterior")
    variance = posterior.tau2_interaction if name == "car" else posterior.cell_sd**2
    true = 20 * np.exp(posterior.curve + variance / 2).where(PANEL.x.notnull() | (name != "car"))
    found = predictions(saved[name], incomplete="blank").y_mean
    np.testing.assert_allclose(found, true.transpose(*found.dims), 1e-5)


def test_changed_covariates_and_expected_counts_scale_the_mean(saved):
    before = predictions(saved["car"], FILLED).y_mean
    after = predictions(saved["car"], FILLED.assign(x=FILLED.x + 1, expected=3 * FILLED.expected))
    ratio = 3 * np.exp(group(saved["car"][0], "posterior").beta.sel(covariate="x", drop=True))
    np.testing.assert_allclose(after.y_mean, before * ratio, 1e-5)


def test_a_changed_exposure_acts_over_its_lags_in_each_draws_own_cluster(saved):
    pulse = FILLED.copy(deep=True)
    pulse["smoke"][0, 5] += 0.5
    before, after = (predictions(saved["dlnm"], each).y_mean for each in (FILLED, pulse))
    fit = saved["dlnm"][0]
    surface = stc.relative_risk(fit, at=[0.5], reference=0.0).surface.squeeze("exposure")
    own = surface.isel(cluster=group(fit, "posterior").label.isel(region=0))
    true = np.ones(before.shape)
    true[:, :, 0, 3:6] = own.transpose("chain", "draw", "lag")  # two weeks are only history
    np.testing.assert_allclose(after / before, true, 1e-5)


@pytest.mark.parametrize("name", ZOO)
def test_cells_are_joined_by_id_and_time(saved, name):
    mean = "pm_mean" if name == "dynamic_mixture" else "y_mean"
    part = FILLED.sel(region=["e", "b"]).isel(time=[9, 7])
    whole, found = (predictions(saved[name], each)[mean] for each in (FILLED, part))
    xr.testing.assert_allclose(found, whole.sel(region=["e", "b"], time=released.WEEKS[[7, 9]]))


def test_polynomials_keep_the_fits_basis_and_say_when_they_extrapolate(saved):
    with pytest.warns(UserWarning, match=r"poly\(time, 2\) is extrapolated in 24 of the 24"):
        later = predictions(saved["spanning_tree"], LATER).y_mean
    with warnings.catch_warnings(action="error", category=UserWarning):
        fitted = predictions(saved["spanning_tree"]).y_mean
    series = np.log(xr.concat([fitted, later], "time"))
    np.testing.assert_allclose(np.diff(series, 3), 0, atol=1e-5)


@pytest.mark.parametrize(
    ("name", "new_data", "message"),
    [
        ("car", None, "1 of the 96 cells to predict lack a value of 'x'"),
        ("car", LATER.drop_vars("expected"), "needs 'expected'"),
        ("car", LATER.assign(expected=LATER.expected.shift(time=1)), "lack a value of 'expected'"),
        ("car", LATER.assign(expected=-LATER.expected), "0 or more"),
        ("car", LATER.assign_coords(time=WEEKS + pd.Timedelta(days=3)), "whole steps of"),
        ("car", LATER.assign_coords(time=[17, 18, 19, 20]), "both as dates or both as numbers"),
        ("car", LATER.assign_coords(region=list("abcdez")), "'z'"),
        ("dlnm", LATER.drop_vars("smoke"), "'smoke' at every lag"),
        ("dlnm", LATER.isel(time=[2, 3]), "'smoke' at every lag"),
        ("dynamic_mixture", LATER.assign_coords(region=list("abcdez")), "sites="),
    ],
)
def test_what_is_needed_and_absent_is_an_error(saved, name, new_data, message):
    with pytest.raises(ValueError, match=message):
        predictions(saved[name], new_data)


def test_the_model_must_be_the_fits(saved):
    graph, counts = (
        stc.read_graph(released.regions_map()),
        {"family": "poisson", "expected": "expected"},
    )
    others = [
        saved["spanning_tree"][1],
        stc.models.car("y ~ x + time", PANEL.assign(y=PANEL.y + 1), graph, **counts),
        stc.models.car("y ~ x + time", PANEL, graph, interaction=False, **counts),
        stc.models.car("y ~ x", PANEL, graph, **counts),
    ]
    for model in others:
        with pytest.raises(ValueError, match=r"Pass the model that stc\.sample was given"):
            stc.predict(saved["car"][0], model, FILLED)
    with pytest.raises(ValueError, match="posterior_predictive"):
        stc.predict(saved["car"][0], normal_mean)


def test_a_handler_that_fixes_a_site_is_followed(saved):
    model = numpyro.handlers.condition(saved["car"][1], {"rho_time": 0.5})
    fit = stc.sample(model, chains=1, warmup=5, draws=5, seed=0, progress=False)
    assert np.isfinite(predictions((fit, model), LATER).y).all()


def test_new_stations_are_predicted_at_the_fitted_times(saved):
    table = pd.DataFrame({"region": ["new"], "lon": [4.5], "lat": [50.4], "height": [2.0]})
    found = predictions(saved["dynamic_mixture"], stc.read_sites(table)).pm_mean
    levels = group(saved["dynamic_mixture"][0], "posterior").level
    assert found.region.values.tolist() == ["new"]
    assert (abs(found - levels).min("cluster") < 1e-5).all()
    with pytest.raises(ValueError, match="ids of their own"):
        predictions(saved["dynamic_mixture"], stc.read_sites(table.assign(region="a")))
    with pytest.raises(ValueError, match="add it to the graph"):
        predictions(saved["car"], stc.read_sites(table))


def test_a_seed_repeats_the_draws_and_a_memory_limit_thins_them(saved):
    first, second, other = (predictions(saved["car"], LATER, seed=seed).y for seed in (1, 1, 2))
    assert first.equals(second) and not first.equals(other)
    few, said = heard(lambda: predictions(saved["car"], LATER, memory_gb=2e-6))
    assert "one draw in 3" in said and few.draw.values.tolist() == [0, 3]


@pytest.fixture(scope="module")
def forecast(saved):
    """Its ten draws of each cell are 1 to 10, plus 100 for each week ahead."""
    result = stc.predict(*saved["car"], LATER, seed=0)
    values = np.arange(1.0, 11).reshape(2, 5, 1, 1) + 100 * np.arange(1, 5)
    group(result, "predictions")["y"].values[:] = values
    return result


def test_the_table_of_predictions_by_hand(forecast):
    table = stc.prediction_table(forecast, prob=0.7, threshold=207)
    row = table.set_index(["region", "time"]).loc["c", WEEKS[1]]
    assert row.tolist() == [2, 205.5, 205, 202, 209, 0.3]
    relative = stc.prediction_table(forecast, threshold=207 / 20, relative=True)
    assert relative.exceedance.tolist() == table.exceedance.tolist() == [0, 0.3, 1, 1] * 6


def test_the_hubverse_format(forecast, saved):
    table = stc.hubverse_table(forecast, target="wk inc case")
    assert len(table) == 6 * 4 * 23
    assert table.query("location == 'b' and horizon == 3 and output_type_id == 0.25").to_dict(
        "records"
    ) == [
        {
            "reference_date": released.WEEKS[-1],
            "target": "wk inc case",
            "horizon": 3,
            "target_end_date": WEEKS[2],
            "location": "b",
            "output_type": "quantile",
            "output_type_id": 0.25,
            "value": 303,
        }
    ]
    shifted = stc.hubverse_table(forecast, reference_date=str(WEEKS[0].date()), quantiles=[0.5])
    assert shifted.horizon.tolist() == [0, 1, 2, 3] * 6
    assert (shifted.target_end_date - shifted.reference_date).dt.days.equals(7 * shifted.horizon)
    with pytest.raises(ValueError, match="no forecast"):
        stc.hubverse_table(stc.predict(*saved["car"], FILLED))
    with pytest.raises(ValueError, match=r"result of stc\.predict"):
        stc.hubverse_table(saved["car"][0])


def test_a_fan_chart_shows_the_data_and_the_intervals(forecast):
    (ax,) = stc.plot.fan_chart(forecast, "c", probs=[0.7], history=3).axes
    np.testing.assert_array_equal(ax.lines[-1].get_ydata()[:3], PANEL.y.sel(region="c")[-3:])
    heights = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert (heights.min(), heights.max()) == (102, 409)
    total = stc.plot.fan_chart(forecast).axes[0]
    assert total.get_title("left") == "Total of 6 regions"
    assert total.lines[0].get_ydata().tolist() == [630, 1230, 1830, 2430]
    plt.close("all")


def test_exceedance_maps_colour_each_period_by_its_chance(forecast):
    figure = stc.plot.exceedance_maps(forecast, released.regions_map(), 207, times=WEEKS[:2])
    for ax, chance in zip(figure.axes, (0.0, 0.3), strict=False):
        figure.canvas.draw()
        colours = ax.collections[0].get_facecolors()
        np.testing.assert_allclose(colours, np.broadcast_to(plt.cm.YlOrRd(chance), colours.shape))
    plt.close("all")
