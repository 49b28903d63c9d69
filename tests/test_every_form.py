"""Every model and form samples, resumes, saves, loads, predicts, compares and reports."""

import car_forms
import numpy as np
import pandas as pd
import pytest
import released
from tiny_models import ZOO, assert_same_fit

import stcluster as stc
from stcluster.data import read_map
from stcluster.fits import group
from stcluster.report import Results, markup, write_csv, write_page
from stcluster.zoo.catalogue import outline_of

pytestmark = pytest.mark.filterwarnings("ignore")

CAR_FORMS = car_forms.SETTINGS | {form: {"form": form} for form in ("ar1", "trends", "localised")}
DLNM_FORMS = {
    "two bases": {"shared": "x", "assign_by": "height", "region_data": released.site_table()},
    "penalised": {"clusters": 1},
    "case series": {"strata": "year", "family": "negative_binomial"},
}
IN_EVERY_RUN = ("car", "linear")
PANEL = stc.read_panel(released.table())
WEEKS = pd.date_range(released.WEEKS[-1], periods=3, freq="7D")[1:]


def model_of(name):
    graph, counts = (
        stc.read_graph(released.regions_map()),
        {"family": "poisson", "expected": "expected"},
    )
    if name in ZOO:
        return released.model(name)
    if name in CAR_FORMS:
        return stc.models.car("y ~ x", PANEL, graph, **counts, **CAR_FORMS[name])
    if name == "two responses":
        sites = stc.read_sites(released.site_table())
        return stc.models.dynamic_mixture("pm + y ~ 1", PANEL, sites, clusters=2, range_km=40.0)
    basis = stc.crossbasis(PANEL.smoke, lag=2, **released.LINEAR)
    if name == "penalised":
        basis = stc.crossbasis(PANEL.smoke, lag=3, argvar={"fun": "ps", "df": 4})
    if name == "two bases":
        basis = {"smoke": basis, "x": stc.crossbasis(PANEL.x, lag=1, **released.LINEAR)}
    return stc.models.dlnm(
        "y ~ 1", PANEL, graph, basis, **counts | {"clusters": 2} | DLNM_FORMS[name]
    )


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.thorough] * (name not in IN_EVERY_RUN))
        for name in (*ZOO, *CAR_FORMS, *DLNM_FORMS, "two responses")
    ],
)
def test_a_fits_whole_life(name, tmp_path, monkeypatch):
    model = model_of(name)
    settings = {"chains": 1, "warmup": 60, "seed": 0, "progress": False}
    first, fit = (
        stc.sample(model, draws=draws, checkpoint=tmp_path / "run", **settings)
        for draws in (30, 60)
    )
    lp = [group(each, "sample_stats").lp[0] for each in (first, fit)]
    np.testing.assert_array_equal(lp[0], lp[1][:30])
    stc.save(fit, tmp_path / "fit.nc")
    assert_same_fit(fit, loaded := stc.load(tmp_path / "fit.nc"))

    later = PANEL.tail(time=2).assign_coords(time=WEEKS)
    forecast = stc.prediction_table(stc.predict(loaded, model_of(name), later, seed=0))
    assert forecast.horizon.tolist() == [1, 2] * 6 and (forecast.lower < forecast.upper).all()
    if name != "separate":  # whose later maps owe nothing to the earlier ones
        assert set(forecast.groupby("region")["median"].mean().nlargest(2).index) == {"c", "f"}
    table = stc.compare({"made": fit, "loaded": loaded}, ic="loo")
    assert table.elpd_diff.tolist() == [0, 0] and np.isfinite(table.waic).all()

    monkeypatch.setattr(markup, "_DPI", 20)
    regions_map = None if outline_of(loaded).has_sites else read_map(released.regions_map())
    results = Results(outline_of(loaded), loaded, regions_map)
    write_page(results, tmp_path / "report.html")
    write_csv(results, tmp_path / "regions.csv")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert page.count("<img") >= 2
    assert ("pm + y ~ 1" in page) == (name == "two responses")
    assert name != "trends" or "Fewer clusters would do" not in page
    assert set(pd.read_csv(tmp_path / "regions.csv").region) == set(released.IDS)
