"""How an iteration's time and a chain's memory grow with the regions and with the periods.

One chain is warmed up, and then timed. The chain has one core, as it does in a fit.
Memory is that of the compiled loop: its data, state, draws and work space.
"""

import os
import time
import warnings

import jax
import numpy as np
from common import alone, cpu_seconds, peak_gb
from panels import model_of

import stcluster as stc
from stcluster.samplers.chains import iterate, shared_copy, without_weak_types
from stcluster.samplers.cores import one_blas_thread
from stcluster.samplers.description import description_of
from stcluster.samplers.keys import chain_keys
from stcluster.samplers.planning import plan
from stcluster.samplers.sampler import Extension
from stcluster.util.compilation import compiler_options

REGIONS, PERIODS = 100, 20
WARMUP = {"car": 100, "dlnm": 80, "dynamic_mixture": 200}
TIMED = 20
NATIONAL, NATIONAL_ITERATIONS = (5000, 100), 20


@one_blas_thread()  # as in stc.sample
def cost_of(name: str, regions: int, periods: int) -> np.ndarray:
    """An iteration's CPU milliseconds and leapfrog steps, and the loop's megabytes."""
    warnings.simplefilter("ignore")
    model, _ = model_of(name, regions, periods)
    sampler = plan(description_of(model), None, 0.9, 10)
    # Only the smallest would have a ladder.
    sampler = shared_copy(sampler.unextended() if isinstance(sampler, Extension) else sampler)
    (start_key, key), warmup = chain_keys(0, 0), WARMUP[name]
    state = without_weak_types(sampler.start(start_key))
    loop = jax.jit(iterate, donate_argnames="state", compiler_options=compiler_options())
    loop = loop.lower(sampler, state, key, 0, 1, warmup).compile()
    steps = []
    for iteration in range(warmup + TIMED):
        if iteration == warmup:
            started, steps = time.process_time(), []
        state, draw = jax.block_until_ready(loop(sampler, state, key, iteration, 1, warmup))
        stats = draw.sample_stats
        steps.append(
            sum(np.asarray(stats[n])[0] for n in ("n_steps", "mixture_n_steps") if n in stats)
        )
    milliseconds = 1000 * (time.process_time() - started) / TIMED
    sizes = loop.memory_analysis()
    data = sum({id(leaf): leaf.nbytes for leaf in jax.tree.leaves(sampler)}.values())
    held = data + sizes.output_size_in_bytes + sizes.temp_size_in_bytes
    return np.array([milliseconds, np.mean(steps), held / 2**20])


def national(form: str) -> str:
    warnings.simplefilter("ignore")
    building, (model, _) = cpu_seconds(model_of, "car", *NATIONAL, form=form)
    lengths = {"warmup": NATIONAL_ITERATIONS, "draws": NATIONAL_ITERATIONS, "max_tree_depth": 5}
    seconds, fit = cpu_seconds(stc.sample, model, chains=1, seed=0, progress=False, **lengths)
    return (
        f"CAR ({form}) on {NATIONAL[0]} x {NATIONAL[1]}: built in {building:.0f} CPU s; "
        f"{2 * NATIONAL_ITERATIONS} iterations, of {fit.sample_stats.n_steps.mean():.0f} leapfrog "
        f"steps, in {seconds:.0f} CPU s; peak {peak_gb():.1f} GB"
    )


def main() -> None:
    os.environ["JAX_NUM_CPU_DEVICES"] = "1"
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    print(
        "| model | regions x periods | ms an iteration | leapfrog steps | MB | time | time a step "
        "| memory |"
    )
    print("| --- " * 8 + "|")
    for name in WARMUP:
        base = None
        for size in (REGIONS, PERIODS), (10 * REGIONS, PERIODS), (REGIONS, 10 * PERIODS):
            cost, ratios = alone(cost_of, name, *size), " | | "
            if base is not None:
                slower, longer, larger = cost / base
                ratios = f"**{slower:.1f}x** | {slower / longer:.1f}x | **{larger:.1f}x**"
            figures = "{:,.1f} | {:.0f} | {:,.1f}".format(*cost)
            title = f"`{name}`" if base is None else ""
            print(f"| {title} | {size[0]:,} x {size[1]} | {figures} | {ratios} |", flush=True)
            base = cost if base is None else base
    for form in ("anova", "ar1"):
        print(alone(national, form), flush=True)
