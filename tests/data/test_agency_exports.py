"""Files laid out as statistical offices and GIS programs export them. All figures are invented."""

import shutil
import zipfile

import libpysal
import numpy as np
import pytest
import released
from heard import heard
from panel_files import as_csv, as_xlsx, read_saved

import stcluster as stc

PATH = {(1, 2), (2, 3), (3, 4)}


def test_totals_in_a_column_of_notes_and_a_long_epilogue(tmp_path):
    rows = [
        '"Notes","County Code","Month Code",Deaths,Crude Rate',
        ',"06001","2019/01",12,Unreliable',
        ',"06001","2019/02",25,3.1',
        '"Total","06001",,37,4.5',
        ',"06003","2019/01",31,2.2',
        ',"06003","2019/02",18,1.9 (Unreliable)',
        '"Total",,,86,Not Applicable',
        '"---"',
        *(f'"{number}. A caveat, which ends in 2019."' for number in range(250)),
    ]
    options = {"region": "County Code", "time": "Month Code"}
    panel, said = heard(lambda: read_saved(tmp_path, "\r\n".join(rows), **options))
    assert panel["Deaths"].values.tolist() == [[12, 25], [31, 18]]
    np.testing.assert_array_equal(panel["Crude Rate"], [[np.nan, 3.1], [2.2, 1.9]])
    assert "totals" in said


def test_months_indented_under_their_year(tmp_path):
    rows = [
        " Óbitos por Residência",
        "Período:2020-2021",
        '"UF";"2020";"..Novembro/2020";"..Dezembro/2020";"2021";"..Janeiro/2021";"..Março/2021"',
        '"12 Acre";3;1;2;7;3;4',
        " Fonte: inventada",
    ]
    panel, said = heard(lambda: read_saved(tmp_path, "\n".join(rows), region="UF", wide="y"))
    assert panel["y"].values.tolist() == [[1, 2, 3, 4]]
    assert panel.get_index("time").month.tolist() == [11, 12, 1, 3]
    assert "'2020', '2021'" in said


def test_joined_keys_and_flags(tmp_path):
    text = "freq,unit,geo\\TIME_PERIOD\t2020-Q4 \t2021-Q1 \n"
    text += "Q,NR,AA1\t: c\t12.5 ep\nQ,NR,AA2\t7 b\t9 \n"
    panel, said = heard(lambda: read_saved(tmp_path, text, region="geo", wide="y"))
    assert panel["region"].values.tolist() == ["AA1", "AA2"]
    np.testing.assert_array_equal(panel["y"], [[np.nan, 12.5], [7, 9]])
    assert "3 values are read without their flags" in said
    options = {"region": "geo", "wide": "y", "missing": ["7 b"]}
    assert np.isnan(heard(lambda: read_saved(tmp_path, text, **options))[0]["y"][1, 0])


def test_a_key_to_the_flags_below_a_wide_table_is_no_region(tmp_path):
    text = "region;2019;2020\nAA1;1;2\nAA2;:;:\n;;\nSpecial value;;\n:;not available;\n"
    panel, said = heard(lambda: read_saved(tmp_path, text, wide="y"))
    assert panel["region"].values.tolist() == ["AA1", "AA2"]
    assert "Special value" in said


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", ["gwt", "swm", "mtx", "mat", "wk1", "geobugs_text"])
def test_the_formats_that_libpysal_writes(tmp_path, kind):
    weights = libpysal.weights.W({1: [2], 2: [1, 3], 3: [2, 4], 4: [3]})
    path = tmp_path / f"map.{kind.replace('geobugs_text', 'txt')}"
    file = libpysal.io.open(str(path), "w", kind)
    file.write(weights)
    file.close()
    assert set(stc.read_graph(path, ids=[1, 2, 3, 4]).edges) == PATH


