"""Time is a calendar, not a number that sorts."""

from datetime import date

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from babel.dates import format_date
from heard import heard, line, panel_of, terms
from hypothesis import given, settings
from hypothesis import strategies as st
from panel_files import as_csv, read_saved

import stcluster as stc

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def series(folder, times, **options):
    """A file in which the counts are 0, 1, 2 in the true order of time."""
    rows = [["region", "time", "y"], *(["a", time, n] for n, time in enumerate(times))]
    return read_saved(folder, as_csv(rows), **options)


@pytest.mark.parametrize("frequency", ["MS", "ME", "QS", "QE", "YS", "YE", "2QS", "WOM-1MON"])
def test_months_quarters_and_years_count_in_whole_steps(frequency):
    times = pd.date_range("1995-01-01", periods=40, freq=frequency)
    np.testing.assert_array_equal(terms("y ~ time", panel_of(times))[0], np.arange(40))


def test_months_count_across_gaps_and_from_their_middles():
    months = pd.period_range("2019-01", periods=30, freq="M").delete([3, 4, 20])
    middles = months.start_time + (months.end_time - months.start_time) / 2
    expected = np.delete(np.arange(30), [3, 4, 20])
    np.testing.assert_array_equal(terms("y ~ time", panel_of(middles))[0], expected)


def test_periods_of_four_weeks_are_not_months():
    times = pd.date_range("2021-01-04", periods=6, freq="28D").delete(2)
    np.testing.assert_array_equal(terms("y ~ time", panel_of(times))[0], [0, 1, 3, 4, 5])


def test_a_yearly_cycle_keeps_its_phase_for_thirty_years():
    panel = panel_of(pd.date_range("1990", periods=360, freq="MS"))
    assert len(terms("y ~ C(time % 12)", panel)) == 11
    (wave,) = terms("y ~ sin(2 * pi * time / 12)", panel)
    np.testing.assert_allclose(wave[-12:], wave[:12], atol=1e-9)


@pytest.mark.parametrize(
    ("times", "says"),
    [
        ([1981, 1991, 2001, 2011, 2017], "usual 10 years: the step from 2011 to 2017 is 6 years"),
        ([0, 7, 14, 21, 22, 23], "usual 7 units"),
        (pd.to_datetime(["2020-01", "2020-04", "2020-07", "2020-10", "2020-12"]), "is 2 months"),
    ],
)
def test_short_steps_among_long_ones_are_named(times, says):
    panel = panel_of(times)
    with pytest.warns(UserWarning, match=says):
        stc.models.car("y ~ 1", panel, line(panel))


def test_a_lag_does_not_take_two_months_for_a_quarter():
    times = pd.to_datetime(["2020-01", "2020-04", "2020-07", "2020-09", "2020-12", "2021-03"])
    exposure = pd.Series([1.0, 2, 4, 8, 16, 32], times)
    basis = stc.crossbasis(exposure, lag=1, argvar={"fun": "lin"}, arglag={"fun": "strata"})
    np.testing.assert_array_equal(basis.matrix[0, :, 0], [np.nan, 3, 6, np.nan, 24, 48])


@pytest.mark.parametrize(
    ("times", "time_format", "last"),
    [
        (["2018.8", "2018.9", "2018.10", "2018.11"], "month", "2018-11-01"),
        (["2018,3", "2018,4", "2019,1", "2019,2"], "quarter", "2019-04-01"),
        (["201851", "201852", "20191", "20192"], "iso-week", "2019-01-07"),
        (["112018", "122018", "012019", "022019"], "month", "2019-02-01"),
        (["300118", "310118", "010218", "020218"], "day-first", "2018-02-02"),
        (["2018.08", "2018.09", "2018.1", "2018.11"], "iso-week", "2018-03-12"),
    ],
)
def test_numbers_that_are_dates_name_the_format_that_reads_them(tmp_path, times, time_format, last):
    with pytest.raises(ValueError, match=f"time_format=.*'{time_format}'"):
        series(tmp_path, times)
    panel = series(tmp_path, times, time_format=time_format)
    assert panel["y"].values.tolist() == [[0, 1, 2, 3]]
    assert panel["time"].values[-1] == np.datetime64(last)


@pytest.mark.parametrize(
    "times", [[2019.5, 2020.5, 2023.5], [2020.25, 2020.5, 2021.25], [100001, 100002, 100007]]
)
def test_plain_numbers_stay_numbers(tmp_path, times):
    assert series(tmp_path, times)["time"].values.tolist() == times


@pytest.mark.parametrize("times", [[30112019, 1122019, 2122019], [11302019, 12012019, 12022019]])
def test_compact_dates_are_read_in_the_order_that_fits(times):
    panel = panel_of(times, x=[0, 1, 2])
    assert panel["x"].values[0].tolist() == [0, 1, 2]
    assert panel["time"].values[-1] == np.datetime64("2019-12-02")


