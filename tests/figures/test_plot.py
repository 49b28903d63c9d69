import geopandas as gpd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import shapely
from fake_fits import fake_car_fit, fake_fit, grid_edges
from matplotlib.collections import LineCollection
from matplotlib.colors import to_hex
from matplotlib.text import Text

from stcluster import plot
from stcluster.figures.colours import cluster_colours, lighten
from stcluster.fits import group

pytestmark = pytest.mark.filterwarnings("error")

# Not valid mathtext, so drawing fails wherever it is parsed as such.
AWKWARD = r"$\nonsense{$"
REGIONS = [f"r{index}" for index in range(5)] + [AWKWARD]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture
def cells():
    """Two rows of three unit squares, listed in another order than the fit's regions."""
    boxes = [shapely.box(i % 3, i // 3, i % 3 + 1, i // 3 + 1) for i in range(6)]
    return gpd.GeoDataFrame({"region": REGIONS}, geometry=boxes).iloc[[3, 5, 0, 2, 1, 4]]


def small_fit(edges=None):
    rng = np.random.default_rng(0)
    label = np.tile([0, 0, 2, 0, 0, 5], (2, 20, 1))
    label[:, :5, 1] = 2
    fit = fake_fit(
        label,
        edges=edges or grid_edges(2, 3),
        regions=REGIONS,
        time=pd.date_range("2020-01-06", periods=8, freq="7D"),
        curve=rng.normal(size=(2, 20, 6, 8)),
        n_clusters=np.full((2, 20), 3),
        stats={"lp": rng.normal(size=(2, 20))},
        constants={"response": np.arange(48.0).reshape(6, 8), "exposure": np.full((6, 8), 4)},
    )
    fit.posterior.attrs["response"] = AWKWARD
    return fit


def drawn_texts(figure):
    figure.canvas.draw()
    return [text.get_text() for text in figure.findobj(Text)]


def test_the_map_is_joined_by_id_and_numbers_lie_inside_their_clusters(cells):
    ax = plot.cluster_map(small_fit(), cells)
    shapes = cells.set_index("region").geometry
    members = {"0": ["r0", "r1", "r3", "r4"], "1": ["r2"], "2": [AWKWARD]}
    assert [text.get_text() for text in ax.texts] == list(members)
    for text in ax.texts:
        assert (
            shapes[members[text.get_text()]]
            .union_all()
            .contains(shapely.Point(text.get_position()))
        )


def test_the_map_can_be_a_file_with_its_own_id_column(cells, tmp_path):
    cells.rename(columns={"region": "name"}).set_crs(4326).to_file(tmp_path / "map.geojson")
    _, ax = plt.subplots()
    labels = dict(zip(REGIONS, [AWKWARD] * 3 + ["b"] * 3, strict=True))
    drawn = plot.cluster_map(
        small_fit(), tmp_path / "map.geojson", labels=labels, region="name", ax=ax
    )
    assert drawn is ax
    assert "2 clusters of 6 regions" in drawn_texts(ax.figure)


def test_a_map_that_lacks_a_region_or_the_id_column_is_refused(cells):
    with pytest.raises(ValueError, match="r3"):
        plot.cluster_map(small_fit(), cells.iloc[1:])
    with pytest.raises(ValueError, match="state"):
        plot.cluster_map(small_fit(), cells, region="state")


def test_neighbours_differ_in_colour_when_clusters_outnumber_colours():
    edges = grid_edges(8, 8)
    colours = cluster_colours(fake_fit([[np.arange(64)]], edges=edges), np.arange(64))
    assert all(colours[a] != colours[b] for a, b in edges)


def test_curves_lie_over_the_data_in_the_colours_of_the_map(cells):
    fit = small_fit()
    figure = plot.overview(fit, cells)
    map_axes, *panels = figure.axes
    fills = {to_hex(colour) for colour in map_axes.collections[0].get_facecolor()}
    assert {lighten(panel.lines[-1].get_color()) for panel in panels} == fills

    data, mean = panels[1].lines
    np.testing.assert_allclose(data.get_ydata(), np.arange(16, 24) / 4)
    expected = np.exp(group(fit, "posterior")["curve"].sel(region="r2")).mean(("chain", "draw"))
    np.testing.assert_allclose(mean.get_ydata(), expected)
    assert {f"{AWKWARD} / expected", f"Cluster 2: {AWKWARD}"} <= set(drawn_texts(figure))


def test_curves_say_what_they_leave_out():
    figure = plot.curves(small_fit().sel(chain=0), max_panels=1)
    assert len(figure.axes) == 1
    assert any("2 more clusters with 2 regions" in text for text in drawn_texts(figure))


@pytest.mark.parametrize("gap", [0, 1e-4])
def test_each_border_carries_its_probability(cells, gap):
    cells = cells.set_geometry(cells.buffer(-gap))
    ax = plot.boundaries(small_fit([*grid_edges(2, 3), (1, 5), (0, 5)]), cells)
    borders, links = [drawn for drawn in ax.collections if isinstance(drawn, LineCollection)]
    probability = {
        tuple(np.round(shapely.LineString(line).centroid.coords[0], 1)): value
        for line, value in zip(borders.get_segments(), borders.get_array(), strict=True)
        if shapely.LineString(line).length > 0.5
    }
    assert probability == {
        (1, 0.5): 0.25,
        (2, 0.5): 0.75,
        (1, 1.5): 0,
        (2, 1.5): 1,
        (0.5, 1): 0,
        (1.5, 1): 0.25,
        (2.5, 1): 1,
    }
    np.testing.assert_allclose(links.get_segments(), [[[0.5, 0.5], [2.5, 1.5]]])
    np.testing.assert_allclose(ax.collections[-1].get_offsets(), [[2, 1]], atol=0.01)


def test_boundaries_need_a_graph(cells):
    with pytest.raises(ValueError, match="no graph"):
        plot.boundaries(fake_fit([[range(6)]], regions=REGIONS), cells)


def test_traces_have_a_line_for_each_chain():
    fit = small_fit()
    figure = plot.traces(fit, "curve")
    assert len(figure.axes) == 6
    lp = [line.get_ydata() for line in figure.axes[0].lines]
    np.testing.assert_array_equal(lp, group(fit, "sample_stats")["lp"])
    assert f"curve[region={AWKWARD}, time=2020-02-24] (entry 48 of 48)" in drawn_texts(figure)
    assert len(plot.traces(fit.sel(chain=1)).axes[1].lines) == 1
    with pytest.raises(ValueError, match="no variable"):
        plot.traces(fit, ["sigma"])


def test_no_line_or_band_crosses_a_gap_in_time():
    time = pd.to_datetime(["2006-06-01", "2006-06-02", "2010-01-01", "2013-06-01", "2013-06-02"])
    effect = np.arange(5.0) + np.array([-1, 1])[None, :, None]
    (ax,) = plot.effects(fake_car_fit(np.ones((6, 5)), time=time, time_effect=effect)).axes
    np.testing.assert_array_equal(ax.lines[-1].get_ydata(), [0, 1, np.nan, 2, np.nan, 3, 4])
    shaded, _, lone = ax.collections
    assert len(shaded.get_paths()) == 3
    assert lone.get_offsets()[:, 1].tolist() == [2]

    constants = {"response": np.ones((1, 5))}
    fit = fake_fit([[[0]]], time=time, curve=np.zeros((1, 1, 1, 5)), constants=constants)
    data, mean = plot.curves(fit).axes[0].lines
    assert np.isnan(data.get_ydata()).sum() == np.isnan(mean.get_ydata()).sum() == 2


@pytest.mark.parametrize(("peak", "is_cut"), [(4.0, False), (100.0, True)])
def test_a_spike_in_the_data_does_not_flatten_the_curves(peak, is_cut):
    constants = {"response": np.array([[0.0, 1.0, peak]])}
    figure = plot.curves(fake_fit([[[0]]], curve=np.zeros((1, 1, 1, 3)), constants=constants))
    assert (figure.axes[0].get_ylim()[1] < peak) == is_cut
    assert ("cut off" in figure.get_supxlabel()) == is_cut


def test_a_region_may_have_several_rows_of_the_map(cells):
    island = gpd.GeoDataFrame({"region": ["r2"]}, geometry=[shapely.box(5, 0, 6, 1)])
    with pytest.warns(UserWarning, match="several shapes"):
        ax = plot.cluster_map(small_fit(), pd.concat([cells, island]))
    assert ax.get_title() == "3 clusters of 6 regions" and ax.dataLim.x1 == 6


def test_the_credible_balls_maps_keep_the_estimates_colours(cells):
    usual, split, merged = [0, 0, 2, 0, 0, 5], [0, 1, 2, 0, 0, 5], [0, 0, 2, 0, 0, 2]
    fit = fake_fit([[usual] * 8 + [split, merged]], edges=grid_edges(2, 3), regions=REGIONS)
    figure = plot.credible_ball(fit, cells)
    estimate, upper, lower, _ = (
        [to_hex(colour) for colour in ax.collections[0].get_facecolor()] for ax in figure.axes
    )
    assert upper[2] == upper[5] and upper[2] in (estimate[2], estimate[5])
    assert [a == b for a, b in zip(lower, estimate, strict=True)] == [1, 0, 1, 1, 1, 1]
    assert lower[1] not in estimate
    assert "95% credible ball: radius 3 pairs of regions" in drawn_texts(figure)
