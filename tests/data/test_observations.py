import networkx as nx
import numpy as np
import pytest
import xarray as xr

from stcluster.data import prepare, read_graph, read_panel

DIMS = ("region", "time")
PATH = nx.path_graph(["a", "b", "c"])
POISSON = {"family": "poisson", "expected": "size"}
BINOMIAL = {"family": "binomial", "trials": "size"}


@pytest.fixture
def panel():
    """Three regions out of order, and four dates with a skipped week. One cell is missing."""
    cases = np.arange(12.0).reshape(3, 4)
    cases[0, 1] = np.nan
    return xr.Dataset(
        {
            "cases": (DIMS, cases),
            "size": (DIMS, np.full((3, 4), 20.0)),
            "pm10": (DIMS, np.random.default_rng(0).uniform(1, 9, (3, 4))),
            "kind": ("region", ["urban", "rural", "urban"]),
            "holiday": ("time", [False, True, False, False]),
        },
        coords={
            "region": ["c", "a", "b"],
            "time": np.datetime64("2020-01-06") + np.array([0, 7, 14, 28]),
        },
    )


def test_arrays_follow_the_panels_order(panel):
    panel["size"][0, 1] = np.nan
    graph = nx.MultiGraph([*PATH.edges, ("b", "a"), ("a", "a")])
    data = prepare("cases ~ 1", panel.transpose().isel(time=[2, 0, 3, 1]), graph, **POISSON)
    assert (data.response, data.family.name, data.covariates) == ("cases", "poisson", ())
    assert data.regions.tolist() == ["c", "a", "b"]
    np.testing.assert_array_equal(data.times, panel["time"])
    np.testing.assert_array_equal(data.y, panel["cases"].fillna(0))
    np.testing.assert_array_equal(data.observed, panel["cases"].notnull())
    np.testing.assert_array_equal(data.exposure, panel["size"].fillna(1))
    assert data.design.shape == (3, 4, 0)
    assert data.edges.tolist() == [[0, 2], [1, 2]]
    assert data.components.tolist() == [0, 0, 0]


def columns(formula, panel):
    data = prepare(formula, panel, PATH, family="gaussian")
    return dict(zip(data.covariates, np.moveaxis(data.design, -1, 0), strict=True))


def test_dates_count_median_steps_and_numbers_are_as_given(panel):
    design = columns("cases ~ time + I(time**2)", panel)
    np.testing.assert_allclose(design["time"], [[0, 1, 2, 4]] * 3)
    np.testing.assert_allclose(design["I(time ** 2)"], [[0, 1, 4, 16]] * 3)
    years = [2001, 2002, 2005, 2006]
    design = columns("cases ~ time", panel.assign_coords(time=years))
    np.testing.assert_allclose(design["time"], [years] * 3)


def test_polynomials_are_orthonormal_over_all_cells(panel):
    design = prepare("cases ~ poly(time, 2)", panel, PATH, **POISSON).design.reshape(12, 2)
    np.testing.assert_allclose(design.T @ design, np.eye(2), atol=1e-12)


def test_categories_and_variables_with_one_dimension(panel):
    design = columns("cases ~ kind + holiday", panel)
    np.testing.assert_array_equal(design["kind[T.urban]"].T, [[1, 0, 1]] * 4)
    np.testing.assert_array_equal(design["holiday"], [[0, 1, 0, 0]] * 3)


@pytest.mark.parametrize(("name", "term"), [("pm 2.5", "log(`pm 2.5`)"), ("exp", "log(exp)")])
def test_awkward_column_names(panel, name, term):
    (column,) = columns(f"cases ~ {term}", panel.rename(pm10=name)).values()
    np.testing.assert_allclose(column, np.log(panel["pm10"]))


def test_gaps_in_unobserved_cells_are_filled(panel):
    panel["pm10"][0, 1] = np.nan
    assert columns("cases ~ pm10", panel)["pm10"][0, 1] == pytest.approx(panel["pm10"].mean())
    panel["pm10"][0, 1] = 0
    assert np.isfinite(columns("cases ~ log(pm10)", panel)["log(pm10)"]).all()
    panel["code"] = DIMS, [[1, np.nan, 1, 1], [2, 2, 2, 2], [1, 1, 1, 1]]
    (dummy,) = columns("cases ~ C(code)", panel).values()
    np.testing.assert_array_equal(dummy.T, [[0, 1, 0]] * 4)


def test_zero_trials_are_unobserved(panel):
    panel["size"][0, 0] = 0
    data = prepare("cases ~ 1", panel, PATH, **BINOMIAL)
    assert data.observed[0].tolist() == [False, False, True, True]


def test_a_region_without_rows_is_appended(panel):
    panel = panel.assign_coords(region=[30, 1, 2])
    graph = nx.path_graph(["1", "2", "7", "30"])
    with pytest.warns(UserWarning, match="no rows for 1 of the graph's regions: 7"):
        data = prepare("cases ~ holiday + kind + pm10", panel, graph, **POISSON)
    assert data.regions.tolist() == [30, 1, 2, 7]
    assert data.edges.tolist() == [[0, 3], [1, 2], [2, 3]]
    assert not data.observed[3].any()
    np.testing.assert_array_equal(data.exposure[3], 1)
    np.testing.assert_array_equal(data.design[3, :, 0], panel["holiday"])
    np.testing.assert_allclose(data.design[3, :, 2], panel["pm10"].mean())


