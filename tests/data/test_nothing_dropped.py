"""Every row, column, cell and edge is used, or counted in a message with its reason."""

import numpy as np
import pandas as pd
import pytest
import released
from heard import heard, line, panel_of, prepared
from hypothesis import given, settings
from hypothesis import strategies as st
from panel_files import as_csv, read_saved

import stcluster as stc
from stcluster.fits import group, make_fit
from stcluster.samplers.description import description_of

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SUM = {"argvar": {"fun": "lin"}, "arglag": {"fun": "strata"}}
RNG = np.random.default_rng(0)
X = RNG.uniform(5, 60, 80).round(1)
SEEDED = settings(derandomize=True, database=None, deadline=None)


def test_a_mistyped_period_is_shown(tmp_path):
    with pytest.warns(UserWarning, match="'Fbe 2021' are not read as times"):
        read_saved(tmp_path, "region,Jan 2021,Fbe 2021,Mar 2021\na,1,2,3\n", wide="y")


def test_a_covariate_that_is_a_month_somewhere_stays_a_covariate(tmp_path):
    panel = read_saved(tmp_path, "region,out_2020,2020,2021\na,7,2,3\n", wide="y")
    assert panel["out_2020"].values.tolist() == [[7, 7]]


def test_months_that_two_languages_read_differently_are_refused(tmp_path):
    with pytest.raises(ValueError, match=r"'listopad' is (Nov|Oct) in one language"):
        read_saved(tmp_path, "region,time,y\na,listopad 2020,1\na,listopad 2021,2\n")


@pytest.mark.parametrize("code", [-999, -9999, -99.9, 9999, 999.9, -9, -1, -32768])
@pytest.mark.parametrize("role", ["covariate", "response", "exposure"])
def test_a_code_for_no_value_is_shown_with_a_remedy_that_works(code, role):
    table = pd.DataFrame({"region": 0, "time": range(80), "y": RNG.normal(size=80), "x": X})
    table.loc[[7, 30], "x"] = code

    def build(**options):
        panel = stc.read_panel(table, **options)
        if role == "exposure":
            return stc.crossbasis(panel["x"], lag=1, **SUM)
        panel["y"] = panel["y"].where(panel["x"].notnull())
        return prepared("y ~ x" if role == "covariate" else "x ~ 1", panel, "gaussian")

    with pytest.warns(UserWarning, match=rf"'x' holds {code} in 2 cells.*missing=\[{code}\]"):
        build()
    build(missing=[code])


@pytest.mark.parametrize(
    "values",
    [np.arange(-9.0, 71), np.arange(20.0, 100), np.resize([-1.0, 0, 1], 80), X.clip(-1) - 6],
)
def test_ordinary_values_are_no_codes(values):
    assert prepared("y ~ x", panel_of(range(80), x=values)).covariates == ("x",)


def test_absent_zeros_are_noticed_only_where_zeros_are_likely():
    counts = np.random.default_rng(1).poisson(1.2, 120).astype(float)
    panel = panel_of(range(60), y=np.where(counts > 0, counts, np.nan))
    with pytest.warns(UserWarning, match=r"If those are zeros.*fillna\(0\)"):
        prepared("y ~ 1", panel)
    assert prepared("y ~ 1", panel.fillna(0)).y.mean() == counts.mean()
    assert prepared("y ~ 1", panel + 10).observed.sum() == np.count_nonzero(counts)


def test_a_category_with_one_level_is_said_to_add_nothing():
    with pytest.warns(UserWarning, match="'sex' is constant"):
        assert prepared("y ~ sex", panel_of(range(3), sex=["f"] * 3)).covariates == ()


def test_a_dlnm_accounts_for_each_cell():
    panel = panel_of(range(40), x=X)
    panel["y"][0, 20] = np.nan
    exposure = panel["x"].isel(time=slice(0, 36)).copy()
    exposure[1, 10] = np.nan
    basis = stc.crossbasis(exposure, lag=2, **SUM)
    with pytest.warns(
        UserWarning, match="Of the 79 values.* 8 at times that the exposure does not"
    ):
        attrs = description_of(stc.models.dlnm("y ~ 1", panel, None, basis)).attrs
    assert (attrs["cells"], attrs["cells_used"]) == (80, 64)
    counts = [int(part.split()[0]) for part in attrs["cells_left_out"].split("; ")]
    assert counts == [1, 8, 4, 3]


def test_a_dlnm_warns_when_missing_exposures_cost_many_counts():
    panel = panel_of(range(40), x=np.where(np.arange(80) % 9 == 4, np.nan, X))
    basis = stc.crossbasis(panel["x"], lag=3, **SUM)
    with pytest.warns(UserWarning, match="with a missing exposure in the lag window"):
        stc.models.dlnm("y ~ 1", panel, None, basis)
    panel["y"] = panel["y"].where(basis.matrix.notnull().all("term"))
    stc.models.dlnm("y ~ 1", panel, None, basis)


