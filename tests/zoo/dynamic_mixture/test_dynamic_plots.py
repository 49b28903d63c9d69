"""What the plots of a dynamic mixture draw."""

from functools import partial

import geopandas as gpd
import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import shapely
from fake_fits import fake_dynamic_fit
from matplotlib.colors import to_rgba_array

import stcluster as stc
from stcluster.distributions.point_fields import point_field
from stcluster.figures.colours import numbered_colour
from stcluster.fits import make_fit
from stcluster.samplers.description import description_of
from stcluster.zoo.dynamic_mixture import model as model_module

LABEL = np.array([[0, 0, 1], [2, 2, 2], [2, 1, 1], [2, 2, 2]])
LEVEL = np.array([[1.0, 2, 3], [5, 6, 7], [9, 10, 11]])
RESPONSE = np.array([[1, 2, 7], [9, np.nan, 11], [9, 6, 7], [8, 9, 10]])
XY = np.array([[8.0, 59], [9, 61], [12, 60], [10, 60.5]])
PALETTE = to_rgba_array([numbered_colour(cluster) for cluster in range(3)])
NAME = r"cost $\notacommand$"


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def fit():
    level = LEVEL + np.array([-0.5, 0.5]).reshape(1, 2, 1, 1)
    time = pd.date_range("2001", periods=3, freq="YS")
    label = np.tile(LABEL, (1, 2, 1, 1))
    return fake_dynamic_fit(
        label, level, response=RESPONSE, time=time, xy=XY, crs="EPSG:4326", name=NAME
    )


def test_levels_over_the_data(fit):
    ax = stc.plot.levels(fit)
    ax.figure.canvas.draw()  # fails if the name is read as mathtext
    assert ax.get_ylabel() == NAME
    np.testing.assert_allclose([line.get_ydata() for line in ax.lines], LEVEL)
    np.testing.assert_allclose(to_rgba_array([line.get_color() for line in ax.lines]), PALETTE)
    dots, seen = ax.collections[0], ~np.isnan(RESPONSE)
    np.testing.assert_allclose(dots.get_offsets()[:, 1], RESPONSE[seen])
    np.testing.assert_allclose(dots.get_facecolors()[:, :3], PALETTE[LABEL[seen], :3])


def test_each_period_has_its_map(fit):
    axes = stc.plot.period_maps(fit).axes
    assert [ax.get_title() for ax in axes] == ["2001-01-01", "2002-01-01", "2003-01-01"]
    for ax, labels, values in zip(axes, LABEL.T, RESPONSE.T, strict=True):
        dots = ax.collections[0]
        np.testing.assert_allclose(dots.get_offsets(), XY)
        np.testing.assert_allclose(dots.get_edgecolors(), PALETTE[labels])
        np.testing.assert_array_equal(dots.get_facecolors()[:, 3] == 0, np.isnan(values))
        assert ax.get_aspect() == pytest.approx(2)  # at 60 degrees north


def test_the_background_is_projected_to_the_sites(fit):
    land = gpd.GeoSeries([shapely.box(9, 59.5, 11, 60.5), None], crs=4326).to_crs(3035)
    (ax,) = stc.plot.period_maps(fit, land, times="2002-01-01").axes
    outline = np.concatenate(ax.collections[0].get_segments())
    np.testing.assert_allclose([outline.min(0), outline.max(0)], [[9, 59.5], [11, 60.5]])
    with pytest.raises(ValueError, match="near the sites"):
        stc.plot.period_maps(fit, land.set_crs(None, allow_override=True))


def test_a_long_series_is_thinned_with_a_note():
    long = fake_dynamic_fit(np.zeros((1, 1, 1, 144), int), np.zeros((1, 1, 1, 144)))
    figure = stc.plot.period_maps(long)
    assert [figure.axes[index].get_title() for index in (0, 23)] == ["0", "143"]
    assert "24 of 144" in figure.legends[0].get_title().get_text()
    assert len(stc.plot.period_maps(long.isel(time=slice(26)), times="all").axes) == 26


def sites_with(**columns):
    table = {"region": range(4), **columns}
    return gpd.GeoDataFrame(table, geometry=shapely.points(XY), crs=4326).iloc[::-1]


def test_composition_counts_sites_by_a_column_joined_by_id(fit):
    figure = stc.plot.composition(fit, sites_with(kind=[NAME, NAME, None, "traffic"]), "kind")
    figure.canvas.draw()
    heights = [[bars.datavalues for bars in ax.containers] for ax in figure.axes]
    np.testing.assert_allclose(heights[0], [[1, 1, 0], [0, 0, 0], [0, 0, 0]])
    np.testing.assert_allclose(heights[2], [[1, 1, 1], [1, 1, 1], [1, 0, 0]])
    assert [bar.get_y() for bar in figure.axes[2].containers[2]] == [2, 2, 2]
    names = [text.get_text() for text in figure.axes[2].get_legend().get_texts()]
    assert names == [f"{NAME}: 43%", "traffic: 43%", "no value: 14%"]


