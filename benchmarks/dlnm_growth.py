"""How the cost of a DLNM mixture's gradients grows from 500 regions to 5,000, and its memory."""

import os
import time
import warnings
from typing import Any

import jax
import numpy as np
from common import alone, cpu_seconds, peak_gb
from panels import CLUSTERS, model_of

import stcluster as stc
from stcluster.samplers.chains import shared_copy
from stcluster.samplers.cores import one_blas_thread
from stcluster.samplers.description import description_of
from stcluster.util.compilation import compiled

SIZES, PERIODS, BLOCKS = (500, 5000), 100, ("outcome", "mixture")
ROUNDS, CELLS_TIMED, ITERATIONS = 7, 5 * 10**7, 20


def sweep_of_gradients(sweep: Any, values: dict, counts: dict) -> dict:
    """A sweep in which NUTS is replaced by so many gradients, each of which needs the last."""

    def climb(name: str, logdensity: Any, position: Any, *_: Any, **__: Any) -> Any:
        def step(_: Any, point: Any) -> Any:
            value, slope = jax.value_and_grad(logdensity)(point)
            return point + 1e-12 * (slope + value)

        return jax.lax.fori_loop(0, counts.get(name, 0), step, position)

    return sweep(jax.random.key(0), values, climb, 1.0)


@one_blas_thread()
def milliseconds() -> np.ndarray:
    """By size: a gradient of each block, and the rest of a sweep. The sizes take turns."""
    warnings.simplefilter("ignore")
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    sweeps = [description_of(model_of("dlnm", size, PERIODS)[0]).sampler.args[0] for size in SIZES]
    inputs = [(shared_copy(sweep), sweep.start(np.random.default_rng(0))) for sweep in sweeps]
    program, found = compiled(sweep_of_gradients), []

    def timed(arguments: tuple, **counts: int) -> float:
        started = time.process_time()
        jax.block_until_ready(program(*arguments, dict.fromkeys(BLOCKS, 0) | counts))
        return 1000 * (time.process_time() - started)

    for _ in range(ROUNDS):
        for size, arguments in zip(SIZES, inputs, strict=True):
            count, rest = CELLS_TIMED // (size * PERIODS), timed(arguments)
            found.append([*((timed(arguments, **{b: count}) - rest) / count for b in BLOCKS), rest])
    return np.median(np.reshape(found, (ROUNDS, len(SIZES), -1))[1:], axis=0)


def largest_fit() -> str:
    warnings.simplefilter("ignore")
    building, (model, block) = cpu_seconds(model_of, "dlnm", SIZES[-1], PERIODS)
    settings = {"chains": 2, "warmup": ITERATIONS, "draws": ITERATIONS, "max_tree_depth": 5}
    seconds, fit = cpu_seconds(stc.sample, model, seed=0, progress=False, **settings)
    ari = stc.ari(stc.partition(fit).values, block % CLUSTERS)
    return (
        f"Built in {building:.0f} CPU s; two chains of {2 * ITERATIONS} iterations in "
        f"{seconds:.0f} CPU s; peak {peak_gb():.1f} GB; ARI {ari:.2f}"
    )


def main() -> None:
    small, large = alone(milliseconds)
    print(
        f"| part | {SIZES[0]} regions, ms | {SIZES[1]:,} regions, ms | ratio |\n"
        + "| --- " * 4
        + "|"
    )
    names = (*(f"a gradient of the {block} block" for block in BLOCKS), "the rest of a sweep")
    for name, few, many in zip(names, small, large, strict=True):
        print(f"| {name} | {few:.2f} | {many:.1f} | **{many / few:.1f}** |", flush=True)
    print(alone(largest_fit))
