"""What the benchmarks share: the data, a process for each sampler, and the table's rows."""

import os
import resource
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import arviz as az
import jax
import numpy as np
from numpyro.infer import MCMC

# NumPyro runs one chain on each device. This must come before JAX starts.
jax.config.update("jax_num_cpu_devices", int(os.environ.get("JAX_NUM_CPU_DEVICES", 2)))
jax.config.update("jax_enable_x64", True)

DATA = Path(os.environ.get("STCLUSTER_DATA", Path(__file__).parents[2] / "shared")) / "data"
LEAST_ESS = 200
_compilations: list[float] = []


class DataAbsent(Exception):
    pass


@dataclass
class Row:
    """One sampler's result. Without an ESS, ``seconds`` is the time to reach a goal."""

    sampler: str
    seconds: float
    ess: float | None = None
    divergences: int | None = None
    compiling: float = 0.0
    peak_gb: float = 0.0

    @property
    def speed(self) -> float:
        return (self.ess or 1) / self.seconds


def data_folder(name: str) -> Path:
    if not (DATA / name).is_dir():
        raise DataAbsent(f"Skipped: the data set {name} is absent. Set STCLUSTER_DATA.")
    return DATA / name


def alone(function: Callable, *arguments: Any) -> Any:
    """Call it in a fresh process, so that its compilation and its memory are its own."""
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def _note_compilation(event: str, seconds: float, **_: Any) -> None:
    if event.endswith(("jaxpr_to_mlir_module_duration", "backend_compile_duration")):
        _compilations.append(seconds)


jax.monitoring.register_event_duration_secs_listener(_note_compilation)


def compile_seconds() -> float:
    """What this process has spent on lowering and compiling for XLA."""
    return sum(_compilations)


def peak_gb() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def cpu_seconds(function: Callable, *arguments: Any, **keywords: Any) -> tuple[float, Any]:
    """CPU time over all threads, and the result."""
    started = time.process_time()
    result = function(*arguments, **keywords)
    return time.process_time() - started, result


def row_of(sampler: str, seconds: float, draws: Mapping[str, Any], diverging: Any) -> Row:
    """With the least bulk ESS over all entries of arrays of shape (chain, draw, ...)."""
    costs = compile_seconds(), peak_gb()
    flat = [np.asarray(a, float).reshape(*np.shape(a)[:2], -1) for a in draws.values()]
    entries = np.moveaxis(np.concatenate(flat, axis=2), 2, 0)
    row = Row(sampler, seconds, min(map(az.ess, entries)), int(np.sum(diverging)), *costs)
    print(f"{row}; R-hat up to {max(map(az.rhat, entries)):.3f}", flush=True)
    return row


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


def two_chains(kernel: Any, length: int) -> tuple[float, dict, Any]:
    """CPU seconds, draws and divergences. As in our fits, half the iterations are warm-up, and
    that and compilation are charged.
    """
    mcmc = MCMC(kernel, num_warmup=length, num_samples=length, num_chains=2, progress_bar=False)
    started = time.process_time()
    mcmc.run(jax.random.key(0), extra_fields=("diverging", "num_steps"))
    samples, extra = jax.block_until_ready((mcmc.get_samples(True), mcmc.get_extra_fields()))
    print(f"The baseline takes {extra['num_steps'].mean():.0f} leapfrog steps an iteration.")
    return time.process_time() - started, samples, extra["diverging"]


def measurable(row: Row) -> Row:
    """Marked, if its ESS is too rough for a ratio."""
    is_rough = (row.ess or 0) < LEAST_ESS
    return replace(row, sampler=f"{row.sampler} (TOO SHORT)") if is_rough else row
