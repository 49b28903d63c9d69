"""A formula means what it would in R, or is refused with the spelling that works."""

import numpy as np
import pandas as pd
import pytest
import released
from heard import line, panel_of, prepared, terms
from scipy.interpolate import CubicSpline

import stcluster as stc
from stcluster.samplers.description import description_of

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

TIME = np.arange(48.0)
X, Z = np.random.default_rng(0).uniform(1, 9, (2, 48))
MONTH = TIME % 12 + 1
PANEL = panel_of(TIME, x=X, z=Z, month=MONTH, kind=np.resize(["b", "a", "c"], 48))


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I((x > 3) + (x > 5) + (z > 5))", 1.0 * (X > 3) + (X > 5) + (Z > 5)),
        ("I((x > 3) - (z > 5))", 1.0 * (X > 3) - (Z > 5)),
        ("I(-(x > 3))", -1.0 * (X > 3)),
        ("exp(x > 3)", np.exp(1.0 * (X > 3))),
        ("I(2 * x^2 + 1)", 2 * X**2 + 1),
        ("I(time %% 7 + time %/% 7)", TIME % 7 + TIME // 7),
        ("pmax(x - 4, 0)", np.maximum(X - 4, 0)),
        ("ifelse(x > 4, z, 0)", np.where(X > 4, Z, 0)),
        ("as.numeric(kind == 'a')", TIME % 3 == 1),
        ("as.numeric(factor(kind))", np.resize([2, 1, 3], 48)),
        ("as.numeric(factor(kind, levels=c('c', 'b', 'a')))", np.resize([2, 3, 1], 48)),
        ("I(kind %in% c('a', 'c'))", TIME % 3 > 0),
        ("I(month %in% 6:8)", (MONTH >= 6) & (MONTH <= 8)),
        ("I(2 * (time %% 7))", 2 * (TIME % 7)),
        ("relevel(factor(month), ref='1')", MONTH == 2),
        ("poly(x, 1, raw=TRUE)", X),
        ("factor(x > 4)", X > 4),
        ("relevel(factor(kind), ref='c')", TIME % 3 == 1),
        ("as.factor(kind, levels=c('c', 'b', 'a'))", TIME % 3 == 0),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_r_spellings(term, expected):
    np.testing.assert_allclose(terms(f"y ~ {term}", PANEL)[0], expected, atol=1e-12)


@pytest.mark.parametrize(
    ("term", "knots"),
    [
        ("ns(x, 4)", np.quantile(np.tile(X, 2), [0, 0.25, 0.5, 0.75, 1])),
        ("splines::ns(x, knots=c(3, 6), Boundary.knots=c(0, 10))", [0, 3, 6, 10]),
        ("cr(x, knots=[3, 6])", [X.min(), 3, 6, X.max()]),
    ],
)
def test_natural_splines_span_those_of_scipy(term, knots):
    basis = np.column_stack([np.ones(48), terms(f"y ~ {term}", PANEL).T])
    wanted = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")(X)
    assert basis.shape == wanted.shape
    np.testing.assert_allclose(basis @ np.linalg.lstsq(basis, wanted)[0], wanted, atol=1e-9)


@pytest.mark.parametrize("cycle", ["month", "time % 12", "(time % 12) / 12"])
def test_a_cyclic_spline_has_a_step_between_its_last_and_first_values(cycle):
    basis = np.column_stack([np.ones(48), terms(f"y ~ cc({cycle}, df=8)", PANEL).T])
    wave = np.sin(2 * np.pi * TIME / 12)
    np.testing.assert_allclose(basis @ np.linalg.lstsq(basis, wave)[0], wave, atol=0.01)


def test_an_offset_is_the_log_of_the_expected_count():
    with_offset = prepared("y ~ z + offset(log(x))", PANEL)
    assert with_offset.covariates == ("z",)
    np.testing.assert_allclose(with_offset.exposure[0], X)
    both = prepared("y ~ offset(log(x / 10)) + offset(z)", PANEL, expected="month")
    np.testing.assert_allclose(both.exposure[0], X / 10 * np.exp(Z) * MONTH)
    with pytest.raises(ValueError, match="Subtract it"):
        prepared("y ~ offset(x)", PANEL, "gaussian")


@pytest.mark.parametrize(
    ("terms", "remedy"),
    [
        ("x^3", r"I\(x\*\*2\)"),
        ("z + log(x)**2", r"I\(x\*\*2\)"),
        ("(x)^2", r"I\(x\*\*2\)"),
        ("x * x", r"I\(x\*\*2\)"),
        ("x - z", r"I\(a - b\)"),
        ("I(x > 2 & z < 5)", "in parentheses"),
        ("I(2 * time %% 7)", r"a \* \(b %% c\)"),
        ("I(x / (time + 1) %/% 7)", r"a \* \(b %% c\)"),
        ("ifelse(kind, x, 0)", "kind == 'a'"),
        ("as.numeric(kind)", "is text"),
        ("cut(x, 3)", r"factor\(\(x > 10\)"),
        ("ns(x, 100 * 100)", "at most 1000"),
        ("s(x)", r"ns\(x, df=4\)"),
        ("x + (1 | region)", "own random effects"),
        ("offset(100 * x)", r"offset\(log"),
        ("C(kind, levels=['a', 'b'])", "'c' is not among the levels"),
        ("I(month == '3')", "never equals"),
        ("bs(x, df=40):bs(z, df=40)", "1,601 coefficients"),
    ],
)
def test_what_would_be_another_model_is_refused(terms, remedy):
    with pytest.raises(ValueError, match=remedy):
        prepared(f"y ~ {terms}", PANEL)


@pytest.mark.parametrize(
    ("first", "second", "formula"),
    [
        ("age <5", "age >5", "y ~ log(`age <5`) + log(`age >5`)"),
        ("SO₂", "SO2", "y ~ log(SO₂) + log(SO2)"),
        ("pm2.5", "t.max", "y ~ log(pm2.5) + log(t.max)"),
        ("log", "class", "y ~ log(log) + log(class)"),
        ("t (°C)", "_column0_", "y ~ log(`t (°C)`) + log(_column0_)"),
    ],
)
def test_any_name_is_its_own_column(first, second, formula):
    data = prepared(formula, PANEL.rename(x=first, z=second))
    np.testing.assert_allclose(data.design[0].T, np.log([X, Z]))
    assert first in data.covariates[0]


@pytest.mark.parametrize("source", ["frame", "parquet", "netcdf", "sites"])
def test_a_categorical_keeps_its_order(tmp_path, source):
    order = ["small", "medium", "large", "unused"]
    table = released.table()
    table["size"] = pd.Categorical(np.repeat(order[:3], 32), order, ordered=True)
    if source == "sites":
        sites = stc.read_sites(released.site_table().assign(size=table["size"].array[::16]))
        panel = stc.read_panel(table.drop(columns="size"))
        model = stc.models.dynamic_mixture("pm ~ size", panel, sites, clusters=2, range_km=9.0)
        names = tuple(description_of(model).coords["covariate"])
    else:
        if source == "parquet":
            table.to_parquet(tmp_path / "panel")
        elif source == "netcdf":
            stc.read_panel(table).to_netcdf(tmp_path / "panel", engine="h5netcdf")
        panel = stc.read_panel(table if source == "frame" else tmp_path / "panel")
        names = prepared("y ~ size", panel).covariates
        is_large = prepared("y ~ I(size >= 'medium')", panel).design[:, 0, 0]
        assert is_large.tolist() == [0, 0, 1, 1, 1, 1]
    assert names == ("size[T.medium]", "size[T.large]")


def test_a_year_that_only_supplies_lags_is_no_level():
    panel = PANEL.assign(year=2000 + PANEL["time"] // 12)
    basis = stc.crossbasis(panel["x"], lag=12, argvar={"fun": "lin"}, arglag={"fun": "strata"})
    model = stc.models.dlnm("y ~ C(year)", panel, None, basis, time_effect=None)
    names = description_of(model).coords["covariate"].tolist()
    assert names == ["C(year)[T.2002.0]", "C(year)[T.2003.0]"]


@pytest.mark.parametrize(
    ("model", "option"), [("car", {"interaction": 4}), ("spanning_tree", {"cell_effect": "no"})]
)
def test_a_switch_is_true_or_false(model, option):
    with pytest.raises(ValueError, match="True, False or None"):
        getattr(stc.models, model)("y ~ 1", PANEL, line(PANEL), family="poisson", **option)


def test_a_gaussian_response_must_vary():
    with pytest.raises(ValueError, match="'y' is constant at 2"):
        prepared("y ~ x", PANEL.assign(y=0 * PANEL["y"] + 2), "gaussian")


def test_truth_values_written_as_text_are_true_and_false():
    panel = panel_of(TIME, x=X, holiday=np.where(Z > 5, "TRUE", "FALSE"))
    np.testing.assert_allclose(terms("y ~ ifelse(holiday, x, 0)", panel)[0], X * (Z > 5))
    np.testing.assert_allclose(terms("y ~ I(holiday & (x > 3))", panel)[0], (Z > 5) & (X > 3))


def test_degrees_of_freedom_may_be_a_product():
    np.testing.assert_array_equal(terms("y ~ ns(x, 3*2)", PANEL), terms("y ~ ns(x, 6)", PANEL))


def test_nesting_adds_no_main_effect():
    slopes = [X * (PANEL["kind"].values[0] == kind) for kind in "abc"]
    np.testing.assert_allclose(terms("y ~ x %in% kind", PANEL), slopes)
    np.testing.assert_allclose(terms("y ~ (x + z)%in%log(month)", PANEL), np.log(MONTH) * [X, Z])


@pytest.mark.parametrize("term", ["x %in% (z + kind)", "month %in% 6:8", "month %in% c(6, 7)"])
def test_other_uses_of_in_get_their_spelling(term):
    with pytest.raises(ValueError, match=r"x:a:b to nest, or I\(x %in% c"):
        prepared(f"y ~ {term}", PANEL)
