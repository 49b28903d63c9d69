import tracemalloc

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from panel_files import as_csv, read_saved

from stcluster.data import limits, read_panel
from stcluster.data.tables import files

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

DAYS = ["2020-02-01", "2020-02-13"]
MONTHS = ["2020-02-01", "2020-11-01"]
WEEKS = ["2019-12-30", "2020-12-28"]


@pytest.fixture
def times(tmp_path):
    def read_times(entries, names=("time",), **options):
        rows = [["a", *np.atleast_1d(entry)] for entry in entries]
        panel = read_saved(tmp_path, as_csv([["region", *names], *rows]), time=names, **options)
        return panel["time"].values

    return read_times


def assert_dates(found, expected):
    np.testing.assert_array_equal(found, np.array(expected, "M8[us]"), strict=True)


@pytest.mark.parametrize(
    ("entries", "expected"),
    [
        (["01/02/2020", "13/02/2020"], DAYS),
        (["1.2.2020", "13.2.2020"], DAYS),
        (["2/1/2020", "2/13/2020"], DAYS),
        (["2/1/20", "2/13/20"], DAYS),
        (["2020/2/1", "2020/02/13"], DAYS),
        (["20200201", "20200213"], DAYS),
        (["1 Feb 2020", "13 February 2020"], DAYS),
        (["01-Feb-20", "13-Feb-20"], DAYS),
        (["01FEB2020", "13FEB2020"], DAYS),
        (["Feb 1, 2020", "Feb 13, 2020"], DAYS),
        (["01/02/2020 00:00", "13/02/2020 00:00:00"], DAYS),
        (["2/1/2020 12:00:00 AM", "2/13/2020 1:30 PM"], ["2020-02-01", "2020-02-13T13:30"]),
        (["2020-02-01T01:00+01:00", "2020-02-13T00:00Z"], DAYS),
        (["01/01/2020", "01/01/2021"], ["2020-01-01", "2021-01-01"]),
        (["2020-02", "2020-11"], MONTHS),
        (["02/2020", "11/2020"], MONTHS),
        (["02.2020", "11.2020"], MONTHS),
        (["2020M02", "2020M11"], MONTHS),
        (["Feb 2020", "November 2020"], MONTHS),
        (["2020-Q1", "2020Q4"], ["2020-01-01", "2020-10-01"]),
        (["2020-W01", "2020-W53"], WEEKS),
        (["2020w1", "2020 week 53"], WEEKS),
        (["W01 2020", "KW 53/2020"], WEEKS),
    ],
    ids=lambda value: value[0],
)
def test_dates_that_have_one_reading(times, entries, expected):
    assert_dates(times(entries), expected)


@pytest.mark.parametrize(
    ("entries", "expected"),
    [
        (["2019", "2020.0"], [2019, 2020]),
        (["2007-08", "2008-09"], [2007, 2008]),
        (["1999/2000", "2000/2001"], [1999, 2000]),
        (["Week 2", "Week 10"], [2, 10]),
        (["2020,25", "2020,5"], [2020.25, 2020.5]),
        (["-1", "0.5"], [-1, 0.5]),
    ],
)
def test_times_that_are_numbers(times, entries, expected):
    np.testing.assert_array_equal(times(entries), np.array(expected), strict=True)


@pytest.mark.parametrize(
    ("entries", "time_format", "expected"),
    [
        (["01/02/2020", "01/11/2020"], "day-first", MONTHS),
        (["02/01/2020", "11/01/2020"], "month-first", MONTHS),
        (["01/02/20", "13/02/20"], "day-first", DAYS),
        (["20/02/01", "20/02/13"], "year-first", DAYS),
        (["43862", "43874"], "excel", DAYS),
        (["43862", "43874.5"], "excel", ["2020-02-01", "2020-02-13T12"]),
        (["202002", "202011"], "month", MONTHS),
        (["2020.02", "2020.11"], "month", MONTHS),
        (["Feb-20", "Nov-20"], "month", MONTHS),
        (["202001", "202053"], "iso-week", WEEKS),
        (["2020-01", "2020-53"], "iso-week", WEEKS),
        (["2014-W52", "2014-W53"], "epi-week", ["2014-12-21", "2014-12-28"]),
    ],
    ids=lambda value: value if isinstance(value, str) else value[0],
)
def test_ambiguous_times_name_the_format_that_settles_them(times, entries, time_format, expected):
    with pytest.raises(ValueError, match=f"time_format=.*'{time_format}'"):
        times(entries)
    assert_dates(times(entries, time_format=time_format), expected)


def test_patterns_and_plain_numbers(times):
    assert_dates(times(["2020 day 32", "2020 day 44"], time_format="%Y day %j"), DAYS)
    assert times(["43862", "43874"], time_format="number").tolist() == [43862, 43874]
    panel = xr.Dataset(coords={"region": ["a"], "time": [43862, 43874]})
    xr.testing.assert_identical(read_panel(panel), panel)
    with pytest.raises(ValueError, match="Excel's serial numbers"):
        read_panel(pd.DataFrame({"region": "a", "time": [43862, 43874]}))


@pytest.mark.parametrize(
    ("entries", "options", "message"),
    [
        (["13/02/2020", "14/02/2020", "02/15/2020"], {}, "4 +02/15/2020"),
        (["13/02/2020", "14/02/2020", "30/02/2020"], {}, "4 +30/02/2020"),
        (["2020-02-01", "2020-02-02", "43874"], {}, "4 +43874"),
        (["20200201", "20200202", "20200231"], {}, "4 +20200231"),
        (["2021-W52", "2021-W53"], {}, "ISO week 53.*3 +2021-W53"),
        (["2020-W00", "2020-W01"], {}, "2 +2020-W00"),
        (["1", "inf", "2"], {}, "3 +inf"),
        (["1,020", "1,021"], {}, "2 +1,020"),
        (["02/13/2020"], {"time_format": "day-first"}, "do not fit time_format='day-first'"),
    ],
)
def test_unreadable_times_are_shown(times, entries, options, message):
    with pytest.raises(ValueError, match=f"(?s)unreadable.*{message}"):
        times(entries, **options)