@pytest.mark.parametrize(("last", "start"), [(52, 27), (53, 45), (12, 10)])
def test_a_season_in_a_long_table_counts_on_through_new_year(last, start):
    season = [*range(start, last + 1), *range(1, 7)]
    with pytest.warns(UserWarning, match=f"start again after {last}"):
        panel = panel_of(season, x=np.arange(len(season)))
    assert panel["time"].values.tolist() == list(range(start, last + 7))
    assert panel["x"].values[1].tolist() == list(range(len(season)))


def test_a_region_that_starts_late_is_no_season():
    table = pd.DataFrame({"region": [0] * 9 + [1] * 12, "time": [*range(4, 13), *range(1, 13)]})
    assert stc.read_panel(table.assign(y=1))["time"].values.tolist() == list(range(1, 13))


@pytest.mark.parametrize("zone", ["Australia/Sydney", "America/Santiago", "Asia/Kolkata"])
@pytest.mark.parametrize("form", ["typed", "iso", "pattern"])
def test_daily_stamps_keep_their_local_day(zone, form):
    days = pd.date_range("2022-03-29", periods=9)
    stamps, options = days.tz_localize(zone), {}
    if form != "typed":
        pattern = "%Y-%m-%dT%H:%M:%S%z" if form == "iso" else "%d/%m/%Y %H:%M %z"
        stamps, options = (
            stamps.strftime(pattern),
            {"time_format": pattern} if form != "iso" else {},
        )
    panel = stc.read_panel(pd.DataFrame({"region": 1, "time": stamps, "y": 1}), **options)
    assert panel.get_index("time").tolist() == days.tolist()


def test_hours_stay_evenly_spaced_when_the_clocks_go_back():
    hours = pd.date_range("2022-10-30", periods=6, freq="h", tz="Europe/Paris")
    panel = stc.read_panel(pd.DataFrame({"region": 1, "time": hours, "y": 1}))
    assert (np.diff(panel["time"].values) == np.timedelta64(1, "h")).all()


@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        ({"year": 2021, "month": 3, "week": 10}, "2021-03-08"),
        ({"day": 4, "month": 3, "year": 2021}, "2021-03-04"),
        ({"Ano": 2021, "Trimestre": 1, "Mês": "março"}, "2021-03-01"),
        ({"Monat": 3, "Jahr": 2021}, "2021-03-01"),
        ({"a": 2021, "b": 3, "c": 4}, "2021-03-04"),
    ],
)
def test_time_columns_are_read_by_their_names(columns, expected):
    panel = stc.read_panel(pd.DataFrame({"region": [1], "y": 2, **columns}), time=list(columns))
    assert panel["time"].values[0] == np.datetime64(expected)


def test_time_columns_that_make_no_date_are_refused():
    table = pd.DataFrame({"region": [1], "year": 2021, "week": 3, "day": 2, "y": 1})
    with pytest.raises(ValueError, match="unclear what 'day' counts"):
        stc.read_panel(table, time=["year", "week", "day"])


@pytest.mark.parametrize("year", [1349, 2400])
def test_distant_dates_are_stored_and_read(tmp_path, year):
    panel = panel_of([f"{year}-0{month}-01" for month in range(1, 5)])
    panel.to_netcdf(tmp_path / "panel.nc", engine="h5netcdf")
    xr.testing.assert_identical(stc.read_panel(tmp_path / "panel.nc"), panel)
    stc.save(xr.DataTree.from_dict({"posterior": panel}), tmp_path / "fit.nc")
    assert (stc.load(tmp_path / "fit.nc").posterior["time"].values == panel["time"].values).all()


def in_language(locale, pattern):
    return lambda day: format_date(day, pattern, locale)


LANGUAGES = ["pt_BR", "es", "fr", "de", "it", "nl", "sv", "fi", "pl", "cs", "ru", "tr", "id", "el"]
# For each step: ways to write a period's first day, with the time_format= that settles each.
SPELLINGS = {
    "D": [
        ("day-first", lambda day: f"{day:%d%m%Y}"),
        ("day-first", lambda day: f"{day.day}{day:%m%Y}"),
        ("month-first", lambda day: f"{day:%m%d%Y}"),
        (None, lambda day: f"{day}T00:00:00+09:00"),
        (None, lambda day: f"{day.year}年{day.month}月{day.day}日"),
        *((None, in_language(each, "d MMMM y")) for each in LANGUAGES),
    ],
    "W-MON": [
        ("iso-week", lambda day: "{}.{}".format(*day.isocalendar())),
        ("iso-week", lambda day: "{}-W{}".format(*day.isocalendar())),
        ("iso-week", lambda day: f"{day:%G%V}"),
    ],
    "MS": [
        ("month", lambda day: f"{day.year}.{day.month}"),
        ("month", lambda day: f"{day:%m%Y}"),
        (None, in_language("pt", "MMMM 'de' y")),
        *((None, in_language(each, form)) for each in LANGUAGES for form in ("LLLL y", "y/LLL")),
    ],
    "QS": [
        ("quarter", lambda day: f"{day.year}.{day.month // 3 + 1}"),
        (None, lambda day: f"{day.year}-T{day.month // 3 + 1}"),
    ],
}


