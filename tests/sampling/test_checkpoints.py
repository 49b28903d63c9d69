"""Whatever stops a run, the same call resumes it to the draws of an unbroken one."""

import os
import shutil
import signal
import sqlite3
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import jax
import networkx as nx
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import xarray as xr
from tiny_models import (
    ZOO,
    Y,
    assert_same_fit,
    ctrl_c_at,
    files_limited_to,
    normal_mean,
    once_at,
    sample,
    take_short_legs,
    trend,
    zoo_model,
)

import stcluster as stc
from stcluster.fits import group
from stcluster.samplers.description import described, description_of
from stcluster.samplers.fingerprint import difference, fingerprint
from stcluster.samplers.sites import find_sites
from stcluster.sampling import fitting
from stcluster.sampling.archive import Archive
from stcluster.sampling.legs import Runner

pytestmark = pytest.mark.filterwarnings("ignore::stcluster.SamplingWarning")

TESTS = Path(__file__).parents[1]


@pytest.fixture(scope="module")
def unbroken():
    return sample(trend())


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.checkpoint"


def saved_iterations(path):
    with closing(Archive(path)) as archive:
        names = [name for name in archive.names() if name.startswith("chain/")]
        return [int(archive.read(name)["iteration"]) for name in names]


def die_at(path, iteration, while_writing):
    """Run in a process of its own."""
    patch, write = pytest.MonkeyPatch(), Archive.write

    def die():
        os.kill(os.getpid(), signal.SIGKILL)

    def half(entries):
        yield from entries
        # More than SQLite holds in memory, so that the file itself is changed.
        yield "chain/0", {"filler": np.ones(10**6)}
        die()

    def die_in_next_write():
        patch.setattr(Archive, "write", lambda archive, entries: write(archive, half(entries)))

    take_short_legs(patch)
    once_at(patch, iteration, die_in_next_write if while_writing else die)
    sample(trend(), checkpoint=path)


@pytest.mark.parametrize(
    ("iteration", "while_writing"),
    [(12, False), (45, False), (45, True)],
    ids=["warm-up", "sampling", "writing"],
)
@pytest.mark.thorough
def test_a_killed_run_resumes_to_the_same_draws(unbroken, path, iteration, while_writing):
    code = f"import {__name__} as t; t.die_at({str(path)!r}, {iteration}, {while_writing})"
    child = subprocess.run([sys.executable, "-c", code], timeout=300)
    assert child.returncode == -signal.SIGKILL
    assert (path.stat().st_size > 10**6) == while_writing
    assert max(saved_iterations(path)) == iteration
    assert_same_fit(sample(trend(), checkpoint=path), unbroken)
    assert list(path.parent.iterdir()) == [path]


def test_a_finished_run_is_read_back_extended_or_cut(unbroken, path, monkeypatch):
    short = sample(trend(), checkpoint=path, draws=13)
    assert_same_fit(sample(trend(), checkpoint=path), unbroken)
    monkeypatch.setattr(Runner, "run", None)
    assert_same_fit(sample(trend(), checkpoint=path), unbroken)
    assert_same_fit(sample(trend(), checkpoint=path, draws=13), short)
    assert saved_iterations(path) == [70, 70]


def test_without_a_seed_the_checkpoints_is_used(path):
    seed = group(sample(trend(), checkpoint=path, draws=5, seed=None), "posterior").attrs["seed"]
    assert_same_fit(sample(trend(), checkpoint=path, seed=None), sample(trend(), seed=seed))


@pytest.mark.filterwarnings("ignore:To save memory")
def test_an_extension_that_outgrows_the_memory_budget_equals_an_unbroken_run(path):
    for draws in (7, 21, 50):
        fit = sample(trend(), checkpoint=path, draws=draws, memory_gb=3e-6)
    assert group(fit, "log_likelihood").draw.values.tolist() == list(range(0, 50, 8))
    assert_same_fit(fit, sample(trend(), draws=50, memory_gb=3e-6))
    assert_same_fit(fit, sample(trend(), checkpoint=path, draws=50, memory_gb=np.inf))


def test_each_draw_is_written_once(path, monkeypatch):
    rows, write = [], Archive._replace

    def counting(archive, name, arrays):
        rows.append(len(arrays.get("posterior/level", ())))
        write(archive, name, arrays)

    take_short_legs(monkeypatch)
    monkeypatch.setattr(Archive, "_replace", counting)
    sample(trend(), checkpoint=path, warmup=2)
    assert (sum(rows), max(rows)) == (2 * 40, 1)


