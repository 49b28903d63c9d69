"""GAL and INLA files, matrices, other libraries' graphs and grids."""

import geopandas as gpd
import libpysal
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from shapely import box

from stcluster.data import read_graph

pytestmark = pytest.mark.filterwarnings("error::UserWarning:test_graph_forms")

# Not in sorted order, so that a join by position would show. "Évora" is an island.
IDS = ["c", "NA", "Évora", "01"]
MATRIX = np.array([[0, 1, 0, 0], [1, 0, 0, 1], [0, 0, 0, 0], [0, 1, 0, 0]])
LABELLED = pd.DataFrame(MATRIX, IDS, IDS)
ENTRIES = "c 1\nNA\nNA 2\nc 01\nÉvora 0\n\n01 1\nNA\n"
INLA = "4\n1 1 2\n2 2 1 4\n3 0\n4 1 2\n"


def assert_expected(graph):
    assert list(graph) == ["01", "NA", "c", "Évora"]
    assert list(graph.edges) == [("01", "NA"), ("NA", "c")]


@pytest.fixture
def write(tmp_path):
    def write(name, text, encoding="utf-8"):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return tmp_path / name

    return write


@pytest.mark.parametrize(
    ("name", "text", "encoding"),
    [
        ("w.gal", "4\n" + ENTRIES, "utf-8"),
        ("w.GAL", "0 4 my map region\n" + ENTRIES, "utf-8-sig"),
        (
            "w.txt",
            ("0 4 map region\n" + ENTRIES).replace("\n\n", "\n").replace("\n", "\r\n"),
            "utf-16",
        ),
    ],
)
def test_gal_files(write, name, text, encoding):
    assert_expected(read_graph(write(name, text, encoding)))


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("map.graph", INLA),
        ("map.adj", "# from 0, out of order\n4\n3 1 1\n0 1 1\n1 2 0 3\n2 0"),
        ("map.graph", INLA.replace("\n", " ")),
        ("adjacency.mat", INLA),
        ("w.gal", "4\n1 1\n2\n2 2\n1 4\n3 0\n\n4 1\n2\n"),
        ("w.csv", "0,1,0,0\n1,0,0,1\n0,0,0,0\n0,1,0,0\n"),
        ("w.txt", "0 1.0e+00 0 0\n.5 0 0 .5\n0 0 0 0\n0 1 0 0\n"),
        ("w.csv", pd.DataFrame(MATRIX, columns=["V1", "V2", "V3", "V4"]).to_csv(index=False)),
        ("w.csv", pd.DataFrame(MATRIX).to_csv()),
        ("w.csv", pd.DataFrame(MATRIX).to_csv(index=False)),
        ("edges.csv", "from,to\n1,2\n4,2\n3,\n"),
    ],
)
def test_files_that_only_number_their_regions_take_ids(write, name, text):
    assert_expected(read_graph(write(name, text), ids=IDS))


def test_without_ids_the_numbers_are_the_ids(write):
    assert list(read_graph(write("map.graph", INLA)).edges) == [(1, 2), (2, 4)]
    assert list(read_graph(MATRIX).edges) == [(0, 1), (1, 3)]


def test_ids_may_be_the_rows_of_a_map_or_a_table(write, tmp_path):
    regions = gpd.GeoDataFrame({"code": IDS}, geometry=[box(0, 0, 1, 1)] * 4, crs=4326)
    regions.to_file(tmp_path / "map.gpkg", layer="regions")
    regions.iloc[::-1].to_file(tmp_path / "map.gpkg", layer="reversed")
    path = write("map.graph", INLA)
    assert_expected(read_graph(path, "code", ids=tmp_path / "map.gpkg", layer="regions"))
    for ids in [
        regions,
        regions["code"],
        np.array(IDS),
        write("one.csv", "\n".join(["Code", *IDS])),
        str(write("two.csv", "\n".join(["size;code", *(f"1;{name}" for name in IDS)]))),
    ]:
        assert_expected(read_graph(path, "code", ids=ids))