def test_components_and_islands_are_reported(panel):
    graph = nx.empty_graph(["a", "b", "c"])
    with pytest.warns(UserWarning, match="3 connected components"):
        assert prepare("cases ~ 1", panel, graph, **POISSON).edges.shape == (0, 2)
    graph.add_edge("a", "b")
    with pytest.warns(UserWarning, match="2 connected components.*islands: 'c'"):
        assert prepare("cases ~ 1", panel, graph, **POISSON).components.tolist() == [0, 1, 1]


@pytest.mark.parametrize(
    ("name", "value", "options", "message"),
    [
        ("cases", -1, POISSON, "negative counts"),
        ("cases", 1.5, {"family": "negative_binomial"}, "fractional counts"),
        ("cases", np.inf, {"family": "gaussian"}, "infinite values"),
        ("cases", 21, BINOMIAL, "more successes"),
        ("size", 0, BINOMIAL, "more successes"),
        ("size", 20.5, BINOMIAL, "trials 'size' is fractional"),
        ("size", np.nan, BINOMIAL, "trials 'size' is missing"),
        ("size", 0, POISSON, "'size' is zero or negative"),
        ("size", np.nan, POISSON, "'size' is missing"),
        ("size", np.inf, POISSON, "'size' is infinite"),
        ("pm10", np.nan, POISSON, "covariate 'pm10' is missing"),
        ("pm10", np.inf, POISSON, "'pm10' has infinite"),
        ("pm10", 0, POISSON, r"'log\(pm10\)' is infinite or undefined"),
    ],
)
def test_a_bad_cell_is_named_and_shown(panel, name, value, options, message):
    panel[name][1, 2] = value
    with pytest.raises(ValueError, match=rf"(?s){message}.*\n +a 2020-01-20 [^\n]*$"):
        prepare("cases ~ log(pm10)", panel, PATH, **options)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("case ~ 1", "Did you mean 'cases'"),
        ("cases ~ poly(tme, 2)", "Did you mean 'time'"),
        ("cases ~ time - 1", "removes the intercept"),
        ("cases ~ 0 + time", "removes the intercept"),
        ("cases ~ size", "'size' is constant"),
        ("cases ~ pm10 + time + I(2 * time + 1)", "collinear with 'time' over"),
        ("cases ~ poly(time, 4)", "collinear|undefined|constant"),
        ("cases ~ region * C(time)", "12 coefficients but only 11 cells"),
        ("cases ~ cases", "both sides"),
        ("log(cases) ~ 1", "name of one column"),
        ("kind ~ 1", "not numbers"),
        ("time", "response ~ terms"),
        ("cases ~ time | region", "own random effects"),
        ("cases ~ time +", "cannot be parsed"),
        ("cases ~ spline(time)", "cannot be evaluated"),
        ("cases ~ time:offset(log(size))", "term of its own"),
        ("cases ~ lag(pm10)", "one region into the next"),
    ],
)
def test_bad_formulas(panel, formula, message):
    with pytest.raises(ValueError, match=message):
        prepare(formula, panel, PATH, family="poisson")


@pytest.mark.parametrize(
    ("levels", "message"),
    [(["1", "2", "<5"], "looks numeric.*'<5'"), (["Urban", "urban", "rural"], "almost alike")],
)
def test_doubtful_categories_need_to_be_marked(panel, levels, message):
    panel["kind"] = "region", levels
    with pytest.raises(ValueError, match=message):
        columns("cases ~ kind", panel)
    assert len(columns("cases ~ C(kind)", panel)) == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "poison"}, "Did you mean 'poisson'"),
        ({"family": "binomial"}, "needs trials="),
        ({"family": "gaussian", "expected": "size"}, "expected= is for"),
        ({"family": "poisson", "trials": "size"}, "trials= is for"),
        ({"family": "poisson", "expected": "sise"}, "Did you mean 'size'"),
        ({"family": "poisson", "expected": np.ones(3)}, "name of a panel column"),
    ],
)
def test_bad_options(panel, options, message):
    with pytest.raises(ValueError, match=message):
        prepare("cases ~ 1", panel, PATH, **options)


def test_bad_sources(panel):
    for bad_panel, graph, message in [
        (panel.to_dataframe(), PATH, "read_panel"),
        (panel.rename(region="state"), PATH, "read_panel"),
        (panel.assign_coords(time=list("wxyz")), PATH, "numbers or dates"),
        (panel, "map.geojson", "read_graph"),
        (panel, nx.path_graph("abx"), "Only in the panel: 'c'\nOnly in the graph: 'x'"),
        (panel.isel(region=[0, 1, 1]), PATH, "Duplicate region ids"),
        (panel.isel(time=[0, 0]), PATH, "Duplicate times"),
        (panel.assign(cases=panel["cases"] * np.nan), PATH, "no observed cell"),
        (panel.expand_dims(age=2), PATH, "Select or sum"),
    ]:
        with pytest.raises(ValueError, match=message):
            prepare("cases ~ 1", bad_panel, graph, **POISSON)


def test_glasgow_has_two_components(shared):
    folder = shared / "data/glasgow_sales"
    panel, graph = read_panel(folder / "panel.csv"), read_graph(folder / "edges.csv")
    with pytest.warns(UserWarning, match="2 connected components, of sizes 137, 134"):
        data = prepare("sales ~ poly(time, 2)", panel, graph, family="binomial", trials="stock")
    assert data.design.shape == (271, 11, 2)
    assert data.observed.all()