def test_a_resumed_run_uses_the_derived_arrays_that_it_began_with(unbroken, path):
    sample(trend(), checkpoint=path, draws=10)
    original = description_of(trend())
    body = replace(original.body, trend=original.body.trend * (1 + 1e-13))
    elsewhere = described("trend", replace(original, body=body))
    assert_same_fit(sample(elsewhere, checkpoint=path), unbroken)


@pytest.mark.parametrize(
    ("shift", "settings", "message"),
    [
        (1e-6, {}, "other data: the observations of 'y' differ"),
        (0, {"seed": 8}, "other settings: seed=7, where this call has seed=8"),
        (0, {"warmup": 31}, "warmup=30"),
        (0, {"chains": 3}, "chains=2"),
        (0, {"target_accept": 0.95}, "target_accept=0.9,"),
        (0, {"kernels": {"level": "nuts"}}, "kernels="),
    ],
)
def test_another_runs_checkpoint_is_refused_and_left_alone(path, shift, settings, message):
    sample(trend(), checkpoint=path, draws=5)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        sample(trend(shift), checkpoint=path, **settings)
    assert path.read_bytes() == before


def marks(x=Y, prior_sd=1.0, edges=((0, 1), (1, 2)), log_penalty=-1.0, name="slope"):
    def model():
        prior = stc.distributions.SpanningTreePartition(nx.Graph(edges), log_penalty)
        label = numpyro.sample("label", prior)
        slope = numpyro.sample(name, dist.Normal(0.0, prior_sd).expand([3]))
        rate = jax.numpy.exp(slope[label].repeat(2) * x * 1e4)
        numpyro.sample("y", dist.Poisson(rate), obs=np.arange(6))

    with jax.enable_x64(True):
        return fingerprint(jax.tree_util.Partial(model), *find_sites(model))


def test_a_fingerprint_sees_what_a_model_closes_over_but_not_rounding():
    saved = marks()
    assert difference(saved, marks(x=Y * (1 + 1e-14))) is None
    assert "differ at 'y'" in difference(saved, marks(x=Y + 1e-4 * (Y > 1.5)))
    assert "differ at 'slope'" in difference(saved, marks(prior_sd=1.001))
    assert "differ at 'label'" in difference(saved, marks(edges=((0, 1), (0, 2))))
    assert "differ at 'label'" in difference(saved, marks(log_penalty=-2.0))
    assert "only one of the two has 'beta', 'slope'" in difference(saved, marks(name="beta"))


def test_other_files_are_refused_and_left_alone(unbroken, tmp_path):
    (tmp_path / "notes.txt").write_text("region,time\n" * 100)
    (tmp_path / "one_byte").write_text("\n")
    stc.save(unbroken, tmp_path / "fit.nc")
    with closing(sqlite3.connect(tmp_path / "map.gpkg")) as other:
        other.execute("CREATE TABLE parts (name)")
    files = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for path in files:
        with pytest.raises(ValueError, match="is not a checkpoint"):
            sample(trend(), checkpoint=path)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == files
    with pytest.raises(IsADirectoryError, match="is a folder"):
        sample(trend(), checkpoint=tmp_path)
    with pytest.raises(FileNotFoundError, match="Create it first"):
        sample(trend(), checkpoint=tmp_path / "absent" / "run")


