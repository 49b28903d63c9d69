"""How the spanning-tree sampler's work grows with the regions and with the periods.

The chain is at the true clusters, of 25 regions each. A sweep of cheap moves visits every region,
and so does the exact chain's step, with its windows and its update of every cluster's parameters.
"""

import warnings
from collections.abc import Callable
from functools import partial
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from common import alone, cpu_seconds, peak_gb
from panels import model_of

import stcluster as stc
from stcluster.kernels.subtrees.hybrid import sweep
from stcluster.samplers import tempering
from stcluster.samplers.chains import shared_copy, without_weak_types
from stcluster.samplers.cores import one_blas_thread
from stcluster.samplers.description import description_of
from stcluster.samplers.keys import chain_keys
from stcluster.samplers.partition import effort, large_maps, replicas
from stcluster.samplers.partition.sampler import first_state
from stcluster.samplers.planning import plan
from stcluster.util.compilation import compiled

SIZES = (200, 50), (2000, 50), (200, 500)
WARMUP, TIMED, REPEATS = 60, 20, 15
NATIONAL, NATIONAL_ITERATIONS = (5570, 104), 20


def milliseconds(function: Callable, *arguments: Any) -> tuple[float, Any]:
    seconds, state = cpu_seconds(lambda: jax.block_until_ready(function(*arguments)))
    return 1000 * seconds / TIMED, state


# Like the sampler's loop, it works in place.
@partial(compiled, donate_argnames="state")
def sweeps(key: jax.Array, state: tuple, space: Any) -> tuple:
    def once(index: jax.Array, state: tuple) -> tuple:
        return sweep(jax.random.fold_in(key, index), *state, space, jnp.ones(1), 1)

    return jax.lax.fori_loop(0, TIMED, once, state)


def sweep_time(state: tuple, space: Any) -> float:
    """A median, since sweeps are short and the machine's speed varies. The first run compiles."""
    times, state = [], without_weak_types(state)
    for key in jax.random.split(chain_keys(0, 1)[1], 1 + REPEATS):
        taken, state = milliseconds(sweeps, key, state, space)
        times.append(taken)
    return float(np.median(times[1:]))


@one_blas_thread()
def cost_of(regions: int, periods: int) -> np.ndarray:
    warnings.simplefilter("ignore")
    # The cheap moves are timed apart.
    effort.LEAST, replicas.BUDGET, large_maps.BUDGET = 0.0, *[effort.Budget(0.0, 0.0)] * 2
    model, blocks = model_of("spanning_tree", regions, periods)
    sampler, key = shared_copy(plan(description_of(model), None, 0.9, 10)), chain_keys(0, 0)[1]
    labels = np.unique(blocks, return_index=True)[1][blocks].astype(np.int32)
    state = without_weak_types(first_state(sampler, np.tile(labels, (tempering.PROBES, 1))))
    for iteration in range(WARMUP):
        state, _ = sampler.advance(state, key, iteration, 1, WARMUP)

    def steps(state: Any) -> Any:
        for iteration in range(WARMUP, WARMUP + TIMED):
            state, _ = sampler.advance(state, key, iteration, 1, WARMUP)
        return state

    walked = jax.tree.map(itemgetter(None), state.exact.forest), state.explorer.scores
    return np.array([sweep_time(walked, sampler.space), milliseconds(steps, state)[0]])


def national() -> str:
    warnings.simplefilter("ignore")
    model, blocks = model_of("spanning_tree", *NATIONAL)
    lengths = {"warmup": NATIONAL_ITERATIONS, "draws": NATIONAL_ITERATIONS}
    seconds, fit = cpu_seconds(stc.sample, model, chains=2, seed=0, progress=False, **lengths)
    return (
        f"{NATIONAL[0]} x {NATIONAL[1]}: two chains of {2 * NATIONAL_ITERATIONS} iterations in "
        f"{seconds:.0f} CPU s; peak {peak_gb():.1f} GB; "
        f"ARI {stc.ari(stc.partition(fit).values, blocks):.2f}"
    )


def main() -> None:
    print("| regions x periods | a sweep, ms | ratio | the exact step, ms | ratio |")
    print("| --- " * 5 + "|")
    base = None
    for regions, periods in SIZES:
        cost = alone(cost_of, regions, periods)
        base = cost if base is None else base
        cells = (f"{own:.2f} | {ratio:.1f}" for own, ratio in zip(cost, cost / base, strict=True))
        print(f"| {regions:,} x {periods} | {' | '.join(cells)} |", flush=True)
    print(alone(national), flush=True)