def test_a_cell_with_no_covariate_has_no_fitted_risk(tmp_path):
    settings = released.SETTINGS | {"checkpoint": released.checkpoint("car", tmp_path)}
    fit, _ = heard(
        lambda: stc.sample(released.model("car"), draws=released.SAVED_DRAWS, **settings)
    )
    assert (fit.posterior.attrs["cells_used"], fit.posterior.attrs["cells"]) == (95, 96)
    with pytest.warns(UserWarning, match="1 of the 96 cells have no fitted value"):
        risk = stc.fitted_risk(fit)
    for name in risk:
        assert np.flatnonzero(np.isnan(risk[name].values)).tolist() == [20]
    posterior = group(fit, "posterior").assign(label=0 * fit.posterior["space_effect"].astype(int))
    clustered = make_fit({"posterior": posterior, "constant_data": group(fit, "constant_data")})
    curves = stc.cluster_curves(clustered, [0, 0, 1, 1, 1, 1], scale="link")["mean"]
    assert curves[0, 4] == pytest.approx(float(fit.posterior["curve"][:, :, 0, 4].mean()))
    with pytest.warns(UserWarning, match="no fitted value"):
        figure = stc.plot.risk_maps(fit, released.regions_map(), times=released.WEEKS[4])
    assert [bool(each.get_hatch()) for each in figure.axes[0].collections] == [False, True]


@settings(SEEDED, max_examples=60)
@given(st.data())
def test_each_value_of_a_table_is_in_the_panel_or_in_a_message(tmp_path_factory, data):
    regions, weeks = ["k", "l", "m"], [f"2022W0{n}" for n in range(1, 5)]
    extra_regions = data.draw(st.sampled_from([[], ["Total"], ["Insgesamt"]]))
    extra_times = data.draw(st.sampled_from([[], ["2022W99"], ["Total"], ["Total", "2022-W99"]]))
    flag = data.draw(st.sampled_from(["", " p", " ep", "*", " [e]"]))
    rows, times = (
        data.draw(st.permutations(each)) for each in (regions + extra_regions, weeks + extra_times)
    )
    values = {
        (r, t): 100 * ord(r[0]) + int(t[-1] if t in weeks else 9) for r in rows for t in times
    }
    written = {cell: f"{value}{flag * (value % 2)}" for cell, value in values.items()}
    if wide := data.draw(st.sampled_from([None, "y"])):
        table = [["region", *times], *([r, *(written[r, t] for t in times)] for r in rows)]
    else:
        table = [["region", "time", "y"], *([*cell, text] for cell, text in written.items())]
    notes = data.draw(st.sampled_from([[], [["---"], ["Revised in"], ["2023."]]]))
    content = as_csv(table + notes, data.draw(st.sampled_from(",;\t")))
    panel, said = heard(lambda: read_saved(tmp_path_factory.getbasetemp(), content, wide=wide))
    assert list(panel) == ["y"], said
    assert panel["y"].values.tolist() == [[values[r, t] for t in weeks] for r in regions]
    assert ("total" in said) == bool(extra_regions or "Total" in extra_times)
    assert ("unknown period" in said) == any("99" in time for time in extra_times)
    assert ("flags" in said) == bool(flag)


@settings(SEEDED, max_examples=60)
@given(st.data())
def test_each_edge_of_a_list_is_in_the_graph(data):
    ends = st.tuples(st.integers(11, 17), st.integers(11, 17)).filter(lambda e: e[0] < e[1])
    edges = data.draw(st.sets(ends, min_size=3))
    first = data.draw(st.permutations(range(11, 18)))
    rows = sorted([*edges, *((b, a) for a, b in edges)], key=lambda row: first.index(row[0]))
    table = pd.DataFrame(rows, columns=["from", "to"]).astype(object)
    if data.draw(st.booleans()):
        table["from"] = table["from"].mask(table["from"].duplicated())
    if weight := data.draw(st.sampled_from([None, "weights", "distance_km"])):
        table[weight] = np.linspace(0.5, 2, len(table))
    graph, said = heard(lambda: stc.read_graph(table))
    if graph is None:
        assert "hold distances" in said
    else:
        assert (set(graph.edges), said) == (edges, "")


def test_an_empty_first_cell_that_can_be_read_two_ways_is_named():
    table = pd.DataFrame({"from": ["a", None, None], "to": ["b", "c", "d"]})
    with pytest.warns(UserWarning, match="empty beside 'c', 'd', so these are read as islands"):
        stc.read_graph(table)


def test_a_covariate_may_be_called_intercept():
    panel = panel_of(range(40), Intercept=X)
    data = prepared("y ~ time + Intercept", panel)
    np.testing.assert_array_equal(data.design[..., 1].ravel(), X)
    assert stc.models.car("y ~ Intercept", panel, line(panel))