def test_matrices_in_memory():
    with_stored_zero = sparse.coo_array(([1, 1, 0], ([0, 1, 2], [1, 3, 0])), shape=(4, 4))
    for matrix in [
        MATRIX,
        MATRIX.astype(bool),
        MATRIX / MATRIX.sum(axis=1, keepdims=True).clip(1),
        np.triu(MATRIX) + np.eye(4),
        sparse.csr_matrix(MATRIX),
        with_stored_zero,
        pd.DataFrame(MATRIX),
    ]:
        assert_expected(read_graph(matrix, ids=IDS))


def test_labelled_matrices_are_joined_by_label(write, tmp_path):
    LABELLED.to_excel(tmp_path / "w.xlsx")
    for source in [
        LABELLED,
        LABELLED.iloc[::-1].astype(bool),
        LABELLED.reset_index(names="region"),
        LABELLED.reset_index(drop=True),
        tmp_path / "w.xlsx",
        write("a.csv", LABELLED.iloc[::-1].to_csv()),
        write("b.csv", (LABELLED / 2).to_csv(sep=";", decimal=",", index_label="region")),
        write("c.csv", LABELLED.where(LABELLED > 0).to_csv()),
        write("d.csv", LABELLED.to_csv(index=False)),
        write("e.csv", LABELLED.to_csv(header=["V1", "V2", "V3", "V4"])),
        write("f.csv", LABELLED.to_csv(header=["c", "NA", "Évora", "X01"])),
    ]:
        assert_expected(read_graph(source))


def test_two_by_two_tables_are_told_apart():
    assert list(read_graph(pd.DataFrame([(0, 1), (1, 2)])).edges) == [(0, 1), (1, 2)]
    matrix = pd.DataFrame([(0, 1), (1, 0)], ["x", "y"], ["x", "y"])
    for source in (matrix, matrix.reset_index(names="region")):
        assert list(read_graph(source).edges) == [("x", "y")]


def test_one_way_neighbours_warn_and_count_both_ways(write):
    lopsided = LABELLED.copy()
    lopsided.loc["c", "NA"] = 0
    for source in (lopsided, write("w.gal", "4\n" + ENTRIES.replace("c 1\nNA", "c 0"))):
        with pytest.warns(UserWarning, match=r"not symmetric.*\('NA', 'c'\)"):
            assert_expected(read_graph(source))


def test_libpysal_and_networkx_graphs(tmp_path):
    neighbours = {"c": ["NA"], "NA": ["c", "01"], "Évora": [], "01": ["NA"]}
    weights = libpysal.weights.W(neighbours, id_order=IDS, silence_warnings=True)
    graph = libpysal.graph.Graph.from_W(weights)
    graph.to_gal(tmp_path / "w.gal")
    for source in (weights, graph, graph.transform("r"), tmp_path / "w.gal"):
        assert_expected(read_graph(source))
    for source in (libpysal.graph.Graph.from_sparse(sparse.csr_array(MATRIX)), nx.Graph(MATRIX)):
        assert_expected(read_graph(source, ids=IDS))


@pytest.mark.parametrize("contiguity", ["queen", "rook"])
def test_grids_equal_libpysals(contiguity):
    lattice = libpysal.weights.lat2W(3, 4, rook=contiguity == "rook")
    expected = list(read_graph(lattice).edges)
    row, col = np.divmod(np.arange(12), 4)
    centres = pd.DataFrame({"region": range(12), "lon": (col / 3).round(2), "lat": 50 - row / 10})
    cells = [box(x, y, x + 1, y + 1) for x, y in zip(col, row, strict=True)]
    for source in [
        (3, 4),
        [3, 4],
        centres.iloc[::-1],
        pd.DataFrame({"Row": row, "Col": col}).rename_axis("region"),
        gpd.GeoDataFrame(centres, geometry=gpd.points_from_xy(centres["lon"], centres["lat"])),
        gpd.GeoDataFrame(centres, geometry=cells),
    ]:
        assert list(read_graph(source, contiguity=contiguity).edges) == expected


