"""What the benchmarks share: where the data are, a CPU clock, and effective sample sizes."""

import os
import sys
import time
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import arviz as az
import jax
import numpy as np
from numpyro.infer import MCMC

# NumPyro runs one chain on each device. This must come before JAX starts.
jax.config.update("jax_num_cpu_devices", 2)

DATA = Path(os.environ.get("STCLUSTER_DATA", Path(__file__).parents[2] / "shared")) / "data"


def data_folder(name: str) -> Path:
    if not (DATA / name).is_dir():
        print(f"Skipped: the data set {name} is absent. Set STCLUSTER_DATA.")
        sys.exit(0)
    return DATA / name


def cpu_seconds(function: Callable, *arguments: Any, **keywords: Any) -> tuple[float, Any]:
    """CPU time over all threads, and the result."""
    started = time.process_time()
    result = function(*arguments, **keywords)
    return time.process_time() - started, result


def least_ess(draws: Mapping[str, Any]) -> float:
    """The least bulk ESS over all entries of arrays of shape (chain, draw, ...)."""
    flat = (np.asarray(a, float).reshape(*np.shape(a)[:2], -1) for a in draws.values())
    return min(float(az.ess(a[:, :, i])) for a in flat for i in range(a.shape[2]))


def report(name: str, seconds: float, draws: Mapping[str, Any], diverging: Any) -> float:
    """Print one sampler's line and return its effective draws per CPU second."""
    ess = least_ess(draws)
    print(
        f"{name}: least ESS {ess:.0f} in {seconds:.1f} CPU s = {ess / seconds:.2f} a second; "
        f"{int(np.sum(diverging))} divergences",
        flush=True,
    )
    return ess / seconds


def run_numpyro(
    kernel: Any, *arguments: Any, extra_field: str, chains: int = 4, length: int = 1000
) -> tuple[dict, Any]:
    """Chains of `length` + `length` iterations, compiled once. Two run side by side."""
    mcmc = MCMC(
        kernel,
        num_warmup=length,
        num_samples=length,
        num_chains=chains,
        chain_method="parallel" if chains == 2 else lambda chain: partial(jax.lax.map, chain),
        progress_bar=False,
    )
    mcmc.run(jax.random.key(0), *arguments, extra_fields=(extra_field,))
    return jax.block_until_ready((mcmc.get_samples(True), mcmc.get_extra_fields()[extra_field]))