@settings(derandomize=True, database=None, deadline=None, max_examples=150)
@given(st.data())
def test_any_spelling_and_order_gives_the_calendar_or_names_the_format(tmp_path_factory, data):
    step = data.draw(st.sampled_from(list(SPELLINGS)))
    time_format, write = data.draw(st.sampled_from(SPELLINGS[step]))
    start = data.draw(st.dates(date(1970, 1, 1), date(2040, 1, 1)))
    days = pd.date_range(
        start,
        periods=data.draw(st.integers(54, 60) if step == "W-MON" else st.integers(13, 30)),
        freq=step,
    )
    cells = data.draw(st.permutations([(write(day.date()), n) for n, day in enumerate(days)]))
    wide = data.draw(st.sampled_from([None, "y"]))
    rows = [("time", "y"), *cells]
    rows = (
        [["region", *(t for t, _ in cells)], ["a", *(n for _, n in cells)]]
        if wide
        else [["a" if n else "region", *row] for n, row in enumerate(rows)]
    )
    folder, content = tmp_path_factory.getbasetemp(), as_csv(rows, ";")
    panel, said = heard(lambda: read_saved(folder, content, wide=wide))
    if panel is None:
        assert f"'{time_format}'" in said
        panel, said = heard(lambda: read_saved(folder, content, wide=wide, time_format=time_format))
    assert not said
    assert panel.get_index("time").tolist() == days.tolist()
    steps = np.arange(len(days))
    np.testing.assert_array_equal(panel["y"].values[0], steps)
    np.testing.assert_allclose(terms("y ~ time", panel)[0], steps, atol=1e-12)


@pytest.mark.parametrize(
    ("times", "first", "last"),
    [
        (["2020K4", "2021K1"], "2020-10-01", "2021-01-01"),
        (["4T2020", "1T2021"], "2020-10-01", "2021-01-01"),
        (["4º trimestre 2020", "1º trimestre 2021"], "2020-10-01", "2021-01-01"),
        (["2020 4. Quartal", "2021 1. Quartal"], "2020-10-01", "2021-01-01"),
        (["2020MM12", "2021MM01"], "2020-12-01", "2021-01-01"),
        (["Semaine 53 2020", "Semaine 1 2021"], "2020-12-28", "2021-01-04"),
        (["Sunday, 1st March 2020", "Monday, 2nd March 2020"], "2020-03-01", "2020-03-02"),
        (["декабрь 2020 \u0433.", "январь 2021 \u0433."], "2020-12-01", "2021-01-01"),
        (["2020. 01. 06.", "2020. 01. 13."], "2020-01-06", "2020-01-13"),
        (["06JAN2020:00:00:00", "13JAN2020:00:00:00"], "2020-01-06", "2020-01-13"),
        (["2020-01-06 00:00:00 UTC", "2020-01-13 00:00:00 UTC"], "2020-01-06", "2020-01-13"),
        (["2020/01/06 00:00:00+00", "2020/01/13 00:00:00+00"], "2020-01-06", "2020-01-13"),
        (["13-01-2020 23:00", "13-01-2020 24:00"], "2020-01-13 23:00", "2020-01-14"),
        (["12/31/67", "12/31/68", "12/31/69", "12/31/70"], "1967-12-31", "1970-12-31"),
        (["12/31/98", "12/31/99", "12/31/00"], "1998-12-31", "2000-12-31"),
    ],
)
def test_periods_as_offices_and_programs_spell_them(tmp_path, times, first, last):
    panel = series(tmp_path, times)
    assert panel["y"].values.ravel().tolist() == list(range(len(times)))
    assert panel.get_index("time")[[0, -1]].tolist() == [pd.Timestamp(first), pd.Timestamp(last)]


@pytest.mark.parametrize(
    ("times", "time_format", "last"),
    [
        (["2020KW03", "2020KW04", "2021KW01"], "quarter", "2021-01-01"),
        (["20203", "20204", "20211"], "quarter", "2021-01-01"),
        (["2020U52", "2020U53", "2021U01"], "iso-week", "2021-01-04"),
        (["2020353", "2020361", "2021001"], "%Y%j", "2021-01-01"),
        (["2020123122", "2020123123", "2021010100"], "%Y%m%d%H", "2021-01-01"),
        (["98", "99", "00", "01"], "%y", "2001-01-01"),
    ],
)
def test_a_doubtful_spelling_names_the_format_that_reads_it(tmp_path, times, time_format, last):
    with pytest.raises(ValueError, match=f"time_format=.*'{time_format}'"):
        series(tmp_path, times)
    panel = series(tmp_path, times, time_format=time_format)
    assert panel["y"].values.ravel().tolist() == list(range(len(times)))
    assert panel.get_index("time")[-1] == pd.Timestamp(last)


@pytest.mark.parametrize("names", [["flu_season", "week"], ["Fiscal Year", "month"]])
def test_a_year_that_runs_through_new_year_is_no_calendar_year(names):
    table = pd.DataFrame({"region": "a", names[0]: 2019, names[1]: [11, 12, 1], "y": 1})
    with pytest.raises(ValueError, match="may lie in two years"):
        stc.read_panel(table, time=names)
