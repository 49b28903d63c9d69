import json
import zipfile

import geopandas as gpd
import pandas as pd
import pyogrio
import pytest
import shapely
from geopandas.testing import assert_geodataframe_equal
from shapely import GeometryCollection, LineString, MultiPolygon, Point, Polygon, box

from stcluster.data import read_graph, read_map, read_sites

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def make_map(ids, polygons, crs=4326):
    return gpd.GeoDataFrame({"region": ids}, geometry=polygons, crs=crs)


def edges(source, **options):
    return list(read_graph(source, **options).edges)


@pytest.fixture
def strip():
    return make_map(["Évora", "01", "NA"], [box(left, 0, left + 1, 1) for left in range(3)])


STRIP_EDGES = [("01", "NA"), ("01", "Évora")]


def zipped(folder, inside="", skip=""):
    path = folder.with_suffix(".zip")
    with zipfile.ZipFile(path, "w") as archive:
        for file in folder.iterdir():
            if file.suffix != skip:
                archive.write(file, inside + file.name)
                archive.writestr(f"__MACOSX/{inside}._{file.name}", "resource fork")
    return path


@pytest.fixture
def shapefile(strip, tmp_path):
    (tmp_path / "my maps").mkdir()
    strip.to_file(tmp_path / "my maps" / "strip.shp")
    return tmp_path / "my maps" / "strip.shp"


def test_the_cleaned_map_is_indexed_by_sorted_id(strip):
    regions = read_map(strip.assign(area=1))
    assert (regions.index.name, list(regions.index)) == ("region", ["01", "NA", "Évora"])
    assert list(regions.columns) == ["geometry"]
    assert list(regions.bounds["minx"]) == [1, 2, 0]
    assert regions.crs == strip.crs
    assert_geodataframe_equal(read_map(regions), regions)


def test_shapefiles_plain_and_zipped(strip, shapefile):
    assert_geodataframe_equal(read_map(shapefile), read_map(strip))
    assert edges(shapefile) == edges(shapefile.parent) == STRIP_EDGES
    for inside in ("", "a folder/below/"):
        assert edges(zipped(shapefile.parent, inside)) == STRIP_EDGES


@pytest.mark.parametrize("suffix", [".shx", ".dbf"])
def test_a_shapefile_without_its_companions_is_refused(shapefile, suffix):
    archive = zipped(shapefile.parent, skip=suffix)
    shapefile.with_suffix(suffix).unlink()
    for source in (archive, shapefile):
        with pytest.raises(ValueError, match=f"lacks 'strip{suffix}'"):
            read_graph(source)


@pytest.mark.parametrize("encoding", ["utf-8", "cp1250"])
def test_a_shapefile_that_does_not_state_its_encoding(strip, tmp_path, encoding):
    strip.assign(region=["Łódź", "a", "b"]).to_file(tmp_path / "map.shp", encoding=encoding)
    (tmp_path / "map.cpg").unlink()
    assert "Łódź" in read_graph(tmp_path / "map.shp", encoding=encoding)


def test_a_layer_must_be_named_if_there_are_several(strip, shapefile, tmp_path):
    package = tmp_path / "map.gpkg"
    strip.to_file(package, layer="strip")
    pyogrio.write_dataframe(pd.DataFrame({"style": ["red"]}), package, layer="layer_styles")
    assert edges(package) == STRIP_EDGES

    towns = make_map(["a"], [Point(1, 2)])
    towns.to_file(package, layer="towns")
    towns.to_file(shapefile.with_stem("towns"))
    for source in (package, zipped(shapefile.parent, "folder/")):
        assert edges(source, layer="strip") == STRIP_EDGES
        assert list(read_sites(source, layer="towns").geometry) == [Point(1, 2)]
        with pytest.raises(ValueError, match=r"2 layers: 'strip', 'towns'.*layer="):
            read_graph(source)
        with pytest.raises(ValueError, match="Did you mean 'strip'"):
            read_map(source, layer="stripe")


