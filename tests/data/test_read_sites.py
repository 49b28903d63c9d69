import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
from geopandas.testing import assert_geodataframe_equal
from shapely import MultiPoint, Point, box

from stcluster.data import read_panel, read_sites


@pytest.fixture
def table():
    """Two of the stations coincide."""
    return pd.DataFrame(
        {
            "region": ["NA", "01", "Évora"],
            "lon": [9.5, 9.5, -7.25],
            "lat": [45.5, 45.5, 38.75],
            "elevation": [120.5, np.nan, 300],
            "kind": ["urban", "rural", "rural"],
        }
    )


def as_map(table, crs=4326):
    points = gpd.points_from_xy(table["lon"], table["lat"], crs=crs)
    return gpd.GeoDataFrame(table.drop(columns=["lon", "lat"]), geometry=points)


def assert_same(left, right):
    assert_geodataframe_equal(left, right, check_index_type=True)


def test_sites_are_points_indexed_by_sorted_id(table):
    sites = read_sites(table)
    assert sites.index.name == "region"
    assert list(sites.index) == ["01", "NA", "Évora"]
    assert list(sites.columns) == ["elevation", "kind", "geometry"]
    assert list(sites.geometry) == [Point(9.5, 45.5), Point(9.5, 45.5), Point(-7.25, 38.75)]
    np.testing.assert_array_equal(sites["elevation"], [np.nan, 120.5, 300])
    assert sites.crs == "EPSG:4326"


def test_every_source_gives_the_same_sites(table, tmp_path):
    expected, points = read_sites(table), as_map(table)
    table.to_csv(tmp_path / "sites.csv")
    table.to_excel(tmp_path / "sites.xlsx", index=False)
    table.to_parquet(tmp_path / "sites.parquet")
    for name in ("sites.geojson", "sites.gpkg", "sites.shp"):
        points.to_file(tmp_path / name)
    for source in [
        expected,
        table.iloc[::-1].set_index("region"),
        table.rename(columns={"lon": "Longitude", "lat": " LATITUDE"}),
        points.rename_geometry("place"),
        points.set_geometry([MultiPoint([point]) for point in points.geometry], crs=4326),
        *(tmp_path / f"sites.{suffix}" for suffix in ("csv", "xlsx", "parquet")),
        *(tmp_path / f"sites.{suffix}" for suffix in ("geojson", "gpkg", "shp")),
    ]:
        assert_same(read_sites(source), expected)
    named = table.rename(columns={"region": "station", "lon": "east", "lat": "north"})
    assert_same(read_sites(named, "station", coordinates=["east", "north"], crs=4326), expected)
    assert_same(read_sites(as_map(table, crs=None), crs="EPSG:4326"), expected)


@pytest.mark.parametrize(
    ("scale", "crs", "metres"), [(100, None, 1000), (1, "km", 1000), (1e4, "EPSG:25832", 1)]
)
def test_planar_sites_keep_their_unit_when_read_again(tmp_path, scale, crs, metres):
    table = pd.DataFrame({"region": [10, 2], "X": [scale, 0], "Y": [0, 5 * scale]})
    sites = read_sites(table, crs=crs)
    assert list(sites.geometry) == [Point(0, 5 * scale), Point(scale, 0)]
    assert_same(read_sites(sites), sites)
    sites.to_file(tmp_path / "sites.gpkg")
    for again in (sites, read_sites(sites.loc[[10]]), read_sites(tmp_path / "sites.gpkg")):
        assert not again.crs.is_geographic
        assert again.crs.axis_info[0].unit_conversion_factor == metres


def test_a_table_as_a_ministry_saves_it(table, tmp_path):
    lines = [
        "Stations",
        "",
        "REGION ; Lon;Lat;ELEVATION;Kind",
        "NA;9,5;45,5;120,5;urban",
        "01;9,5;45,5;-99;rural",
        "Évora;-7,25;38,75;300;rural",
        "",
        "Source: a survey",
    ]
    (tmp_path / "sites.csv").write_text("\n".join(lines), encoding="cp1252")
    sites = read_sites(tmp_path / "sites.csv", encoding="cp1252", missing=[-99])
    assert_same(sites, read_sites(table))