def test_a_cut_or_altered_checkpoint_is_refused_and_left_alone(unbroken, path):
    sample(trend(), checkpoint=path)
    whole, draw = path.read_bytes(), group(unbroken, "sample_stats").energy.values[0, 9].tobytes()
    assert draw in whole
    cuts = [whole[:length] for length in (50, 4096, len(whole) // 2, len(whole) - 1)]
    for damaged in [*cuts, whole.replace(draw, bytes(8))]:
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="cut short or damaged"):
            sample(trend(), checkpoint=path)
        assert path.read_bytes() == damaged


def test_a_newer_format_is_refused(path):
    sample(trend(), checkpoint=path, draws=2)
    with closing(sqlite3.connect(path)) as database:
        database.execute("PRAGMA user_version = 3")
    with pytest.raises(ValueError, match=r"version 3.*Upgrade"):
        sample(trend(), checkpoint=path)


def test_a_full_disk_is_explained_and_leaves_the_checkpoint_whole(unbroken, path):
    sample(trend(), checkpoint=path, draws=10)
    with pytest.raises(OSError, match="disk may be full"), files_limited_to(path.stat().st_size):
        sample(trend(), checkpoint=path, draws=500)
    assert saved_iterations(path) == [40, 40]
    assert_same_fit(sample(trend(), checkpoint=path), unbroken)


def test_a_run_that_saved_nothing_leaves_no_file(path):
    with pytest.raises(OSError, match="disk may be full"), files_limited_to(5000):
        sample(trend(), checkpoint=path)
    with pytest.raises(ValueError, match="not a latent site"):
        sample(trend(), checkpoint=path, kernels={"label": "nuts"})
    assert not list(path.parent.iterdir())


def test_two_runs_cannot_share_a_checkpoint(unbroken, path, monkeypatch):
    def second_run():
        with pytest.raises(BlockingIOError, match="in use by another run"):
            sample(trend(), checkpoint=path)
        read = f"import sqlite3; sqlite3.connect({str(path)!r}, 0).execute('PRAGMA user_version')"
        assert b"locked" in subprocess.run([sys.executable, "-c", read], capture_output=True).stderr

    with closing(Archive(path)):
        second_run()
    once_at(monkeypatch, 1, second_run)
    assert_same_fit(sample(trend(), checkpoint=path), unbroken)


def test_a_checkpoint_of_format_1_opens_and_resumes(path):
    shutil.copy(TESTS / "saved" / "format_1.checkpoint", path)
    assert saved_iterations(path) == [105, 105]
    fit = sample(normal_mean, Y, checkpoint=path, warmup=100, draws=1000, seed=None)
    mean = group(fit, "posterior")["mean"]
    np.testing.assert_allclose(mean[:, 4], [0.42372305093191936, -0.07169375610783275], rtol=1e-12)
    assert mean.mean() == pytest.approx(Y.sum() / 6.25, abs=0.06)
    assert mean.std() == pytest.approx(0.4, abs=0.04)
    with pytest.raises(ValueError, match="priors or inputs differ at 'mean'"):
        sample(normal_mean, Y, 3.0, checkpoint=path, warmup=100)


def test_ctrl_c_returns_the_draws_so_far_and_the_run_resumes(unbroken, path):
    # With one thread, each chain must still get its turn.
    with (
        ctrl_c_at(50),
        pytest.warns(UserWarning, match="interrupted"),
        ThreadPoolExecutor(1) as one,
    ):
        posterior = group(sample(trend(), checkpoint=path, executor=one), "posterior")
    length = posterior.sizes["draw"]
    assert 10 < length < 30
    assert posterior.attrs["interrupted"] == f"{length} of 40 draws, in 2 of 2 chains"
    xr.testing.assert_equal(posterior, group(unbroken, "posterior").isel(draw=slice(length)))
    assert_same_fit(sample(trend(), checkpoint=path), unbroken)


def test_ctrl_c_leaves_out_a_chain_that_has_no_draws(unbroken, monkeypatch):
    run = Runner.run

    def stalled(runner, chains, seconds, go_on):
        is_first = chains.chains[0].number == 0
        return run(runner, chains, seconds, (lambda count: False) if is_first else go_on)

    monkeypatch.setattr(Runner, "run", stalled)
    with ctrl_c_at(45), pytest.warns(UserWarning, match="of 40 draws, in 1 of 2 chains"):
        fit = sample(trend(), executor=ThreadPoolExecutor(1))
    length = group(fit, "posterior").sizes["draw"]
    for name in ("posterior", "sample_stats", "log_likelihood"):
        xr.testing.assert_equal(
            group(fit, name), group(unbroken, name).isel(chain=[1], draw=slice(length))
        )


def test_ctrl_c_in_warm_up_is_raised_once_the_chains_are_saved(unbroken, path):
    with ctrl_c_at(10), pytest.raises(KeyboardInterrupt, match="same call resumes"):
        sample(trend(), checkpoint=path)
    assert 10 <= max(saved_iterations(path)) < 30
    assert_same_fit(sample(trend(), checkpoint=path), unbroken)


def test_ctrl_c_during_the_checks_still_returns_the_fit(unbroken, monkeypatch):
    def interrupted(fit):
        raise KeyboardInterrupt

    monkeypatch.setattr(fitting, "find_problems", interrupted)
    with pytest.warns(stc.SamplingWarning, match="checks of convergence were interrupted"):
        assert_same_fit(sample(trend()), unbroken)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Sampling was interrupted")
@pytest.mark.parametrize("name", ZOO)
def test_each_zoo_model_resumes_from_warm_up_and_from_sampling(name, path):
    with ctrl_c_at(12), pytest.raises(KeyboardInterrupt):
        sample(zoo_model(name), checkpoint=path)
    sample(zoo_model(name), checkpoint=path, draws=9)
    assert_same_fit(sample(zoo_model(name), checkpoint=path), sample(zoo_model(name)))
    with pytest.raises(ValueError, match="other data"):
        sample(zoo_model(name, seed=1), checkpoint=path)