def write_geojson(path, rings, ids):
    features = [
        {
            "type": "Feature",
            "id": name,
            "properties": {},
            "geometry": {"type": "Polygon", "coordinates": [ring]},
        }
        for name, ring in zip(ids, rings, strict=True)
    ]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return path


@pytest.mark.parametrize("ids", [("01", "x"), (7, 30), (0, 1)])
def test_ids_may_be_those_of_geojson_features(tmp_path, ids):
    rings = [list(box(left, 0, left + 1, 1).exterior.coords) for left in range(2)]
    assert edges(write_geojson(tmp_path / "map.json", rings, ids), region="id") == [ids]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_geojson_in_other_encodings(strip, tmp_path, encoding):
    path = tmp_path / "map.geojson"
    path.write_text(strip.to_json(ensure_ascii=False), encoding=encoding)
    assert edges(path, encoding="cp1252") == STRIP_EDGES
    if encoding == "cp1252":
        with pytest.raises(ValueError, match=r"not UTF-8.*encoding="):
            read_graph(path)
    else:
        assert edges(path) == STRIP_EDGES


def test_damaged_geojson_loses_no_region_silently(strip, tmp_path):
    for text, message in [
        (strip.to_json().replace('"Feature"', '"feature"', 1), "Only 2 of the 3 features"),
        (strip.to_json()[:-20], "not valid JSON.*cut short"),
    ]:
        (tmp_path / "map.geojson").write_text(text)
        with pytest.raises(ValueError, match=message):
            read_map(tmp_path / "map.geojson")


def test_ids_may_be_a_geopackages_primary_key(strip, tmp_path):
    strip.assign(region=[30, 7, 12]).to_file(tmp_path / "map.gpkg", FID="region")
    assert edges(tmp_path / "map.gpkg") == [(7, 12), (7, 30)]


@pytest.mark.filterwarnings("ignore:Non closed ring")
def test_rings_left_open_are_closed(tmp_path):
    rings = [list(box(left, 0, left + 1, 1).exterior.coords)[:-1] for left in range(2)]
    regions = read_map(write_geojson(tmp_path / "map.geojson", rings, "ab"), "id")
    assert list(shapely.area(regions.geometry.to_numpy())) == [1, 1]


def test_a_region_in_several_rows_has_the_neighbours_of_each():
    rows = make_map(list("abaca"), [*(box(left, 0, left + 1, 1) for left in range(4)), None])
    with pytest.warns(UserWarning, match="several shapes for 'a', which are merged"):
        assert edges(rows) == [("a", "b"), ("a", "c")]
    with pytest.warns(UserWarning, match="several shapes"):
        merged = read_map(rows).geometry["a"]
    assert merged.equals(MultiPolygon([box(0, 0, 1, 1), box(2, 0, 3, 1)]))


def test_a_shape_repeated_at_each_time_is_one_region(strip):
    assert_geodataframe_equal(read_map(pd.concat([strip] * 3)), read_map(strip))


@pytest.mark.parametrize("contiguity", ["queen", "rook"])
def test_invalid_polygons_are_repaired(contiguity):
    shapes = {
        "bow tie": Polygon([(0, 0), (2, 2), (2, 0), (0, 2)]),
        "overlapping parts": MultiPolygon([box(2, 0, 4, 2), box(3, 0, 5, 2)]),
        "spike": Polygon([(-1, 0), (0, 0), (0, 2), (-1, 2), (-1, 9), (-1, 2)]),
        "stray line": GeometryCollection([box(5, 0, 6, 2), LineString([(6, 0), (-1, 0)])]),
        "with heights": shapely.force_3d(box(6, 0, 7, 1), 50),
    }
    rows = make_map(list(shapes), list(shapes.values()), crs=None)
    regions = read_map(rows)
    assert regions.is_valid.all()
    assert not regions.has_z.any()
    assert set(regions.geom_type) == {"Polygon", "MultiPolygon"}
    assert list(regions.area) == [2, 6, 2, 2, 1]
    assert edges(rows, contiguity=contiguity) == [
        ("bow tie", "overlapping parts"),
        ("bow tie", "spike"),
        ("overlapping parts", "stray line"),
        ("stray line", "with heights"),
    ]
    assert not rows.is_valid.all()