def test_a_grid_with_cells_left_out(write):
    path = write("cells.csv", "region;x;y\nc;0,5;10\nNA;1;10\n01;1;20\nÉvora;2,5;20\n")
    assert_expected(read_graph(path, contiguity="rook"))
    assert list(read_graph(path, join_islands=True)["Évora"]) == ["01"]


def test_scattered_points_are_not_a_grid():
    scattered = np.random.default_rng(0).uniform(0, 100, (20, 2))
    honeycomb = [(2 * x + y % 2, y) for x in range(4) for y in range(4)]
    for points in (scattered, scattered.round(), honeycomb, [(0, 0), (0, 1), (0, 1)]):
        with pytest.raises(ValueError, match=r"not the centres of a regular grid.*read_sites"):
            read_graph(pd.DataFrame(points, columns=["x", "y"]).rename_axis("region"))


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("w.gal", ENTRIES, "does not start with its number of regions"),
        ("w.gal", "5\n" + ENTRIES, "announces 5 regions but lists 4"),
        ("w.gal", "2\nNew York 1\nMaine\nMaine 1\nNew York", "Entry 1.*no id holds a space"),
        ("map.graph", INLA[:-3], "Entry 4.*cut short"),
        ("map.graph", INLA.replace("1 4", "1 5"), "no entry of their own: '5'"),
        ("map.graph", INLA.replace("3 0", "1 0"), "Duplicate region ids"),
        (
            "w.csv",
            ",a,b\na,0,1\nc,1,0\n",
            "Only in the matrix's rows: 'c'\nOnly in its columns: 'b'",
        ),
        ("w.csv", ",a,b\na,0,yes\nb,1,0\n", r"not numbers, at \('a', 'b'\)"),
        ("w.csv", ",a,b,c,d\na,0,1,0,0\nb,1,0,0,0\n", "2 rows and 5 columns"),
        ("w.csv", ",a,b,c,d\na,0,1,0,0\nb,1,0,0,0\nc,0,0,0,1\n", "3 rows and 5 columns"),
    ],
)
def test_bad_files_name_the_cause(write, name, text, message):
    with pytest.raises(ValueError, match=message):
        read_graph(write(name, text))


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (MATRIX[:, :2], {}, r"square.*\(4, 2\).*DataFrame"),
        (-MATRIX, {}, "negative"),
        (MATRIX * np.nan, {}, "missing"),
        (MATRIX.astype(str), {}, "holds numbers"),
        (np.abs(np.subtract.outer(range(4), range(4))), {}, "distances"),
        (MATRIX, {"ids": IDS[:3]}, "3 ids, but the graph has 4"),
        (MATRIX, {"ids": list("aabc")}, "Duplicate region ids in ids=: 'a'"),
        (MATRIX, {"ids": ["a", None, "b", "c"]}, "no id"),
        (LABELLED, {"ids": IDS}, "ids of their own"),
        (MATRIX, {"join_islands": True}, "join_islands= does not apply"),
        (MATRIX, {"contiguity": "rook"}, "contiguity= does not apply"),
        (MATRIX, {"layer": "a"}, "layer= does not apply"),
        (nx.Graph(), {}, "no regions"),
        (nx.Graph([(1, "1")]), {}, "Duplicate region ids"),
        ((2, 2), {"tolerance": 1}, "tolerance= does not apply"),
        ((2, 2), {"tolerance": "1 m"}, "distance of 0 or more"),
        ((2, 2), {"contiguity": "bishop"}, "'queen', 'rook'"),
        ((2, 2), {"join_islands": "no"}, "True or False"),
        ([(0, 1), (1, 2)], {}, "rows and columns"),
        ((10**6, 10**6), {}, "over the limit"),
    ],
)
def test_bad_sources_and_options_name_the_cause(source, options, message):
    with pytest.raises(ValueError, match=message):
        read_graph(source, **options)


def test_other_types_are_refused():
    with pytest.raises(TypeError, match="not dict"):
        read_graph({"a": ["b"]})
    with pytest.raises(TypeError, match="in order"):
        read_graph(MATRIX, ids=set(IDS))
