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


def run_numpyro(kernel: Any, *arguments: Any, extra_field: str) -> tuple[dict, Any]:
    """Four chains of 1,000 + 1,000 iterations, compiled once."""
    mcmc = MCMC(
        kernel,
        num_warmup=1000,
        num_samples=1000,
        num_chains=4,
        chain_method=lambda chain: partial(jax.lax.map, chain),
        progress_bar=False,
    )
    mcmc.run(jax.random.key(0), *arguments, extra_fields=(extra_field,))
    return jax.block_until_ready((mcmc.get_samples(True), mcmc.get_extra_fields()[extra_field]))


def warm_up(kernel: Any, warmup: int, draws: int) -> MCMC:
    """Two chains side by side, for a baseline too slow to run in full."""
    mcmc = MCMC(kernel, num_warmup=warmup, num_samples=draws, num_chains=2, progress_bar=False)
    mcmc.warmup(jax.random.key(0))
    jax.block_until_ready(mcmc.post_warmup_state)
    return mcmc


def draw_after_warm_up(mcmc: MCMC) -> tuple[dict, dict]:
    mcmc.run(jax.random.key(1), extra_fields=("diverging", "num_steps"))
    draws, extra = jax.block_until_ready((mcmc.get_samples(True), mcmc.get_extra_fields()))
    print(f"The baseline takes {extra['num_steps'].mean():.0f} leapfrog steps an iteration.")
    return draws, extra
