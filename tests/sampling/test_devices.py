"""What can be tested of accelerators without one."""

import json
import os
import re
import subprocess
import sys

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from test_user_models import distance, exact_mixture, mixture
from tiny_models import ZOO, Y, assert_same_fit, sample, trend, zoo_model

import stcluster as stc
from stcluster.fits import group
from stcluster.samplers import chains
from stcluster.samplers.keys import iteration_keys
from stcluster.samplers.planning import plan
from stcluster.samplers.wrapping import describe
from stcluster.sampling import legs
from stcluster.sampling.settings import Settings
from stcluster.util import compilation

pytestmark = pytest.mark.filterwarnings("ignore::stcluster.SamplingWarning")


def cuda_program(model, together):
    sampler = chains.without_weak_types(plan(describe(model, (), {}), None, 0.9, 10))
    state = chains.without_weak_types(sampler.start(jax.random.key(0)))
    if together:
        state = jax.tree.map(lambda leaf: np.stack([leaf, leaf]), state)

    # Warm-up's length is an argument, so this one program is both warm-up and sampling.
    def loop(sampler, state, first, count, warmup):
        keys = iteration_keys(0, [0, 1])
        iterate, key = (chains.iterate_together, keys) if together else (chains.iterate, keys[0])
        return iterate(sampler, state, key, first, count, warmup)

    return jax.export.export(jax.jit(loop), platforms=["cuda"])(sampler, state, 0, 1, 10)


@pytest.mark.parametrize("together", [pytest.param(False, marks=pytest.mark.slow), True])
@pytest.mark.parametrize("name", ["own", *(pytest.param(n, marks=pytest.mark.slow) for n in ZOO)])
def test_the_loop_lowers_for_cuda_with_no_host_callback(name, together, double_precision):
    exported = cuda_program(trend() if name == "own" else zoo_model(name), together)
    assert exported.platforms == ("cuda",)
    on_host = r"custom_call @\w*(callback|lapack)|stablehlo\.(send|outfeed)"
    assert not re.search(on_host, exported.mlir_module())


@pytest.mark.slow
def test_a_dlnm_on_a_large_map_lowers_for_cuda(double_precision, monkeypatch):
    monkeypatch.setattr("stcluster.zoo.dlnm.model.MOST_DENSE_REGIONS", 0)
    program = cuda_program(zoo_model("dlnm"), together=True).mlir_module()
    assert not re.search(r"custom_call @\w*(callback|lapack|stcluster)", program)


@pytest.mark.parametrize(
    ("platform", "devices", "method"),
    [("cpu", 4, "threads"), ("gpu", 1, "vectorized"), ("gpu", 4, "sharded")],
)
def test_the_method_and_the_compiler_options_suit_the_platform(
    platform, devices, method, monkeypatch
):
    monkeypatch.setattr(jax, "default_backend", lambda: platform)
    monkeypatch.setattr(jax, "local_device_count", lambda: devices)
    defaults = {k: v for k, v in stc.sample.__kwdefaults__.items() if k != "checkpoint"}
    assert Settings(**defaults).method == method
    assert bool(compilation.compiler_options()) == (platform == "cpu")


def test_an_unknown_method_is_explained():
    with pytest.raises(ValueError, match="Did you mean 'vectorized'"):
        sample(trend(), chain_method="vectorised")
    with pytest.raises(ValueError, match="one or the other"):
        sample(trend(), chain_method="sharded", executor=object())


def test_vectorized_chains_resume_and_follow_the_same_random_numbers(tmp_path):
    settings = {"chain_method": "vectorized", "warmup": 5}
    sample(trend(), checkpoint=tmp_path / "run", draws=3, **settings)
    fit = sample(trend(), checkpoint=tmp_path / "run", **settings)
    assert_same_fit(fit, sample(trend(), **settings))
    threads = group(sample(trend(), warmup=5), "posterior")
    np.testing.assert_allclose(group(fit, "posterior").level, threads.level, atol=1e-6)


def batched_linear_algebra():
    with numpyro.plate("group", 12):
        scale = numpyro.sample("scale", dist.LogNormal(0.0, 0.3))
        covariance = scale[:, None, None] * np.eye(50) + 0.1
        y = np.tile([1.0, -1.0], (12, 25))
        numpyro.sample("y", dist.MultivariateNormal(0.0, covariance), obs=y)


def report_on(method):
    """Run in a process that has two devices."""
    placed, arguments = set(), legs.Runner._arguments

    def watched(runner, chains, device):
        state, key = arguments(runner, chains, device)
        (place,) = jax.tree.leaves(state)[0].devices()
        placed.add((place.id, len(chains)))
        return state, key

    legs.Runner._arguments = watched
    fit = sample(mixture, Y, chains=4, warmup=500, draws=10_000, chain_method=method)
    posterior, (log_joint, means) = group(fit, "posterior"), exact_mixture()
    error = np.abs(posterior.means.mean(["chain", "draw"]) - means).max()
    other = sample(batched_linear_algebra, chains=4, warmup=60, draws=20, chain_method=method)
    scale = group(other, "posterior").scale.mean()
    print(
        json.dumps([sorted(placed), distance(posterior.z, log_joint), float(error), float(scale)])
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "places"),
    [("threads", [[0, 1]]), ("vectorized", [[0, 4]]), ("sharded", [[0, 2], [1, 2]])],
)
def test_each_method_gives_the_exact_posterior_and_leaks_no_tracer(method, places):
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=2", "JAX_PLATFORMS": "cpu"}
    output = subprocess.check_output(
        [sys.executable, "-c", f"import {__name__} as t; t.report_on({method!r})"],
        env=os.environ
        | flags
        | {"PYTHONPATH": os.pathsep.join(sys.path)}
        | {"JAX_CHECK_TRACER_LEAKS": "1"},
        timeout=900,
    )
    placed, variation, error, scale = json.loads(output)
    assert placed == places
    assert variation < 0.02
    assert error < 0.02
    assert scale == pytest.approx(1.0, abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("name", ZOO)
def test_each_zoo_model_takes_the_same_steps_when_vectorized(name):
    # Rounding differs, and in time it would part the chains.
    fits = [
        sample(zoo_model(name), warmup=10, draws=3, chain_method=method)
        for method in ("vectorized", "threads")
    ]
    np.testing.assert_allclose(*(group(fit, "sample_stats").lp for fit in fits), rtol=1e-4)
