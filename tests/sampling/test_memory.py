"""Large fits are thinned or refused, and WAIC stays exact."""

import subprocess
import sys

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from tiny_models import ZOO, assert_same_fit, sample, trend, zoo_model

import stcluster as stc
from stcluster.fits import MOMENTS, THINNED, group, group_names, make_fit, posterior_with_fields
from stcluster.posterior.scores.moments import add_draws
from stcluster.sampling import memory, run
from stcluster.sampling.diagnostics import diagnose

pytestmark = pytest.mark.filterwarnings(
    "ignore::stcluster.SamplingWarning", "ignore:To save memory"
)


@pytest.fixture(scope="module")
def whole():
    return sample(trend(), draws=50)


@pytest.fixture(scope="module")
def thinned():
    with pytest.warns(UserWarning, match=r"one draw in 4 \(26 in all\).*curve.*raise memory_gb"):
        return sample(trend(), draws=50, memory_gb=6e-6)


def assert_same_waic(score, other):
    xr.testing.assert_allclose(score.pointwise, other.pointwise, rtol=1e-10)
    assert score.p_waic == pytest.approx(other.p_waic, rel=1e-10)
    assert (score.n_samples, score.n_unreliable) == (other.n_samples, other.n_unreliable)


def test_only_the_large_variables_are_thinned(whole, thinned):
    assert not {THINNED, MOMENTS} & set(group_names(whole))
    posterior, kept = group(whole, "posterior"), {"draw": slice(None, None, 4)}
    xr.testing.assert_equal(group(thinned, "posterior"), posterior.drop_vars("curve"))
    xr.testing.assert_equal(posterior_with_fields(thinned), posterior.isel(kept))
    xr.testing.assert_equal(
        group(thinned, "log_likelihood"), group(whole, "log_likelihood").isel(kept)
    )


def test_waic_counts_every_draw(whole, thinned, tmp_path):
    assert_same_waic(stc.waic(thinned), stc.waic(whole))
    for chain in (1, [1]):
        assert_same_waic(stc.waic(thinned.sel(chain=chain)), stc.waic(whole.sel(chain=chain)))
    stc.save(thinned, tmp_path / "fit.nc")
    loaded = stc.load(tmp_path / "fit.nc")
    assert_same_fit(loaded, thinned)
    assert stc.compare({"loaded": loaded, "whole": whole}).elpd_diff.max() < 1e-9


def test_a_selection_of_draws_uses_the_thinned_ones_among_them(whole, thinned):
    for later in (thinned.sel(draw=slice(10, None)), thinned.isel(draw=slice(10, None))):
        draws = posterior_with_fields(later).draw.values
        assert draws.min() >= 10
        assert_same_waic(stc.waic(later), stc.waic(whole.sel(draw=draws)))
    with pytest.raises(ValueError, match="longer range of draws"):
        posterior_with_fields(thinned.sel(draw=slice(1, 3)))


def test_a_log_likelihood_that_was_not_finite_in_a_dropped_draw_is_reported(thinned):
    sums = {}
    add_draws(sums, {"y": np.array([0.0, -np.inf, -1.0])}, 0)
    groups = {name: group(thinned, name).copy(deep=True) for name in group_names(thinned)}
    groups[MOMENTS]["y"][1, :, 2] = sums["y"]
    with pytest.raises(ValueError, match=r"y\[y_cell=3\] is not finite"):
        stc.waic(make_fit(groups))


def test_summaries_read_a_thinned_fit(whole, thinned):
    same_draws = whole.isel(draw=slice(None, None, 4))
    xr.testing.assert_equal(stc.fitted_risk(thinned), stc.fitted_risk(same_draws))
    replicated, expected = (
        group(stc.posterior_predictive(fit, trend(), seed=0), "posterior_predictive")
        for fit in (thinned, same_draws)
    )
    xr.testing.assert_equal(replicated, expected)
    plt.close(stc.plot.traces(thinned, "curve"))
    assert len(az.summary(thinned)) == 3
    assert not any("curve" in message for message in diagnose(thinned))


def test_what_cannot_fit_is_refused_before_anything_compiles(monkeypatch):
    monkeypatch.setattr(run, "plan", None)
    monkeypatch.setattr(memory, "available_bytes", lambda: 8e9)
    large = trend(shape=(853, 57))
    with pytest.raises(MemoryError, match=r"8.0 GB is free: 15.6 GB for the log.*Lower memory_gb"):
        sample(large, chains=4, draws=5000, memory_gb=np.inf)
    with pytest.raises(MemoryError, match="Lower draws or chains"):
        sample(large, draws=10**6)
    with pytest.raises(ValueError, match="positive number of gigabytes"):
        sample(large, memory_gb="4GB")


@pytest.mark.parametrize(
    ("own", "folder", "files", "prefix", "no_limit"),
    [
        ("0::/job/step", ".", ("max", "current"), "", "max"),
        ("4:memory:/job/step", "memory", ("limit_in_bytes", "usage_in_bytes"), "total_", 2**63),
    ],
)
def test_the_limit_of_a_batch_job_counts(
    own, folder, files, prefix, no_limit, tmp_path, monkeypatch
):
    for place, limit in {"job": 5000, "job/step": no_limit}.items():
        (tmp_path / folder / place).mkdir(parents=True)
        contents = {files[0]: limit, files[1]: 3000, "stat": f"anon 9\n{prefix}inactive_file 700"}
        for name, content in contents.items():
            (tmp_path / folder / place / f"memory.{name}").write_text(f"{content}\n")
    (tmp_path / "own").write_text(f"5:cpu:/\n{own}\n")
    monkeypatch.setattr(memory, "CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(memory, "OWN_CGROUPS", tmp_path / "own")
    assert memory.available_bytes() == 2700


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in ZOO if name != "spanning_tree"])
def test_each_model_that_is_stored_by_region_can_be_thinned(name, monkeypatch):
    monkeypatch.setattr(memory, "LEAST_FIELD_SIZE", 20)
    whole, thinned = (sample(zoo_model(name), memory_gb=gb) for gb in (1, 2e-5))
    draws = group(thinned, "log_likelihood").draw.values
    assert 1 < len(draws) < 40
    assert_same_waic(stc.waic(thinned), stc.waic(whole))
    common = posterior_with_fields(thinned)
    xr.testing.assert_equal(common, group(whole, "posterior").sel(draw=common.draw))
    if name != "car":
        xr.testing.assert_equal(stc.partition(thinned), stc.partition(whole))
    if name == "car":
        same_draws = whole.sel(draw=draws)
        xr.testing.assert_equal(stc.fitted_risk(thinned), stc.fitted_risk(same_draws))
        assert_same_waic(*(stc.waic(fit, conditional=True) for fit in (thinned, same_draws)))


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="ru_maxrss has other units")
@pytest.mark.parametrize(("shape", "draws"), [((853, 57), 1000), ((5000, 100), 100)])
def test_a_large_panel_stays_within_its_memory(shape, draws):
    code = f"""
import resource, stcluster as stc, tiny_models as t
fit = t.sample(t.trend(shape={shape}), chains=4, draws={draws}, max_tree_depth=2)
print(stc.waic(fit).n_samples, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
"""
    output = subprocess.check_output([sys.executable, "-c", code])
    n_samples, kilobytes = map(int, output.split())
    print(f"{shape}: peak of {kilobytes / 1e6:.2f} GB")
    assert n_samples == 4 * draws
    assert kilobytes < 3e6