def test_a_gwt_file_is_known_by_its_lines_and_counts_its_islands(tmp_path):
    (tmp_path / "map").write_text("0 4 map id\r\n01 02 1.5\r\n02 01 1.5\r\n02 03 2\r\n03 02 2\r\n")
    with pytest.warns(UserWarning, match="announces 4 regions but names 3"):
        assert set(stc.read_graph(tmp_path / "map").edges) == {("01", "02"), ("02", "03")}
    (tmp_path / "cut.gwt").write_text("0 4 map id\n1 2 1.5\n2")
    with pytest.raises(ValueError, match=r"cut\.gwt cannot be read as a gwt file"):
        stc.read_graph(tmp_path / "cut.gwt")


@pytest.mark.parametrize(
    "text",
    [
        '"","from","to","weights"\n"1",1,2,1\n"2",2,3,0.5\n"3",3,4,0.5\n"4",1,4,0\n',
        "from;to;weight\n1;2;0,5\n2;3;1\n3;4;1\n",
        "Name|GEOID|Neighbor Name|Neighbor GEOID\nA|1|A|1\nA|1|B|2\nB|2|C|3\nC|3|D|4\nD|4|D|4\n",
    ],
)
def test_edge_lists_with_further_columns(tmp_path, text):
    (tmp_path / "edges.csv").write_text(text)
    assert set(stc.read_graph(tmp_path / "edges.csv").edges) == PATH


def test_layers_of_one_name_are_chosen_by_their_files(tmp_path):
    with zipfile.ZipFile(tmp_path / "maps.zip", "w") as archive:
        for year, size in (("2011", 6), ("2021", 4)):
            released.regions_map().head(size).to_file(tmp_path / "wards.gpkg")
            archive.write(tmp_path / "wards.gpkg", f"{year}/wards.gpkg")
    with pytest.raises(ValueError, match=r"'2011/wards\.gpkg', '2021/wards\.gpkg'"):
        stc.read_graph(tmp_path / "maps.zip")
    assert len(stc.read_graph(tmp_path / "maps.zip", layer="2021/wards.gpkg")) == 4


@pytest.mark.parametrize("folder", ["done!", "a;b", "#3", "why?"])
@pytest.mark.parametrize("name", ["map.shp", "map.zip", ""])
def test_a_path_is_no_address(tmp_path, folder, name):
    (tmp_path / "plain").mkdir()
    released.regions_map().to_file(tmp_path / "plain" / "map.shp")
    shutil.copytree(tmp_path / "plain", tmp_path / folder)
    if name == "map.zip":
        shutil.make_archive(tmp_path / folder / "map", "zip", tmp_path / "plain")
    assert stc.read_graph(tmp_path / folder / name).number_of_edges() == 11


@pytest.mark.parametrize("mark", [".", ","])
def test_years_that_a_spreadsheet_wrote_with_thousands(tmp_path, mark):
    rows = ["region;time;y", *(f"A;{year};1" for year in (f"1{mark}999", f"2{mark}000"))]
    assert read_saved(tmp_path, "\n".join(rows))["time"].values.tolist() == [1999, 2000]


def test_a_row_of_units_is_left_out_with_a_word(tmp_path):
    text = "region,time,pm10\n,-,µg/m3\nA,1,20\nA,2,30"
    panel, said = heard(lambda: read_saved(tmp_path, text))
    assert panel["pm10"].values.tolist() == [[20, 30]]
    assert "units" in said


def test_joined_keys_may_stand_in_any_column(tmp_path):
    text = "2021W01\t2021W02\tsex,geo\\time\n5\t6\tT,AT\n7\t8\tT,BE"
    panel = read_saved(tmp_path, text, region="geo", wide="deaths")
    assert panel["deaths"].sel(region="BE").values.tolist() == [7, 8]


@pytest.mark.parametrize("other", ["Ash.", "\uff21\uff53\uff48"])
def test_ids_that_look_alike_are_pointed_out(tmp_path, other):
    _, said = heard(lambda: read_saved(tmp_path, f"region,time,y\nAsh,1,2\n{other},2,3"))
    assert "read as different regions" in said


