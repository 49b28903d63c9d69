import numpy as np
import pandas as pd
import pytest
import xarray as xr
from dlnm_reference import CASES, Reference
from numpy.testing import assert_allclose, assert_array_equal

import stcluster as stc
from stcluster.data import CrossBasisSpec

pytestmark = pytest.mark.filterwarnings("error")

LINEAR = {"argvar": {"fun": "lin"}, "arglag": {"fun": "integer"}}


def exposure(times=range(60), regions=("a", "b")):
    values = np.random.default_rng(0).gamma(4, size=(len(regions), len(times)))
    return xr.DataArray(values, [("region", list(regions)), ("time", np.array(times))], name="pm")


def usable(basis):
    return basis.matrix.notnull().all("term").to_numpy()


@pytest.mark.parametrize("case", CASES)
def test_the_basis_matches_r(shared, case):
    reference = Reference(shared, case)
    spec, matrix = reference.basis.spec, reference.basis.matrix[0]
    for name, margin in (("exposure", spec.exposure_basis), ("lag", spec.lag_basis)):
        expected = reference.table(f"basis_{name}")
        assert_allclose(margin(expected.index), expected, rtol=0, atol=1e-10)
    assert spec.terms == reference.spec["columns"]
    assert_allclose(matrix[:120], reference.table("crossbasis"), rtol=0, atol=1e-10)
    assert_allclose(matrix.sum("time"), reference.spec["crossbasis_column_sums"], rtol=1e-12)

    as_in_r = {name: reference.spec[name] for name in ("lag", "argvar", "arglag")}
    assert_allclose(stc.crossbasis(reference.data["temp"], **as_in_r).matrix[0], matrix, atol=1e-10)


@pytest.mark.parametrize(
    ("data", "name", "lag", "n_times"),
    [("belgium_covid", "bc", 8, 44), ("london_heat", "tmean", 3, 2 * 89)],
)
def test_usable_times_of_real_panels(shared, data, name, lag, n_times):
    panel = stc.read_panel(next((shared / "data" / data).glob("panel.csv*")))
    assert (usable(stc.crossbasis(panel[name], lag=lag)).sum(axis=1) == n_times).all()


def test_each_entry_is_the_sum_over_lags_within_its_region():
    x = exposure()
    basis = stc.crossbasis(x, lag=(2, 6))
    lags = np.arange(2, 7)
    window = basis.spec.exposure_basis(x.to_numpy()[1, 20 - lags])
    assert_allclose(basis.matrix[1, 20], (window.T @ basis.spec.lag_basis(lags)).ravel())
    assert basis.matrix.dims == ("region", "time", "term")
    assert_array_equal(usable(basis), np.tile(np.arange(60) >= 6, (2, 1)))


def test_a_gap_and_a_missing_exposure_blank_the_window_but_a_long_week_does_not():
    steps = np.full(30, 7)
    steps[[5, 9, 20]] = 9, 8, 14
    x = exposure(np.datetime64("2020-01-01") + steps.cumsum())
    x[0, 12] = np.nan
    blank = ~usable(stc.crossbasis(x, lag=2, **LINEAR))
    assert np.flatnonzero(blank[0]).tolist() == [0, 1, 12, 13, 14, 20, 21]
    assert np.flatnonzero(blank[1]).tolist() == [0, 1, 20, 21]


def test_order_and_container_do_not_matter():
    x = exposure()
    expected = stc.crossbasis(x, lag=3).matrix
    xr.testing.assert_identical(stc.crossbasis(x[::-1, ::-1].T, lag=3).matrix, expected)
    one = stc.crossbasis(x.sel(region="b"), lag=3)
    assert one.matrix["region"].item() == "b"
    assert_array_equal(stc.crossbasis(x[1].to_series(), lag=3).matrix, one.matrix)


def test_a_natural_spline_is_straight_beyond_its_boundary_and_smooth_across_it():
    margin = stc.crossbasis(exposure(), lag=3).spec.exposure_basis
    for end, outward in zip(margin.boundary, (-1, 1), strict=True):
        assert_allclose(np.diff(margin(end + outward * np.arange(4)), 2, axis=0), 0, atol=1e-12)
        assert_allclose(np.diff(margin(end + np.array([-1e-3, 0, 1e-3])), 2, axis=0), 0, atol=1e-9)


@pytest.mark.parametrize(
    ("argvar", "at", "expected"),
    [
        ({"fun": "thr", "thr.value": 4}, [3, 6], [[0], [2]]),
        ({"fun": "thr", "thr.value": 4, "side": "l"}, [3, 6], [[1], [0]]),
        ({"fun": "thr", "thr.value": 4, "side": "d"}, [3, 6], [[1, 0], [0, 2]]),
        ({"fun": "strata", "breaks": [3, 5], "ref": 2}, [2, 3, 5], [[1, 0], [0, 0], [0, 1]]),
        ({"fun": "poly", "degree": 2, "scale": 2}, [6], [[3, 9]]),
        ({"fun": "bs", "degree": 1, "knots": 4, "Boundary.knots": [0, 8]}, [6], [[0.5, 0.5]]),
    ],
)
def test_margins_and_their_json(argvar, at, expected):
    spec = stc.crossbasis(exposure(), lag=3, argvar=argvar).spec
    assert_allclose(spec.exposure_basis(at), expected)
    assert CrossBasisSpec.from_json(spec.to_json()) == spec


def test_knot_placement():
    x = exposure()
    spec = stc.crossbasis(x, lag=12, argvar={"df": 4}, arglag={"nk": 2, "spacing": "equal"}).spec
    assert_allclose(spec.exposure_basis.knots, np.quantile(x, [0.25, 0.5, 0.75]))
    assert_allclose(spec.lag_basis.knots, [4, 8])
    assert [stc.crossbasis(x, lag=lag).spec.lag_basis.df for lag in range(4)] == [1, 2, 3, 3]


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        (pd.Series([1.0, 4, 2, 5, 3]), {}, "Too few.* 2 usable rows.* rank 1 for 9 terms"),
        (exposure(), {"lag": 60}, "0 usable rows.*longest run has 60"),
        (exposure() * 0 + 2, {}, "constant at 2"),
        (exposure() * np.nan, {}, "missing everywhere"),
        (exposure() * np.inf, {}, "infinite"),
        (exposure().astype(str), {}, "not numeric"),
        (exposure().rename(time="week"), {}, "must have the dims"),
        (exposure() > 4, {}, "rank-deficient.* 114 usable rows.* rank 3 for 9.*too few values"),
        (exposure(), {"arglag": {"df": 6}}, "rank-deficient.*4 lags cannot"),
        (exposure(), {"lag": (3, 1)}, "first and the last"),
        (exposure(), {"lag": 2.5}, "whole time steps"),
        (exposure(), {"argvar": {"fun": "nss"}}, "argvar.*Did you mean 'ns'"),
        (exposure(), {"argvar": {"knot": [3]}}, "Did you mean 'knots'"),
        (exposure(), {"argvar": {"cen": 3}}, "reference="),
        (exposure(), {"argvar": {"intercept": True}}, "repeat the model's"),
        (exposure(), {"argvar": {"knots": [3], "nk": 2}}, "both place"),
        (exposure(), {"argvar": {"quantiles": [10, 90]}}, "between 0 and 1"),
        (exposure(), {"arglag": {"knots": [5]}}, "arglag.*strictly between 0 and 3"),
    ],
)
def test_bad_input_is_explained(x, options, message):
    with pytest.raises(ValueError, match=message):
        stc.crossbasis(x, **{"lag": 3, **options})