def test_composition_explains_a_column_that_it_cannot_use():
    data = stc.models.simulate_dynamic_mixture(seed=0, n_sites=12, periods=2)
    sites = data.sites.assign(height=np.arange(12.0)).set_axis(pd.RangeIndex(12, name="region"))
    fit = fake_dynamic_fit(np.zeros((1, 1, 12, 1), int), np.arange(2.0).reshape(1, 1, 2, 1))
    with pytest.raises(ValueError, match=r"no column 'heigth'.*height"):
        stc.plot.composition(fit, sites, "heigth")
    with pytest.raises(ValueError, match=r"pd\.qcut"):
        stc.plot.composition(fit, sites, "height")
    figure = stc.plot.composition(fit, sites.assign(band=pd.qcut(sites.height, 4)), "band")
    assert [bars.datavalues[0] for bars in figure.axes[0].containers] == [3, 3, 3, 3]


@pytest.mark.usefixtures("double_precision")
@pytest.mark.parametrize(("weights", "knots"), [("space_time", 9), ("space", 9), ("space_time", 4)])
def test_field_maps_show_the_models_own_logits_less_the_intercept(weights, knots, monkeypatch):
    monkeypatch.setattr(model_module, "point_field", partial(point_field, most_exact=knots))
    data = stc.models.simulate_dynamic_mixture(seed=0, n_sites=9, periods=5)
    sites = data.sites.set_geometry([*data.sites.geometry[:-1], data.sites.geometry.iloc[0]])
    model = stc.models.dynamic_mixture(
        "y ~ 1", data.panel, sites, clusters=3, weights=weights, range_km=0.5
    )
    prior = stc.prior_predictive(model, draws=3, seed=0)
    fit = make_fit({"posterior": prior.prior, "constant_data": prior.constant_data})
    draws = {name: values.values[0] for name, values in prior.prior.items()}
    logits = jax.vmap(description_of(model).body.logits)(draws | {"intercept": np.zeros((3, 2))})
    expected = np.mean(logits, axis=0)[1:, [0, 4] if weights == "space_time" else [0]]

    figure = stc.plot.field_maps(fit, times=data.panel.time.values[[0, 4]])
    maps = [[ax for ax in part.axes if ax.get_title()] for part in figure.subfigs]
    drawn = [[ax.collections[0].get_array() for ax in row] for row in maps]
    np.testing.assert_allclose(drawn, expected, atol=1e-6)
    assert (maps[0][0].get_title() == "All times") == (weights == "space")


def test_field_maps_need_a_field_in_space():
    data = stc.models.simulate_dynamic_mixture(seed=0, n_sites=9, periods=2)
    model = stc.models.dynamic_mixture("y ~ 1", data.panel, data.sites, clusters=2, weights="time")
    prior = stc.prior_predictive(model, draws=2, seed=0)
    fit = make_fit({"posterior": prior.prior, "constant_data": prior.constant_data})
    with pytest.raises(ValueError, match="weights='time' the weights have no field in space"):
        stc.plot.field_maps(fit)


def test_transitions(fit):
    matrix, top, *_ = stc.plot.transitions(fit).axes
    np.testing.assert_allclose(
        matrix.images[0].get_array(), [[0.5, 0.5, 0], [0, 1, 0], [0, 0.2, 0.8]]
    )
    assert top.get_ylabel() == "From 2"
    np.testing.assert_allclose(top.lines[1].get_ydata(), [1 / 3, 0])
    assert top.lines[1].get_color() == numbered_colour(1)


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (stc.plot.cluster_map, "period_maps"),
        (stc.plot.overview, "period_maps"),
        (stc.plot.risk_maps, "period_maps"),
        (stc.plot.entropy_map, "Select a time"),
        (lambda fit, _: stc.plot.curves(fit), "plot.levels"),
        (lambda fit, _: stc.plot.period_maps(fit, times=[1999]), "Choose from '2001-01-01'"),
        (lambda fit, _: stc.plot.period_maps(fit, times=[]), "is empty"),
    ],
)
def test_refusals_name_the_remedy(fit, draw, message):
    squares = gpd.GeoDataFrame({"region": range(4)}, geometry=shapely.buffer(shapely.points(XY), 1))
    with pytest.raises(ValueError, match=message):
        draw(fit, squares)
    assert not plt.get_fignums()
