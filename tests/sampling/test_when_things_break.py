"""Limits and stored work hold on other machines, and when things break."""

import signal
import subprocess
import sys
import time
from pathlib import Path

import awkward_fits
import h5netcdf
import numpy as np
import pandas as pd
import psutil
import pytest
import released
import tiny_models
import xarray as xr
from awkward_fits import results_of
from test_report import Page

import stcluster as stc
from stcluster.fits import group, make_fit
from stcluster.report import markup, write_csv, write_geopackage, write_page
from stcluster.sampling import memory, scheduler
from stcluster.sampling.archive import Archive

pytestmark = pytest.mark.filterwarnings("ignore::stcluster.SamplingWarning")


def resume(name, path, draws=released.SAVED_DRAWS):
    return stc.sample(released.model(name), draws=draws, checkpoint=path, **released.SETTINGS)


def test_the_checkpoint_of_a_wrong_model_gives_its_draws_and_goes_no_further(tmp_path):
    path = released.checkpoint("monthly", tmp_path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=r"cannot go on.*drifted.*pass draws=5"):
        resume("monthly", path, draws=6)
    with pytest.warns(UserWarning, match="built wrongly.*drifted"):
        fit = resume("monthly", path)
    xr.testing.assert_equal(
        group(fit, "posterior"), group(released.fit("monthly", tmp_path), "posterior")
    )
    assert path.read_bytes() == before
    for wrong in (fit, released.fit("monthly", tmp_path)):
        with pytest.raises(ValueError, match=r"built wrongly.*drifted"):
            stc.posterior_predictive(wrong, released.model("monthly"))


def test_a_checkpoint_that_lacks_an_array_is_refused(tmp_path):
    archive = Archive(path := released.checkpoint("car", tmp_path))
    arrays = archive.read("engine")
    archive.write([("engine", {name: arrays[name] for name in sorted(arrays)[1:]})])
    archive.close()
    with pytest.raises(ValueError, match="holds other arrays"):
        resume("car", path, draws=6)


@pytest.mark.thorough
def test_a_dynamic_mixture_goes_on_in_its_checkpoints_eigenvectors(tmp_path, monkeypatch):
    sites, eigh = stc.read_sites(released.site_table()), np.linalg.eigh
    here = resume("dynamic_mixture", released.checkpoint("dynamic_mixture", tmp_path), draws=7)
    monkeypatch.setattr(
        np.linalg, "eigh", lambda a: (found := eigh(a))._replace(eigenvectors=-found[1])
    )
    there = resume("dynamic_mixture", released.checkpoint("dynamic_mixture", tmp_path), draws=7)
    xr.testing.assert_allclose(group(there, "posterior"), group(here, "posterior"))
    xr.testing.assert_allclose(stc.membership_at(there, sites), stc.membership_at(here, sites))


def test_sigterm_keeps_the_draws_and_the_checkpoint(tmp_path, monkeypatch):
    def terminate():
        assert signal.getsignal(signal.SIGTERM) is not signal.SIG_DFL
        signal.raise_signal(signal.SIGTERM)

    whole = tiny_models.sample(tiny_models.trend())
    with monkeypatch.context() as patch:
        tiny_models.take_short_legs(patch)
        tiny_models.once_at(patch, 45, terminate)
        with pytest.warns(UserWarning, match="interrupted"):
            part = tiny_models.sample(tiny_models.trend(), checkpoint=tmp_path / "run")
    assert 0 < part.posterior.sizes["draw"] < 40
    assert signal.getsignal(signal.SIGTERM) is signal.SIG_DFL
    resumed = tiny_models.sample(tiny_models.trend(), checkpoint=tmp_path / "run")
    tiny_models.assert_same_fit(resumed, whole)