@pytest.mark.parametrize(
    "text",
    ["weight,to,from\n1,2,1\n1,3,2\n1,4,3", "neighbour,county\n2,1\n1,2\n3,\n2,3\n4,\n3,4"],
)
def test_the_columns_of_an_edge_list_may_stand_in_any_order(tmp_path, text):
    (tmp_path / "edges.csv").write_text(text)
    edges = stc.read_graph(tmp_path / "edges.csv").edges
    assert {tuple(sorted(edge)) for edge in edges} == PATH


def test_remarks_beside_an_edge_list_are_left_out_with_a_word(tmp_path):
    (tmp_path / "edges.csv").write_text("from,to,remark\n1,2,\n2,3,by ferry\n3,4,")
    graph, said = heard(lambda: stc.read_graph(tmp_path / "edges.csv"))
    assert {tuple(sorted(edge)) for edge in graph.edges} == PATH
    assert "'remark'" in said


@pytest.mark.parametrize(
    ("header", "times", "says"),
    [
        ("Semana 01;Semana 02;Semana 03;Total", [1, 2, 3], "'Total'"),
        ("Jan;Fev;Mar;Total", [1, 2, 3], "'Total'"),
        ("2019;2020;2021;Ogółem", [2019, 2020, 2021], "'Ogółem'"),
        ("2019 [YR2019];2020*;2021 (provisional);Total", [2019, 2020, 2021], "(provisional)"),
    ],
)
def test_headers_of_periods(tmp_path, header, times, says):
    text = f"region;{header}\nA;1;2;3;6\nИтого;1;2;3;6"  # noqa: RUF001
    panel, said = heard(lambda: read_saved(tmp_path, text, wide="y"))
    assert panel["time"].values.tolist() == times
    assert list(panel) == ["y"]
    assert panel["y"].values.tolist() == [[1, 2, 3]]
    assert says in said


def test_any_flag_may_give_the_reason_for_no_value(tmp_path):
    panel = read_saved(tmp_path, "region\t2019\t2020\t2021\nAT\t: @C\t: m\t3", wide="y")
    np.testing.assert_array_equal(panel["y"], [[np.nan, np.nan, 3]])


def test_a_last_row_of_negative_numbers_is_no_note(tmp_path):
    panel = read_saved(tmp_path, "region,2019,2020\nA,1,2\n\nB,,\nC,-3,-.5", wide="y")
    assert panel["y"].sel(region="C").values.tolist() == [-3, -0.5]


@pytest.mark.parametrize("measure", ["Length", "distance"])
def test_a_border_or_a_distance_of_zero_is_a_contact(tmp_path, measure):
    (tmp_path / "edges.csv").write_text(f"from,to,{measure}\n1,2,5\n2,3,0\n3,4,0.0")
    assert set(stc.read_graph(tmp_path / "edges.csv").edges) == PATH


def graph_of(folder, text):
    (folder / "edges.csv").write_text(text)
    return heard(lambda: stc.read_graph(folder / "edges.csv"))


@pytest.mark.parametrize(
    "text",
    [
        'from,to\n1,2\n2,"1,3"\n3,"2, 4"',
        "to,from\n2,1\n1;3,2\n2;4;,3",
        "from,to,weight\n2,1 3,1\n1,2,1\n3,2 4,1\n1,3 4,0",
        "from,to\n-,-\n1,2\n2,3\n---,---\n3,4\n4,-",
        "from,to,weight\n-,-,-\n1,2,1\n2,3,1\n3,4,1",
        '"from" "to"\n"1" 2 1\n"2" 2 3\n"3" 4 3\n',
        '"1" "2" "3" "4"\n"1" 0 1 0 0\n"2" 1 0 1 0\n"3" 0 1 0 1\n"4" 0 0 1 0\n',
    ],
)
def test_lists_dashes_and_row_names_are_no_regions(tmp_path, text):
    graph, said = graph_of(tmp_path, text)
    assert (list(graph), set(graph.edges), said) == ([1, 2, 3, 4], PATH, "")


def test_a_name_with_a_comma_is_no_list(tmp_path):
    graph, said = graph_of(tmp_path, "from;to\nKent, DE;Kent, MD\nKent, MD;Cecil, MD")
    assert (list(graph), said) == (["Cecil, MD", "Kent, DE", "Kent, MD"], "")
    assert "'B,C' is read as one region" in graph_of(tmp_path, "from;to\nA;B,C\nD;A")[1]


