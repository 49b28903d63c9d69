import networkx as nx
import numpy as np
import pytest
import xarray as xr

from stcluster.data import prepare

X = np.random.default_rng(0).uniform(1, 9, (3, 12))
TIME = np.tile(np.arange(12.0), (3, 1))
PANEL = xr.Dataset(
    {
        "Cases": (("region", "time"), np.ones((3, 12))),
        "x": (("region", "time"), X),
        "kind": ("region", ["urban", "rural", "urban"]),
    },
    {"region": [0, 1, 2], "time": TIME[0]},
)


def design(formula, **options):
    return prepare(formula, PANEL, nx.path_graph(3), family="poisson", **options).design


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        *(
            (f"{name}(x)", getattr(np, name)(X))
            for name in ("log", "log2", "log10", "log1p", "exp")
        ),
        ("sqrt(abs(x - 5))", np.sqrt(abs(X - 5))),
        ("sin(2 * pi * time / 12)", np.sin(2 * np.pi * TIME / 12)),
        ("np.cos(2 * np.pi * time / 12)", np.cos(2 * np.pi * TIME / 12)),
        ("maximum(minimum(x, 7), 3)", X.clip(3, 7)),
        ("I(-x**2 / 10**3)", -(X**2) / 1000),
        ("I((time >= 3) & (kind == 'urban'))", (TIME >= 3) * [[1], [0], [1]]),
        ("center(x)", X - X.mean()),
        ("scale(X)", (X - X.mean()) / X.std(ddof=1)),
        ("C(kind, contr.treatment('urban'))", np.ones((3, 12)) * [[0], [1], [0]]),
        ("C(kind, levels=['urban', 'rural'])", np.ones((3, 12)) * [[0], [1], [0]]),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_documented_transforms(term, expected):
    np.testing.assert_allclose(design(f"cases ~ {term}")[..., 0], expected, atol=1e-12)


@pytest.mark.parametrize(
    ("terms", "count"),
    [
        ("poly(x, degree=2, raw=True)", 2),
        ("bs(time, knots=[4, 8])", 5),
        ("cr(x, df=3, constraints='center')", 3),
        ("cc(time, df=4, constraints='center')", 4),
        ("(x + time + kind)**2", 6),
    ],
)
def test_documented_bases(terms, count):
    assert design(f"Cases ~ {terms}").shape == (3, 12, count)


@pytest.mark.parametrize(
    "term",
    [
        "open(FILE, 'w')",
        "{open(FILE, 'w')}",
        "I(open(FILE, 'w').close())",
        "__import__('pathlib').Path(FILE).touch()",
        "I(x.to_csv(FILE))",
        "np.savetxt(FILE, x)",
        "poly(x, open(FILE, 'w').close())",
        "poly(x, degree=open(FILE, 'w').close())",
        "C(kind, contr.treatment(open(FILE, 'w')))",
        "bs(x, knots=[open(FILE, 'w')])",
        "I([open(FILE, 'w') for each in x])",
        "I((lambda: open(FILE, 'w'))())",
        "I(x[open(FILE, 'w')])",
        "I(`open`(FILE, 'w'))",
        "I(\uff4fpen(FILE, 'w'))",
        """I(kind == f"{open(FILE, 'w')}")""",
        """poly(x, 2, "]+[open(FILE, 'w')]#")""",
    ],
)
@pytest.mark.parametrize("formula", ["Cases ~ TERM", "TERM ~ x", "Cases ~ x - TERM"])
def test_other_code_is_refused_and_never_runs(tmp_path, formula, term):
    trace = tmp_path / "trace"
    with pytest.raises(ValueError, match=r"cannot be (evaluated|parsed)"):
        design(formula.replace("TERM", term.replace("FILE", repr(str(trace)))))
    assert not trace.exists()


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("lg(x)", "Did you mean 'log'"),
        ("I(print)", "not a column"),
        ("I(np)", "not a column"),
        ("log(x, time)", "one value"),
        ("poly(x, _state=1)", "no option '_state'"),
        ("poly(x, **kind)", "no option"),
        ("poly(x, 100000)", "at most 1000"),
        ("I(x + 9**9**9)", "power of a constant"),
        ("(x + time)**99", "order from 1 to 5"),
        ("I(cases)", "both sides"),
        ("log(``)", "cannot be parsed"),
        ("I(" + "-" * 5000 + "x)", "cannot be parsed"),
    ],
    ids=lambda value: value[:20],
)
def test_slips_get_a_message(terms, message):
    with pytest.raises(ValueError, match=message):
        design(f"Cases ~ {terms}")


def test_levels_that_differ_only_in_width_are_refused():
    panel = PANEL.assign(kind=("region", ["urban", "\uff55rban", "rural"]))
    with pytest.raises(ValueError, match="almost alike"):
        prepare("cases ~ kind", panel, nx.path_graph(3), family="poisson")


def test_expected_is_found_in_any_letter_case():
    data = prepare("cases ~ 1", PANEL, nx.path_graph(3), family="poisson", expected="X")
    np.testing.assert_array_equal(data.exposure, X)