@pytest.mark.skipif(sys.platform != "linux", reason="reads the process's loaded libraries")
def test_ctrl_c_during_the_import_is_one_line():
    process = subprocess.Popen(
        [Path(sys.executable).with_name("stcluster"), "--version"],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    while process.poll() is None and "numpy" not in Path(f"/proc/{process.pid}/maps").read_text():
        time.sleep(0.01)
    process.send_signal(signal.SIGINT)
    assert (process.communicate()[1], process.returncode) == ("stcluster: Interrupted.\n", 130)


def test_the_bar_stops_saying_compiling_when_it_advances(monkeypatch):
    said, update = [], scheduler.tqdm.update
    monkeypatch.setattr(
        scheduler.tqdm, "update", lambda bar, n: (said.extend([bar.desc] * bool(n)), update(bar, n))
    )
    tiny_models.sample(tiny_models.trend(), progress=True)
    assert said
    assert not [words for words in said if words.startswith(("compiling", "starting"))]


@pytest.mark.skipif(sys.platform != "linux", reason="psutil has the limits on Linux")
@pytest.mark.parametrize(("limit", "used"), [("RLIMIT_AS", "vms"), ("RLIMIT_DATA", "data")])
def test_a_limit_of_the_process_bounds_the_memory(monkeypatch, limit, used):
    def rlimit(process, resource):
        is_set = resource == getattr(psutil, limit)
        return (getattr(process.memory_info(), used) + 10**7 if is_set else psutil.RLIM_INFINITY,)

    monkeypatch.setattr(psutil.Process, "rlimit", rlimit)
    assert memory.available_bytes() < 10**8


def test_a_long_netcdf_table_is_measured_before_it_is_read(tmp_path):
    with h5netcdf.File(tmp_path / "long.nc", "w") as file:
        file.dimensions = {"record": 10**13}
        for name in ("region", "time"):
            file.create_variable(name, ("record",), "f8", chunks=(10**6,))
    with pytest.raises(ValueError, match="the limits are"):
        stc.read_panel(tmp_path / "long.nc")


def test_damage_anywhere_in_a_fit_is_named_or_harmless(tmp_path):
    draws = np.random.default_rng(0).normal(size=(2, 40, 60))
    posterior = xr.Dataset({"x": (("chain", "draw", "unit"), draws)}, {"unit": np.arange(60) + 7})
    stc.save(make_fit({"posterior": posterior}), path := tmp_path / "fit.nc")
    whole, refused = path.read_bytes(), 0
    for start in range(0, len(whole), 2048):
        path.write_bytes(whole[:start] + bytes(len(whole) - start))
        try:
            xr.testing.assert_equal(group(stc.load(path), "posterior"), posterior)
        except ValueError as error:
            assert str(path) in str(error)
            refused += 1
    assert refused > 10


@pytest.mark.parametrize(
    ("labels", "loaded"),
    [
        (pd.period_range("2020Q1", periods=2, freq="Q"), pd.to_datetime(["2020-01", "2020-04"])),
        (pd.date_range("2020", periods=2).date, pd.date_range("2020", periods=2)),
        (pd.date_range("2020", periods=2, tz="Asia/Tokyo"), pd.date_range("2020", periods=2)),
        (pd.interval_range(0, 2), ["(0, 1]", "(1, 2]"]),
        (pd.CategoricalIndex(["b", "a"]), ["b", "a"]),
        (np.array([1, "other"], object), ["1", "other"]),
    ],
)
def test_any_coordinate_can_be_saved(tmp_path, labels, loaded):
    posterior = xr.Dataset({"x": (("chain", "draw", "unit"), np.ones((1, 1, 2)))}, {"unit": labels})
    stc.save(make_fit({"posterior": posterior}), tmp_path / "fit.nc")
    assert group(stc.load(tmp_path / "fit.nc"), "posterior").get_index("unit").tolist() == list(
        loaded
    )


@pytest.mark.parametrize("write", [write_csv, write_geopackage, write_page])
def test_a_failed_write_names_the_file_and_keeps_the_old_one(tmp_path, monkeypatch, write):
    monkeypatch.setattr(markup, "_DPI", 20)
    results, path = results_of(awkward_fits.car(), awkward_fits.MAP), tmp_path / "new!"
    path.write_text("old")
    with (
        tiny_models.files_limited_to(100),
        pytest.raises(OSError, match=r"could not be saved as .*new!"),
    ):
        write(results, path)
    assert [each.read_text() for each in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize(("scale", "is_remarked"), [(0.01, False), (300, True)])
def test_the_report_says_when_the_data_cannot_support_a_ratio(
    tmp_path, monkeypatch, scale, is_remarked
):
    monkeypatch.setattr(markup, "_DPI", 20)
    fit = released.fit("dlnm", tmp_path)
    groups = {name: group(fit, name) for name in ("posterior", "constant_data", "sample_stats")}
    groups["posterior"] = groups["posterior"].assign(
        eta=0 * groups["posterior"]["eta"] + scale / 100
    )
    page = Page(results_of(make_fit(groups)), tmp_path)
    assert ("The data cannot support" in page.text) == is_remarked
    assert "The model uses" in page.text