@pytest.mark.parametrize("save", [as_csv, lambda rows: as_xlsx({"Data": rows})])
@pytest.mark.parametrize("years", [[2020, 2020, 2021, 2021], [2020, None, 2021, None]])
@pytest.mark.parametrize("corner", [(None, "region"), ("region", None), ("region", "region")])
@pytest.mark.parametrize(
    ("periods", "time_format", "first", "last"),
    [
        ([52, 53, 1, 2], "iso-week", "2020-12-21", "2021-01-11"),
        ([3, 4, 1, 2], "quarter", "2020-07-01", "2021-04-01"),
        (["November", "Dezember", "Januar", "Februar"], None, "2020-11-01", "2021-02-01"),
        (["Q1", "Q2", "Q1", "Q2"], None, "2020-01-01", "2021-04-01"),
    ],
)
def test_years_above_periods(tmp_path, save, years, corner, periods, time_format, first, last):
    body = [["A", 5, 6, 7, 8], ["B", 1, 1, 1, 1]]
    content = save([["Deaths"], [corner[0], *years], [corner[1], *periods], *body])
    panel = read_saved(tmp_path, content, wide="y", time_format=time_format)
    assert panel["y"].values.tolist() == [[5, 6, 7, 8], [1, 1, 1, 1]]
    assert panel.get_index("time")[[0, -1]].strftime("%Y-%m-%d").tolist() == [first, last]
    if time_format:
        with pytest.raises(ValueError, match=f"time_format=.*{time_format}"):
            read_saved(tmp_path, content, wide="y")


@pytest.mark.parametrize("title", ["2020,,", "Year,2020,", ",2020,2021"])
def test_a_year_in_a_title_is_not_joined(tmp_path, title):
    header = "region,2020,2021" if "2021" in title else "region,1,2"
    panel = read_saved(tmp_path, f"{title}\n{header}\nA,5,6", wide="y")
    assert panel["time"].values.tolist() == list(map(int, header.split(",")[1:]))


@pytest.mark.parametrize("delimiter", [" ", "\t", ","])
@pytest.mark.parametrize("quote", ['"', ""])
def test_row_names_of_write_table(tmp_path, delimiter, quote):
    text = "'region'|'time'|'y'\n'1'|'New York'|1|1.125\n'4'|'New York'|2|3\n'5'|'Ohio'|1|NA\n"
    text = text.replace("|", delimiter).replace("'", '"' if delimiter == " " else quote)
    decimal = "." if delimiter == "\t" else None
    panel, said = heard(lambda: read_saved(tmp_path, text, decimal=decimal))
    assert list(panel) == ["y"]
    assert panel["y"].sel(region="New York").values.tolist() == [1.125, 3]
    assert ("one name short" in said) == ('"' not in text)


@pytest.mark.parametrize("time", ["Year", "Added"])
def test_a_column_filled_down_through_the_notes(tmp_path, time):
    rows = ["Notes,State,Year,Deaths,Added", ",01,2019,12,2019", ",02,2019,25,2019"]
    rows += [f"{note},,,,2019" for note in ("---", "Dataset: Invented", "", "---", "2020.")]
    panel, said = heard(lambda: read_saved(tmp_path, "\n".join(rows), region="State", time=time))
    assert (panel["Deaths"].values.tolist(), said) == ([[12], [25]], "")


def test_a_count_that_runs_through_the_years_is_kept(tmp_path):
    panel = read_saved(tmp_path, ",2020,2021,2021\nregion,53,54,55\nA,5,6,7", wide="y")
    assert panel["time"].values.tolist() == [53, 54, 55]


def test_row_names_may_be_the_ids(tmp_path):
    panel = read_saved(tmp_path, '"X2019" "X2020"\n"Ash" 1 2\n"Elm" 3 4\n', region="", wide="y")
    assert panel["y"].sel(region="Elm").values.tolist() == [3, 4]