def test_unusable_maps_name_the_cause(strip, tmp_path):
    (tmp_path / "cut.zip").write_bytes(b"PK\x03\x04")
    (tmp_path / "empty").mkdir()
    for source, message in [
        (strip.set_geometry([Polygon([(0, 0), (1, 1), (2, 2)])] * 3), "not polygons: '01', 'NA'"),
        (strip.set_geometry([LineString([(0, 0), (1, 1)])] * 3), "not polygons"),
        (strip.iloc[:0], "no rows"),
        (tmp_path / "cut.zip", "cannot be read as a map"),
        (zipped(tmp_path / "empty"), "no geometry"),
    ]:
        for read in (read_map, read_graph):
            with pytest.raises(ValueError, match=message):
                read(source)


def four_squares(margin):
    """0 and 3, and 1 and 2, meet only at the centre. A negative margin makes them overlap."""
    corners = [(0, 0), (1, 0), (0, 1), (1, 1)]
    return make_map(range(4), [box(x, y, x + 1 - margin, y + 1 - margin) for x, y in corners])


@pytest.mark.parametrize(
    ("margin", "tolerance"), [(0, 0), (0, 0.01), (0.005, 0.01), (-0.005, 0.01)]
)
def test_a_corner_joins_queens_but_not_rooks(margin, tolerance):
    regions = four_squares(margin)
    assert len(edges(regions, tolerance=tolerance)) == 6
    sides = [(0, 1), (0, 2), (1, 3), (2, 3)]
    assert edges(regions, contiguity="rook", tolerance=tolerance) == sides


@pytest.mark.parametrize("tolerance", [0, 0.01])
def test_rooks_include_an_enclave_and_a_short_border(tolerance):
    regions = make_map([0, 1, 2], [box(0, 0, 3, 3), box(1, 1, 2, 2), box(3, 2.999, 4, 4)])
    assert edges(regions, contiguity="rook", tolerance=tolerance) == [(0, 1), (0, 2)]


def test_one_polygon_a_hair_apart_warns_but_a_true_island_does_not():
    mainland = [box(left, 0, left + 1, 1) for left in range(3)]
    with pytest.warns(UserWarning, match=r"1 of the map's 4.* 1e-06 from the next: 3.*tolerance="):
        read_graph(make_map(range(4), [*mainland, box(3.000001, 0, 4, 1)]), join_islands=True)
    assert edges(make_map(range(4), [*mainland, box(3.1, 0, 4, 1)])) == [(0, 1), (1, 2)]


def test_an_island_joins_the_nearest_coast_not_the_nearest_centre():
    shapes = [box(0, 0, 100, 1), box(100, 0, 101, 4), box(95, 2, 96, 3)]
    assert edges(make_map(range(3), shapes, crs=3857), join_islands=True) == [(0, 1), (0, 2)]
    assert edges(make_map([0], shapes[:1]), join_islands=True) == []


def test_nearness_in_degrees_allows_for_latitude_and_the_date_line():
    north = [box(0, 70, 1, 71), box(0, 66, 4, 68), box(4, 66, 5, 71)]
    assert (0, 2) in edges(make_map(range(3), north), join_islands=True)
    assert (0, 1) in edges(make_map(range(3), north, crs=None), join_islands=True)
    pacific = [box(-179, 0, -178, 1), box(170, 0, 175, 1), box(175, 0, 179, 1)]
    assert edges(make_map(range(3), pacific), join_islands=True) == [(0, 2), (1, 2)]


def test_rooks_on_a_real_map_lose_only_the_four_corners(shared):
    path = shared / "data" / "us_covid" / "map.geojson"
    assert len(edges(path, contiguity="rook")) == 107
    assert set(edges(path, contiguity="rook")) < set(edges(path))