def test_times_in_several_columns(times):
    weeks = [[2020, 1], [2020, 53]]
    assert_dates(times(weeks, ["Year", "Week"]), WEEKS)
    assert_dates(times([["2020.0", "W01"], ["2020.0", "W53"]], ["year", "week"]), WEEKS)
    assert_dates(times(weeks, ["year", "epiweek"]), ["2019-12-29", "2020-12-27"])
    assert_dates(times([[2020, 2], [2020, 11]], ["year", "month"]), MONTHS)
    assert_dates(times([[2020, "Feb"], [2020, "Nov"]], ["year", "month"]), MONTHS)
    assert_dates(times([[2020, 2, 1], [2020, 2, 13]], ["y", "m", "d"]), DAYS)
    with pytest.raises(ValueError, match=r"what 'period' counts.*time_format="):
        times(weeks, ["year", "period"])
    assert_dates(times(weeks, ["year", "period"], time_format="iso-week"), WEEKS)
    with pytest.raises(ValueError, match="ISO week 53"):
        times([[2021, 52], [2021, 53]], ["year", "week"])


def long_table(n_regions, times):
    return pd.MultiIndex.from_product([range(n_regions), times], names=["region", "time"]).to_frame(
        index=False
    )


@pytest.mark.parametrize(
    ("times", "slip"),
    [(pd.date_range("2020-01-06", periods=20, freq="7D"), pd.Timestamp("2202-01-13"))]
    + [(range(2001, 2006), year) for year in (20003, 203, 2103)],
)
def test_an_absurd_year_is_refused(times, slip):
    table = long_table(5, times)
    table.loc[7, "time"] = slip
    with pytest.raises(ValueError, match=r"(?s)year is probably mistyped.*\n +7 "):
        read_panel(table)


def test_a_doubtful_year_warns_and_adds_one_period(tmp_path):
    table = long_table(5, pd.date_range("2020-01-06", periods=20, freq="7D"))
    table.loc[7, "time"] = pd.Timestamp("2002-02-24")
    with pytest.warns(UserWarning, match="(?s)mistyped.*2002-02-24"):
        assert read_panel(table).sizes["time"] == 21
    with pytest.warns(UserWarning, match="(?s)mistyped.*2103"):
        read_saved(tmp_path, "region,2001,2002,2103\na,1,2,3\n", wide="y")


def test_real_gaps_pass():
    summers = [day for year in (2006, 2013) for day in pd.date_range(f"{year}-06-01", periods=30)]
    for times in (summers, [1900, 1950, 2000, 2010, 2020], [0, 1, 2, 3, 1000]):
        assert read_panel(long_table(5, times)).sizes["time"] == len(times)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"region": "record"}, "'record' has 20,000 different values.*region="),
        ({"time": "stamp"}, "'stamp' has 20,000 different values.*time="),
        ({"region": "record", "time": "stamp"}, "400,000,000 cells.*region="),
    ],
)
def test_a_wrong_column_allocates_no_grid(options, message):
    table = long_table(200, range(100)).rename(columns={"region": "area", "time": "week"})
    table = table.assign(record=table.index, stamp=table.index / 7, y=1.0)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=message):
            read_panel(table, **{"region": "area", "time": "week"} | options)
        assert tracemalloc.get_traced_memory()[1] < 16e6
    finally:
        tracemalloc.stop()


def test_a_wrong_column_in_a_small_table_warns():
    table = long_table(10, range(5))
    with pytest.warns(UserWarning, match="probably a record number"):
        read_panel(table.assign(region=table.index))


def test_the_limits():
    limits.check_size(10_000, 1_000, 20, "region", "time")
    with pytest.raises(ValueError, match="limit is 100,000 regions"):
        read_panel(long_table(100_001, [1]))
    band = pd.DataFrame({"region": np.repeat(range(8000), 3), "time": np.arange(24_000) % 8000})
    with pytest.raises(ValueError, match="64,000,000 cells, and the limit is 50,000,000"):
        read_panel(band)
    with pytest.raises(ValueError, match="Keep only the variables"):
        limits.check_size(10_000, 1_000, 51, "region", "time")


def test_a_file_may_not_unpack_beyond_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "MAX_BYTES", 1000)
    path = tmp_path / "panel.csv.gz"
    pd.DataFrame({"region": ["a"] * 1000, "time": 1}).to_csv(path, index=False)
    with pytest.raises(ValueError, match="more than 1,000 bytes"):
        read_panel(path)


@pytest.mark.slow
@pytest.mark.parametrize("wide", [None, "y"])
def test_ten_million_cells(tmp_path, wide):
    import pyarrow.csv

    counts = np.random.default_rng(0).poisson(20, (10_000, 1_000))
    days = pd.date_range("2020-01-01", periods=1_000).strftime("%d/%m/%Y")
    if wide:
        table = pd.DataFrame(counts, columns=days).rename_axis("region").reset_index()
    else:
        table = long_table(10_000, days).assign(y=counts.ravel())
    pyarrow.csv.write_csv(pyarrow.Table.from_pandas(table), tmp_path / "panel.csv")
    np.testing.assert_array_equal(read_panel(tmp_path / "panel.csv", wide=wide)["y"], counts)
