"""Indirect standardisation, against an example worked by hand."""

import io

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from heard import heard

import stcluster as stc

TEXT = """region,time,age,deaths,people,income
a,2020,young,1,1000,5
a,2020,old,8,200,5
b,2020,young,3,1000,7
b,2020,old,12,800,7
a,2021,young,0,1500,6
a,2021,old,0,400,6
b,2021,young,8,500,8
b,2021,old,40,600,8
"""
ROWS = pd.read_csv(io.StringIO(TEXT))
# The young have 12 deaths among 4,000, and the old 60 among 2,000.
EXPECTED = [[3 + 6, 4.5 + 12], [3 + 24, 1.5 + 18]]


def standardised(rows=ROWS, **options):
    return stc.expected_counts(
        rows, cases="deaths", population="people", **{"strata": "age"} | options
    )


def test_the_worked_example(tmp_path):
    (tmp_path / "rows.csv").write_text(TEXT)
    panel = standardised(tmp_path / "rows.csv")
    np.testing.assert_allclose(panel.expected, EXPECTED)
    assert panel.deaths.values.tolist() == [[9, 0], [15, 48]] and panel.expected.sum() == 72
    assert panel.people.values.tolist() == [[1200, 1900], [1800, 1100]]
    assert panel.income.values.tolist() == [[5, 6], [7, 8]] and "age" not in panel
    xr.testing.assert_equal(panel, standardised(ROWS[::-1]))


def test_raw_ratios_have_garwoods_intervals():
    ratios = standardised().sel(region="a")[["smr", "smr_lower", "smr_upper"]].to_array()
    # From tables of the Poisson distribution, for 9 and for 0 events.
    true = np.array([[9, 0], [4.1154, 0], [17.0848, 3.6889]]) / EXPECTED[0]
    np.testing.assert_allclose(ratios, true, 1e-4)


def test_rates_by_period_match_each_periods_total():
    panel = standardised(by_period=True)
    np.testing.assert_allclose(panel.expected, [[2 + 4, 6 + 16], [2 + 16, 2 + 24]])
    np.testing.assert_allclose(panel.expected.sum("region"), panel.deaths.sum("region"))


def test_rates_can_come_from_some_cells_alone():
    early = standardised().time <= 2020
    np.testing.assert_allclose(standardised(rates_from=early).expected, [[6, 11], [18, 13]])


@pytest.mark.parametrize(
    "reference",
    [
        {"old": 0.02, "young": 0.002},
        pd.Series([0.002, 0.02], ["young", "old"]),
        pd.DataFrame({"age": ["old", "young", "unborn"], "rate": [0.02, 0.002, 0]}),
        "age,deaths,people\nyoung,2,1000\nold,4,200\n",
    ],
)
def test_reference_rates_are_joined_by_stratum(reference, tmp_path):
    if isinstance(reference, str):
        (tmp_path / "rates.csv").write_text(reference)
        reference = tmp_path / "rates.csv"
    np.testing.assert_allclose(standardised(reference=reference).expected, [[6, 11], [18, 13]])


def test_several_strata_are_crossed():
    both = pd.concat([ROWS.assign(sex=1), ROWS.assign(sex=2, deaths=2 * ROWS.deaths)])
    np.testing.assert_allclose(standardised(both, strata=["age", "sex"]).expected / 3, EXPECTED)
    rates = {(age, sex): sex / 100 for age in ("young", "old") for sex in (1, 2)}
    panel = standardised(both, strata=["age", "sex"], reference=rates)
    np.testing.assert_allclose(panel.expected, 0.015 * panel.people)


def test_a_cell_with_a_suppressed_count_is_missing_and_sets_no_rate():
    panel = standardised(ROWS.assign(deaths=ROWS.deaths.mask(ROWS.index == 6)))
    assert panel.deaths.isnull().values.tolist() == [[False, False], [False, True]]
    assert float(panel.expected[1, 1]) == pytest.approx(500 * 4 / 3500 + 600 * 20 / 1400)
    assert float(panel.expected.where(panel.deaths.notnull()).sum()) == pytest.approx(24)


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (ROWS.drop(index=4), {}, "1 strata have no row"),
        (ROWS, {"reference": {"young": 200, "old": 2000}}, "not for 100,000"),
        (ROWS, {"reference": {"young": 0.002}}, "people but no rate"),
        (ROWS, {"strata": []}, "duplicate rows"),
        (ROWS, {"strata": "aeg"}, "'age'"),
        (ROWS.replace("old", "Total"), {}, "counted twice"),
        (ROWS.assign(age=ROWS.age.mask(ROWS.index == 1)), {}, "no stratum"),
        (ROWS.assign(age=ROWS.age.mask(ROWS.index == 1, "Old")), {}, "Spell each one way"),
        (ROWS.assign(deaths=ROWS.deaths / 2), {}, "Cases must be whole"),
        (ROWS.assign(people=0), {}, "population of 0"),
    ],
)
def test_doubtful_input_is_pointed_out(rows, options, message):
    assert message in heard(lambda: standardised(rows, **options))[1]


def test_read_panel_points_to_it_when_rows_repeat():
    with pytest.raises(ValueError, match=r"stc\.expected_counts"):
        stc.read_panel(ROWS)
