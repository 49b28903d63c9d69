"""The tables for a paper, on fits whose answers are known."""

import numpy as np
import pytest
import released
import xarray as xr
from fake_fits import fake_dlnm_fit, fake_dynamic_fit, fake_fit
from tiny_models import ZOO

import stcluster as stc
from stcluster.fits import group

ENDS = [0.5, 0.025, 0.975]
COLUMNS = ["estimate", "lower", "upper"]


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fits")
    return {name: released.fit(name, folder) for name in ZOO}


def test_a_rate_ratio_is_for_the_stated_increment(saved):
    beta = group(saved["car"], "posterior").beta.sel(covariate="x").values
    table = stc.rate_ratios(saved["car"], {"x": 10})
    np.testing.assert_allclose(
        table.loc["x", COLUMNS].tolist(), np.quantile(np.exp(10 * beta), ENDS)
    )
    assert table.increment.to_dict() == {"x": 10, "time": 1}
    assert table.loc["x", ["measure", "p_higher"]].tolist() == ["relative risk", (beta > 0).mean()]
    with pytest.raises(ValueError, match="no term 'xx'"):
        stc.rate_ratios(saved["car"], {"xx": 10})


def test_each_cluster_has_its_own_ratio(saved):
    assert stc.rate_ratios(saved["dynamic_mixture"]).measure.to_dict() == {
        ("height", 1): "odds ratio"
    }
    clusters = stc.partition(saved["spanning_tree"]).max() + 1
    assert len(stc.rate_ratios(saved["spanning_tree"])) == 2 * clusters
    table = stc.rate_ratios(saved["dlnm"], {"smoke": 0.5}, reference=-1.0).loc["smoke"]
    risk = stc.relative_risk(saved["dlnm"], at=[-0.5], reference=-1.0).overall.squeeze("exposure")
    np.testing.assert_allclose(table[COLUMNS], risk.quantile(ENDS, ["chain", "draw"]).T)


def test_the_minimum_of_a_parabola():
    exposure = xr.DataArray(np.linspace(0, 30, 101)[None], {"region": [0], "time": range(101)})
    shape = {"argvar": {"fun": "poly", "degree": 2}, "arglag": {"fun": "integer"}}
    basis = stc.crossbasis(exposure.rename("heat"), lag=0, **shape)
    least, grid = np.random.default_rng(0).normal(21, 1, 400), exposure.values[0]
    curves = (grid[:, None] - least) ** 2 - least**2
    eta = np.linalg.lstsq(basis.spec.cumulative_contrast(grid, 0.0), curves / 1000)[0].T
    fit = fake_dlnm_fit(basis, eta.reshape(2, 200, 1, 2))
    row = stc.minimum_risk(fit).loc[0]
    np.testing.assert_allclose(row[COLUMNS], np.quantile(least, ENDS), atol=0.1)
    assert row.percentile == pytest.approx(70, abs=1.5) and row.p_at_end == 0
    assert stc.minimum_risk(fit, between=(5, 15)).loc[0, ["estimate", "p_at_end"]].tolist() == [
        15,
        1,
    ]


def test_clusters_by_hand():
    labels = np.tile([1, 1, 0], (1, 4, 1))
    slopes = np.outer([0.9, 1.0, 1.0, 1.1], [0.1, 0.1, -0.2])[None, :, :, None]
    response = np.array([[1, 2, 3], [4, np.nan, 6], [7, 8, 9]])
    constants = {"response": response, "exposure": np.full((3, 3), 2.0)}
    places = {"regions": ["a", "b", "c"], "time": [2000, 2001, 2003]}
    fit = fake_fit(
        labels, curve=slopes * [0, 1, 3], constants=constants, edges=[(0, 1), (1, 2)], **places
    )
    table = stc.cluster_table(fit)
    assert table.members.tolist() == [["a", "b"], ["c"]] and table["size"].tolist() == [2, 1]
    assert table[["cases", "expected", "ratio"]].values.tolist() == [[16, 10, 1.6], [24, 6, 4]]
    np.testing.assert_allclose(table.trend, np.exp([0.1, -0.2]))
    assert ((table.trend_lower < table.trend) & (table.trend < table.trend_upper)).all()


def test_a_station_belongs_where_it_is_most_often():
    labels = np.tile([[0, 0, 1], [1, 1, 1]], (1, 2, 1, 1))
    level = np.tile([[1.0, 2, 3], [9, 8, 7]], (1, 2, 1, 1))
    table = stc.cluster_table(
        fake_dynamic_fit(labels, level, response=np.array([[1.0, 2, 7], [9, 8, 8]]))
    )
    assert table.members.tolist() == [[0], [1]]
    np.testing.assert_allclose(table[["mean", "trend"]], [[1.5, 1], [8, -1]])


@pytest.mark.parametrize("name", ["spanning_tree", "dlnm"])
def test_the_clusters_hold_all_regions_and_cases(saved, name):
    table = stc.cluster_table(saved[name])
    assert sorted(table.members.sum()) == released.IDS
    assert table.cases.sum() == group(saved[name], "observed_data").y.sum()
