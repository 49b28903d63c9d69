import geopandas as gpd
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from shapely import Point, box

from stcluster.data import read_graph
from stcluster.util.ids import match_ids


def make_map(ids, polygons):
    return gpd.GeoDataFrame({"region": ids}, geometry=polygons, crs=4326)


@pytest.fixture
def squares():
    """01 and NA share a side, NA and c share a corner, and d is an island."""
    polygons = [box(0, 0, 1, 1), box(1, 0, 2, 1), box(2, 1, 3, 2), box(5, 5, 6, 6)]
    return make_map(["01", "NA", "c", "d"], polygons)


def test_every_source_gives_the_same_graph(squares, tmp_path):
    squares.to_file(tmp_path / "map.geojson")
    squares.to_file(tmp_path / "map.gpkg")
    (tmp_path / "edges.csv").write_text("from,to\nd,\nc,NA\nNA,01\n01,NA\n")
    sources = [
        squares,
        squares.iloc[::-1].set_index("region"),
        tmp_path / "map.geojson",
        str(tmp_path / "map.gpkg"),
        tmp_path / "edges.csv",
        pd.DataFrame([("NA", "c"), ("d", None), ("01", "NA")]),
        nx.MultiDiGraph([("c", "NA"), ("NA", "c"), ("NA", "01"), ("d", "d")]),
    ]
    for source in sources:
        graph = read_graph(source)
        assert type(graph) is nx.Graph
        assert list(graph) == ["01", "NA", "c", "d"]
        assert list(graph.edges) == [("01", "NA"), ("NA", "c")]


def test_an_island_does_not_turn_integer_ids_into_floats():
    graph = read_graph(pd.DataFrame({"a": [10, 3], "b": [2, np.nan]}))
    assert [repr(node) for node in graph] == ["2", "3", "10"]


def test_neighbours_need_no_common_vertex():
    graph = read_graph(make_map([1, 2], [box(0, 0, 1, 3), box(1, 1, 2, 2)]))
    assert list(graph.edges) == [(1, 2)]


def test_polygons_a_hair_apart_warn_and_tolerance_joins_them():
    regions = make_map([0, 1, 2], [box(left, 0, left + 0.999, 1) for left in range(3)])
    for tolerance in (0, 0.0009):
        with pytest.warns(UserWarning, match="3 of the map's 3 polygons.*tolerance="):
            assert not read_graph(regions, tolerance=tolerance).edges
    assert list(read_graph(regions, tolerance=0.0011).edges) == [(0, 1), (1, 2)]


def test_bad_maps_name_the_cause(squares, tmp_path):
    (tmp_path / "map.geojson").write_text("not a map")
    for source, message in [
        (squares.rename(columns={"region": "regions"}), "Did you mean 'regions'"),
        (squares.assign(region=["a", None, "b", "c"]), "no id"),
        (make_map(["a", "b"], [Point(0, 0), None]), "not polygons: 'a', 'b'"),
        (tmp_path / "map.geojson", "cannot be read as a map"),
    ]:
        with pytest.raises(ValueError, match=message):
            read_graph(source)
    with pytest.raises(FileNotFoundError):
        read_graph(tmp_path / "absent.gpkg")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x,y\ny,z\n", "looks like an edge"),
        ("1,2\n3,4\n", "looks like an edge"),
        ("x,\ny,z\nz,y\n", "looks like an edge"),
        ("from,to,year\n1,2,1\n2,3,1\n3,4,1\n", "two columns"),
        ("from,to,year\nx,y,1\n", "two columns"),
        ("from,to\n", "no rows"),
    ],
)
def test_bad_edge_lists_name_the_cause(tmp_path, content, message):
    (tmp_path / "edges.csv").write_text(content)
    with pytest.raises(ValueError, match=message):
        read_graph(tmp_path / "edges.csv")


@pytest.mark.parametrize(
    "content",
    [
        "Neighbours,\n\nFrom;To\nÉvora ; 01\n;\nNA;\n\nSource: a survey".encode("utf-16"),
        "\ufefffrom\tto\r\n01\tE\u0301vora\r\n\tNA\r\n".encode(),
        '"","from","to"\n"1","01","Évora"\n"2","NA",\n'.encode(),
    ],
)
def test_edge_lists_as_people_save_them(tmp_path, content):
    (tmp_path / "edges.txt").write_bytes(content)
    graph = read_graph(tmp_path / "edges.txt")
    assert (list(graph), list(graph.edges)) == (["01", "NA", "Évora"], [("01", "Évora")])


def test_edge_lists_in_a_code_page_a_workbook_and_parquet(tmp_path):
    table = pd.DataFrame({"from": ["Łódź"], "to": ["01"]})
    table.to_csv(tmp_path / "edges.csv", index=False, encoding="cp1250")
    table.to_parquet(tmp_path / "edges.parquet")
    with pd.ExcelWriter(tmp_path / "edges.xlsx") as book:
        table.assign(to="other").to_excel(book, sheet_name="old", index=False)
        table.to_excel(book, sheet_name="new", index=False)
    for suffix, options in {
        "csv": {"encoding": "cp1250"},
        "xlsx": {"sheet": "new"},
        "parquet": {},
    }.items():
        assert list(read_graph(tmp_path / f"edges.{suffix}", **options).edges) == [("01", "Łódź")]


def test_a_missing_value_among_codes_is_pointed_out(tmp_path):
    (tmp_path / "edges.csv").write_text("from,to\n1,2\n3,NA\n4,NA\n")
    with pytest.warns(UserWarning, match="'NA' is read as a region.*leave the cell empty"):
        assert list(read_graph(tmp_path / "edges.csv")["NA"]) == ["3", "4"]


def match(wanted, available):
    return match_ids(wanted, available, "the fit", "the map")


def test_ids_match_across_types():
    assert match(np.array([10, 1, 2]), ["1", 2.0, "spare", " 10"]).tolist() == [3, 0, 1]


def test_unmatched_ids_are_shown_for_both_sides():
    message = "Only in the fit: '01001'\nOnly in the map: 1001\n.*leading zeros"
    with pytest.raises(ValueError, match=message):
        match(np.array(["01001", "10001"]), np.array([1001, 10001]))
    with pytest.raises(ValueError, match="Duplicate region ids in the map: '1'"):
        match([1], [1, "1"])


@pytest.mark.parametrize(
    ("map_file", "n_edges"),
    [
        ("us_covid/map.geojson", 109),
        ("sfclust_binomial/map.gpkg", 265),
        ("glasgow_sales/map.geojson", 712),
    ],
)
def test_real_maps_give_their_edge_lists(shared, map_file, n_edges):
    path = shared / "data" / map_file
    graph = read_graph(path)
    assert graph.number_of_edges() == n_edges
    assert list(graph.edges) == list(read_graph(path.with_name("edges.csv")).edges)
