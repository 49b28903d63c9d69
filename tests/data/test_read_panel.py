import functools
import gzip

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from panel_files import read_saved

from stcluster.data import read_panel

CSV = """\
region,time,cases,kind
NA,2020-01-13,4,rural
01001,2020-01-06,1,urban
São Paulo,2020-01-06,NA,urban
01001,2020-01-13,2,urban
NA,2020-01-06,3,rural
"""


@pytest.fixture
def read(tmp_path):
    return functools.partial(read_saved, tmp_path)


def test_csv_keeps_ids_and_marks_absent_rows_missing(read):
    panel = read(CSV)
    assert panel["region"].values.tolist() == ["01001", "NA", "São Paulo"]
    np.testing.assert_array_equal(panel["time"], np.array(["2020-01-06", "2020-01-13"], "M8[D]"))
    np.testing.assert_array_equal(panel["cases"], [[1, 2], [3, 4], [np.nan, np.nan]])
    assert panel["cases"].dims == ("region", "time")
    assert panel["kind"].values[:, 0].tolist() == ["urban", "rural", "urban"]
    assert panel["kind"].isnull().sum() == 1


@pytest.mark.parametrize(
    "content",
    [
        gzip.compress(CSV.encode(), mtime=0),
        CSV.encode("utf-8-sig"),
        CSV.encode("utf-16"),
        CSV.replace("\n", "\r\n"),
        CSV.replace(",", " , "),
        CSV.replace("\n", ",\n") + "\n,,,,\n",
        CSV.replace("São Paulo", "Sa\u0303o\u00a0Paulo"),
        "\n".join([CSV.splitlines()[0], *reversed(CSV.splitlines()[1:])]),
    ],
    ids=["gzip", "bom", "utf16", "crlf", "spaces", "padding", "unicode", "reversed"],
)
def test_other_forms_of_a_file_read_the_same(read, content):
    xr.testing.assert_identical(read(content), read(CSV))


def test_numeric_ids_and_times_stay_numeric_and_sort_as_numbers(read):
    panel = read("area,year,y\n10,2001,1\n2,999,2\n", region="area", time="year")
    assert panel["region"].values.tolist() == [2, 10]
    assert panel["time"].values.tolist() == [999, 2001]
    np.testing.assert_array_equal(panel["y"], [[2, np.nan], [np.nan, 1]])


def test_frames_and_datasets_read_like_the_csv(read):
    expected = read("region,time,y\n1,2020-01-01,1\n1,2020-02-01,2\n2,2020-01-01,3\n")
    frame = pd.DataFrame(
        {
            "area": [2.0, 1.0, 1.0],
            "month": pd.to_datetime(["2020-01-01", "2020-02-01", "2020-01-01"]),
            "y": pd.array([3, 2, 1], dtype="Int64"),
        }
    )
    sources = [
        frame,
        frame.set_index(["area", "month"]),
        frame.assign(month=frame["month"].dt.date),
        frame.assign(month=frame["month"].dt.to_period("M")),
        frame.assign(month=frame["month"].dt.tz_localize("UTC")),
        xr.Dataset(
            {"y": (("month", "area"), [[np.nan, 2], [3, 1]])},
            coords={"month": ["2020-02", "2020-01"], "area": [2, 1]},
        ),
    ]
    for source in sources:
        xr.testing.assert_identical(read_panel(source, region="area", time="month"), expected)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CSV + "NA,2020-01-13,9,rural\n", r"(?s)duplicate rows.* 2 +NA 2020-01-13.* 7 +NA"),
        (CSV.replace("region", "Regions"), r"region=\. Did you mean 'Regions'"),
        (CSV.replace("2020-01-13", "13/01/2020"), r"(?s)ISO dates.*13/01/2020"),
        (CSV.replace("2020-01-13", "2020-02-30"), r"(?s)ISO dates.*2020-02-30"),
        (CSV + "Kent,,10,\n", r"(?s)missing or unreadable.*7"),
        (CSV + ",2020-01-06,10,\n", "no region id"),
        (CSV + "NA,2020-01-20\n", "Line 7 .* 2 fields"),
        (CSV + 'NA,2020-01-20,1,"rural\n', "not valid CSV"),
        (CSV + "São", "Line 7 .* 1 fields.*cut short"),
        (CSV.replace(",4,", ",1,234,"), "Line 2 .* 5 fields"),
        (CSV.replace(",4,rural", ",1,234,"), "Line 2 .* 5 fields"),
        ("region,time,y\na,1,1,5\na,2,2,5\n", "Line 2 .* 4 fields"),
        (CSV.replace("4,rural", '4,"rural'), "Line 2 .* not valid CSV"),
        (CSV.replace(",", " "), "no header of two or more columns"),
        (CSV.partition("\n")[2], "no column 'region'"),
        (CSV.replace("kind", "cases"), "More than one column is called 'cases'"),
        (CSV.encode("utf-16")[:-1], "cut short"),
        (CSV.encode() + bytes(50), "damaged or is not text"),
        ("<html><table><tr><td>1,2</td></tr></table></html>", "web page"),
        ('[{"region": "a", "time": 1}]', "JSON"),
        ("%PDF-1.4", "PDF"),
        ("\n , \n", "is empty|no header"),
        (gzip.compress(CSV.encode(), mtime=0)[:-12], "damaged gzip"),
        ("region,time,y\n", "no rows"),
        ("", "is empty"),
    ],
    ids=lambda value: "" if len(value) > 45 or isinstance(value, bytes) else None,
)
def test_bad_files_name_the_cause(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_a_column_may_not_shadow_a_dimension(read):
    with pytest.raises(ValueError, match="already called 'region'"):
        read(CSV, region="kind")


def test_a_dataset_needs_labelled_unique_axes():
    dataset = xr.Dataset({"y": (("region", "time"), np.ones((2, 1)))}, coords={"time": [0]})
    with pytest.raises(ValueError, match="no labels along 'region'"):
        read_panel(dataset)
    with pytest.raises(ValueError, match=r"Duplicate region ids.*'a'"):
        read_panel(dataset.assign_coords(region=["a", "a"]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time": "Region"}, "different columns"),
        ({"time": []}, "a list such as"),
        ({"wide": True}, "name to give"),
        ({"wide": "y", "time": "week"}, "times in the header"),
        ({"time_format": "dayfirst"}, "Did you mean 'day-first'"),
        ({"time_format": "%Q"}, "not a usable pattern"),
        ({"decimal": ";"}, "decimal mark"),
        ({"missing": {"<5": 2}}, "missing= is a list"),
        ({"replace": {"<5": "two"}}, "entries to numbers"),
        ({"missing": ["<5"], "replace": {"<5": 2}}, "in both"),
        ({"encoding": "ansi-ish"}, "no encoding"),
        ({"sheet": "Data"}, "sheet= does not apply to a text file"),
    ],
)
def test_bad_arguments(read, options, message):
    with pytest.raises(ValueError, match=message):
        read(CSV, **options)


def test_a_path_that_is_no_file(tmp_path):
    with pytest.raises(FileNotFoundError, match="no file"):
        read_panel(tmp_path / "absent.csv")
    with pytest.raises(IsADirectoryError, match="a folder"):
        read_panel(tmp_path)


def test_us_covid(shared):
    panel = read_panel(shared / "data/us_covid/panel.csv")
    assert dict(panel.sizes) == {"region": 49, "time": 51}
    assert panel["expected"].sel(region="Alabama", time="2020-01-27") == pytest.approx(7880.3922)
