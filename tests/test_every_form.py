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

CAR_FORMS = car_forms.SETTINGS | {"ar1": {"form": "ar1"}, "trends": {"form": "trends"}}
IN_EVERY_RUN = ("car", "linear")
PANEL = stc.read_panel(released.table())
WEEKS = pd.date_range(released.WEEKS[-1], periods=3, freq="7D")[1:]


def model_of(name):
    if name in ZOO:
        return released.model(name)
    settings = {"family": "poisson", "expected": "expected", **CAR_FORMS[name]}
    return stc.models.car("y ~ x", PANEL, stc.read_graph(released.regions_map()), **settings)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.thorough] * (name not in IN_EVERY_RUN))
        for name in (*ZOO, *CAR_FORMS)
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
    regions_map = None if name == "dynamic_mixture" else read_map(released.regions_map())
    results = Results(outline_of(loaded), loaded, regions_map)
    write_page(results, tmp_path / "report.html")
    write_csv(results, tmp_path / "regions.csv")
    assert (tmp_path / "report.html").read_text("utf-8").count("<img") >= 2
    assert set(pd.read_csv(tmp_path / "regions.csv").region) == set(released.IDS)
