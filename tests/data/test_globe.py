"""The earth is round."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import released
import shapely
from pyproj import Geod

import stcluster as stc
from stcluster.data import read_map
from stcluster.data.design.stations import station_points
from stcluster.samplers.description import description_of

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def frame(shapes, crs=4326):
    return gpd.GeoDataFrame({"region": range(len(shapes))}, geometry=list(shapes), crs=crs)


def row_of_districts(longitudes):
    corners = [[(w, 60), (e, 60), (e, 61), (w, 61)] for w, e in longitudes]
    return frame(shapely.polygons(corners))


@pytest.mark.parametrize("contiguity", ["queen", "rook"])
@pytest.mark.parametrize(
    "longitudes",
    [
        [(174, 177), (177, 180), (-180, -177), (-177, -174)],
        [(174, 177), (177, -178), (-178, -175), (-175, -172)],
        [(174, 177), (177, -180), (-180, -177), (-177, -174)],
        [(354, 357), (357, 360), (0, 3), (3, 6)],
        [(354, 357), (357, 2), (2, 5), (5, 8)],
    ],
)
def test_neighbours_across_the_seam(longitudes, contiguity):
    districts = row_of_districts(longitudes)
    assert list(stc.read_graph(districts, contiguity=contiguity).edges) == [(0, 1), (1, 2), (2, 3)]
    assert shapely.area(read_map(districts).geometry.values).max() <= 5


def test_a_band_around_the_earth_stays_one():
    districts = frame([shapely.box(-180, -90, 180, -60), shapely.box(10, -60, 20, -50)])
    assert list(stc.read_graph(districts).edges) == [(0, 1)]


@pytest.mark.parametrize(
    ("longitudes", "edges"),
    [
        ([178.5, 179.5, -179.5], {(0, 1), (1, 2)}),
        ([-135, -45, 45, 135], {(0, 1), (1, 2), (2, 3), (0, 3)}),
    ],
)
def test_grids_across_the_seam_and_around_the_earth(longitudes, edges):
    cells = pd.DataFrame({"region": range(len(longitudes)), "lon": longitudes, "lat": 5.0})
    assert set(stc.read_graph(cells).edges) == edges


@pytest.mark.parametrize("crs", [4326, 3857])
def test_islands_are_joined_to_what_is_nearest_on_the_ground(crs):
    rng = np.random.default_rng(3)
    lon, lat = rng.uniform(-179, 179, 30), rng.uniform(45, 84, 30)
    islands = frame(shapely.box(lon, lat, lon + 0.01, lat + 0.01)).to_crs(crs)
    metres = Geod(ellps="sphere").inv(*np.broadcast_arrays(lon[:, None], lat[:, None], lon, lat))[2]
    nearest = (metres + np.diag(np.full(30, np.inf))).argmin(axis=1)
    with pytest.warns(UserWarning, match="touch no other"):
        graph = stc.read_graph(islands, join_islands=True)
    assert set(graph.edges) == {tuple(sorted(pair)) for pair in enumerate(nearest)}


def test_a_lone_cell_is_joined_by_distance_and_not_by_steps():
    places = [(0, 80), (4, 80), (5, 80), (0, 82), (1, 82)]
    cells = pd.DataFrame([*places, (5, 81)], columns=["lon", "lat"]).rename_axis("region")
    assert list(stc.read_graph(cells.reset_index(), join_islands=True)[0]) == [1]


def test_a_tolerance_in_metres_on_degrees_gets_its_conversion():
    with pytest.warns(UserWarning, match=r"is in degrees.*For 2 metres, pass 1\.8e-05"):
        stc.read_graph(row_of_districts([(0, 9), (9, 18), (18, 27)]), tolerance=2)


@pytest.mark.parametrize(("crs", "tolerance"), [(3857, 1e-6), (4087, 1e-6), (25831, 1e-2)])
def test_stations_are_as_far_apart_in_any_projection(crs, tolerance):
    def covariance(sites):
        panel = stc.read_panel(released.table())
        model = stc.models.dynamic_mixture("pm ~ 1", panel, sites, clusters=2, range_km=40.0)
        loadings = description_of(model).body.space.loadings
        return loadings @ loadings.T

    sites = stc.read_sites(released.site_table())
    np.testing.assert_allclose(covariance(sites.to_crs(crs)), covariance(sites), atol=tolerance)


def test_a_map_across_the_seam_is_drawn_in_one_piece(tmp_path):
    districts = row_of_districts(
        [(174 + n, 175 + n) for n in range(4)] + [(178, -179), (-179, -178)]
    )
    ax = stc.plot.cluster_map(
        released.fit("spanning_tree", tmp_path), districts.assign(region=released.IDS)
    )
    assert np.ptp(ax.get_xlim()) < 10


@pytest.mark.parametrize("contiguity", ["queen", "rook"])
@pytest.mark.parametrize("crs", [4326, 3857, 6933, "ESRI:54009"])
@pytest.mark.parametrize("ends", [(180, -180), (179.99999, -179.99999), (-178, -178)])
def test_the_seam_of_a_world_projection_is_closed(ends, crs, contiguity):
    longitudes = [(174, 177), (177, ends[0]), (ends[1], -175), (20, 22), (22, 24)]
    graph = stc.read_graph(row_of_districts(longitudes).to_crs(crs), contiguity=contiguity)
    assert list(graph.edges) == [(0, 1), (1, 2), (3, 4)]


def test_stations_on_both_sides_of_the_seam_are_near_in_web_mercator():
    sites = frame(shapely.points([179.5, -179.5], [-5, -5])).to_crs(3857)
    stations = station_points(sites)
    assert stations.spherical
    np.testing.assert_allclose(stations.points, [[179.5, -5], [-179.5, -5]])


def test_geojson_in_metres_that_names_no_system_is_a_plane(tmp_path):
    west = 4e5 + 1e3 * np.arange(4)
    wards = frame(shapely.box(west, 5e6, west + 1e3, 5e6 + 1e3), crs=None)
    (tmp_path / "wards.geojson").write_text(wards.to_json())
    assert list(stc.read_graph(tmp_path / "wards.geojson").edges) == [(0, 1), (1, 2), (2, 3)]


@pytest.mark.parametrize("contiguity", ["queen", "rook"])
@pytest.mark.parametrize("crs", [None, 3460, 3994, 32760])
@pytest.mark.parametrize(("south", "north"), [(-17, -16), (-16.7, -16.2), (-16, -15)])
def test_the_seam_is_closed_in_local_grids_and_in_bare_degrees(south, north, crs, contiguity):
    west = shapely.box([178, 179], -17, [179, 180], -16)
    east = shapely.box([-180, -179], south, [-179, -178], north)
    districts = frame([*west, *east]).to_crs(crs) if crs else frame([*west, *east], None)
    is_joined = south < -16 or contiguity == "queen"
    graph = stc.read_graph(districts, contiguity=contiguity)
    assert set(graph.edges) - {(1, 2)} == {(0, 1), (2, 3)}
    assert graph.has_edge(1, 2) == is_joined


def test_a_plane_that_is_360_wide_does_not_wrap():
    west = np.array([-180, -60, 60])
    strips = frame(shapely.box(west, 0, west + 120, 200), None)
    assert list(stc.read_graph(strips).edges) == [(0, 1), (1, 2)]