def test_an_ambiguous_decimal_mark_must_be_named(tmp_path):
    (tmp_path / "sites.csv").write_text("region;lon;lat\n1;9,123;45,456\n")
    with pytest.raises(ValueError, match=r"ambiguous.*decimal="):
        read_sites(tmp_path / "sites.csv")
    assert read_sites(tmp_path / "sites.csv", decimal=",").geometry[1] == Point(9.123, 45.456)


def test_categories_stay_categories(table):
    sites = read_sites(read_sites(table.assign(kind=pd.Categorical([2, 3, 2]))))
    assert sites["kind"].dtype == "category"
    assert list(sites["kind"]) == [3, 2, 2]


def test_coordinates_that_look_like_metres_warn():
    with pytest.warns(UserWarning, match="read as kilometres.*crs="):
        read_sites(pd.DataFrame({"region": [1], "x": [500_000], "y": [5_400_000]}))


@pytest.mark.filterwarnings("ignore:.*read as text")
def test_bad_sites_name_the_cause(table):
    points = as_map(table)
    for source, options, message in [
        (table.assign(region=list("aab")), {}, "Duplicate region ids in the sites: 'a'"),
        (table.assign(region=["a", None, "b"]), {}, "no id"),
        (table, {"region": "regoin"}, "Did you mean 'region'"),
        (table, {"region": "elevation"}, "no id"),
        (table.assign(station=[1, 2, 3]), {"region": "station"}, "further column called 'region'"),
        (table.iloc[:0], {}, "no rows"),
        (table.assign(lat=[1, None, 2]), {}, "missing or unreadable coordinates: '01'"),
        (table.assign(lat=["45°30'N", "1", "2"]), {}, "unreadable coordinates: 'NA'"),
        (table.assign(lat=[1, 120, 2]), {}, "'01' have a latitude outside.*swapped"),
        (table.assign(lon=[1, 4000, 2]), {}, "'01' have a longitude outside"),
        (table.drop(columns="lat"), {}, "no columns lon and lat.*coordinates="),
        (table.assign(latitude=1), {}, "could all be coordinates"),
        (table, {"coordinates": ["lon", "latt"]}, "Did you mean 'lat'"),
        (table, {"coordinates": "lon"}, "names two columns"),
        (table, {"coordinates": ["lat", "lon"]}, "east first: pass"),
        (table, {"crs": "nowhere"}, "not a known coordinate system"),
        (table.rename(columns={"lon": "x", "lat": "y"}), {}, "degrees or kilometres.*crs="),
        (as_map(table, crs=None), {}, "degrees or kilometres"),
        (points, {"crs": 3857}, "The map is in 'WGS 84'"),
        (points, {"coordinates": ["lon", "lat"]}, "does not apply to a map"),
        (points.set_geometry([box(0, 0, 1, 1)] * 3), {}, "not points but Polygon"),
        (points.set_geometry([None, Point(), Point(0, 0)]), {}, "missing coordinates: 'NA', '01'"),
    ]:
        with pytest.raises(ValueError, match=message):
            read_sites(source, **options)
    with pytest.raises(TypeError, match="not list"):
        read_sites([(0, 0)])


@pytest.mark.parametrize("name", ["airbase_pm10", "germany_pm10", "europe_pm10"])
def test_real_sites_line_up_with_their_panels(shared, name):
    folder = shared / "data" / name
    sites = read_sites(folder / "sites.csv")
    assert list(sites.index) == list(read_panel(folder / "panel.csv")["region"].values)
    assert sites["elevation"].dtype == np.float64
    assert_same(read_sites(sites), sites)
