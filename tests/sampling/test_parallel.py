"""Chains give the same draws wherever they run."""

import multiprocessing
import os
import signal
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import xarray as xr
from tiny_models import (
    SETTINGS,
    ZOO,
    Y,
    assert_same_fit,
    ctrl_c_at,
    normal_mean,
    once_at,
    sample,
    take_short_legs,
    trend,
    zoo_model,
)

import stcluster as stc
from stcluster.fits import group, group_names
from stcluster.sampling import executors
from stcluster.sampling.api import sample_many, sample_named
from stcluster.util.compilation import compiled

pytestmark = pytest.mark.filterwarnings("ignore::stcluster.SamplingWarning")


@pytest.fixture(scope="module")
def local():
    return sample(trend())


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    place = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, scheduler_kwargs={"dashboard": False}, **place
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


@pytest.mark.thorough
def test_dask_gives_the_local_draws_though_a_worker_is_killed(client, local, tmp_path, monkeypatch):
    killed = []

    def kill_a_worker():
        pids = client.run(os.getpid)
        busy = [worker for worker, tasks in client.processing().items() if tasks]
        killed.append(pids[(busy or list(pids))[0]])
        os.kill(killed[0], signal.SIGKILL)

    take_short_legs(monkeypatch)
    once_at(monkeypatch, 35, kill_a_worker)
    sample(trend(), draws=15, executor=client, checkpoint=tmp_path / "run")
    client.wait_for_workers(2)
    assert killed[0] not in client.run(os.getpid).values()
    assert_same_fit(sample(trend(), checkpoint=tmp_path / "run"), local)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:To save memory")
def test_dask_spreads_a_set_of_fits(client):
    models = {name: zoo_model(name) for name in ZOO} | {"own": lambda: normal_mean(Y)}
    fits = sample_many(models, executor=client, memory_gb=2e-5, **SETTINGS)
    for name, model in models.items():
        assert_same_fit(fits[name], sample(model, memory_gb=2e-5))


@pytest.mark.slow
def test_a_process_pool_that_breaks_loses_no_chain(local, monkeypatch):
    take_short_legs(monkeypatch)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        worker = pool.submit(os.getpid).result()
        once_at(monkeypatch, 40, lambda: os.kill(worker, signal.SIGKILL))
        with pytest.warns(RuntimeWarning, match="go on in this process") as warned:
            assert_same_fit(sample(trend(), executor=pool), local)
    assert sum(warning.category is RuntimeWarning for warning in warned) == 1


def test_a_worker_compiles_a_users_model_once(monkeypatch, compilations):
    # Threads stand in for processes, so that the compilations can be counted here.
    monkeypatch.setattr("stcluster.sampling.scheduler.is_local", lambda executor: False)
    monkeypatch.setattr(executors, "_users_models", {})
    take_short_legs(monkeypatch)
    with ThreadPoolExecutor(2) as pool:
        fit = sample(lambda: normal_mean(Y), executor=pool, warmup=5, draws=5)
        lock = threading.Lock()
        with pytest.raises(TypeError, match="cannot be sent"):
            sample(lambda: lock and normal_mean(Y), executor=pool)
    assert np.unique(group(fit, "posterior")["mean"]).size > 2
    assert compilations.count("jit(iterate)") == 1


def test_executors_that_cannot_work_are_refused():
    with (
        ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool,
        pytest.raises(ValueError, match="spawn"),
    ):
        sample(trend(), executor=pool)
    with pytest.raises(TypeError, match="executor must be"):
        sample(trend(), executor="dask")


def test_sample_many_gives_each_models_own_fit(local, tmp_path):
    models = {"a/b": trend(), (2, "spatial"): trend(1.0)}
    with pytest.warns(stc.SamplingWarning, match="In 'a/b': Too few draws"):
        sample_many(models, checkpoint=tmp_path / "sweep", **SETTINGS | {"draws": 3})
    files = sorted(path.name for path in (tmp_path / "sweep").iterdir())
    assert files == ["2-spatial.checkpoint", "a%2Fb.checkpoint"]
    fits = sample_many(models, checkpoint=tmp_path / "sweep", **SETTINGS)
    assert_same_fit(fits["a/b"], local)
    assert_same_fit(fits[2, "spatial"], sample(trend(1.0)))


def test_ctrl_c_returns_each_models_draws_so_far():
    with ctrl_c_at(50), pytest.warns(UserWarning, match="In '[ab]': Sampling was interrupted"):
        fits = sample_many(
            {"a": trend(), "b": trend(1.0)}, executor=ThreadPoolExecutor(1), **SETTINGS
        )
    assert [10 < group(fit, "posterior").sizes["draw"] < 30 for fit in fits.values()] == [True] * 2


def test_a_sweep_needs_no_log_likelihood_for_waic(local):
    fit = sample_named({1: trend()}, SETTINGS, keeps_log_likelihood=False)[1].fit
    assert "log_likelihood" not in group_names(fit)
    xr.testing.assert_allclose(stc.waic(fit).pointwise, stc.waic(local).pointwise, rtol=1e-10)


def test_bad_input_to_sample_many_is_explained(tmp_path):
    with pytest.raises(TypeError, match="by name"):
        sample_many([trend()])
    with pytest.raises(TypeError, match="Did you mean 'draws'"):
        sample_many({"a": trend()}, draw=5)
    with pytest.raises(TypeError, match="In 'b'"):
        sample_many({"a": trend(), "b": None})
    with pytest.raises(ValueError, match="share a file"):
        sample_many({1: trend(), "1": trend()}, checkpoint=tmp_path)


def test_threads_trace_their_models_one_at_a_time():
    def sites(name, x):
        def model():
            for index in range(20):
                numpyro.sample(f"{name}{index}", dist.Normal(x), obs=x)
                threading.Event().wait(0.001)

        return dict.fromkeys(numpyro.handlers.trace(model).get_trace(), x)

    with ThreadPoolExecutor(3) as pool:
        found = pool.map(lambda name: compiled(partial(sites, name))(0.0), "abc")
    assert [{site[0] for site in names} for names in found] == [{"a"}, {"b"}, {"c"}]


@pytest.fixture
def compilations():
    """The names of the functions that are lowered or compiled, once for each."""
    names = []

    def listen(event, duration, fun_name="", **_):
        if event.endswith("backend_compile_duration"):
            names.append(fun_name)
        if event.endswith("jaxpr_to_mlir_module_duration"):
            names.append(f"lower {fun_name}")

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)


def test_a_second_fit_of_the_same_shape_compiles_nothing(local, compilations):
    sample(trend(2.0), chains=3, warmup=11, draws=77, seed=1, target_accept=0.8)
    assert compilations == []


@pytest.mark.slow
@pytest.mark.parametrize("name", ZOO)
def test_nor_does_a_zoo_model(name, compilations):
    sample(zoo_model(name))
    compilations.clear()
    sample(zoo_model(name, seed=1), draws=50)
    assert compilations == []
