"""Run chains on threads, in chunks of one compiled loop, behind a progress bar."""

import os
import re
import threading
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from threadpoolctl import threadpool_limits
from tqdm.auto import tqdm

from stcluster.compilation import compiled

from .engine import Draw, Engine
from .keys import chain_keys

CHUNK = 20


@partial(compiled, donate_argnames="state")
def advance(
    engine: Engine, state: Any, key: Array, first: int, count: int, warmup: int
) -> tuple[Any, Draw]:
    """Up to ``CHUNK`` iterations. Each one's key depends on its number alone, not on the chunks."""
    # Traced once, though it is asked for its shapes before it runs.
    step = jax.jit(lambda engine, *arguments: engine.step(*arguments))
    record = jax.jit(lambda engine, *arguments: engine.record(*arguments))

    def iterate(offset: Array, carry: tuple[Any, Draw]) -> tuple[Any, Draw]:
        iteration = jnp.int32(first + offset)
        state, stats = step(engine, jax.random.fold_in(key, iteration), carry[0], iteration, warmup)
        draw = jax.lax.cond(iteration < warmup, lambda: blank, lambda: record(engine, state, stats))
        return state, jax.tree.map(lambda rows, row: rows.at[offset].set(row), carry[1], draw)

    shapes = record.eval_shape(engine, *step.eval_shape(engine, key, state, jnp.int32(0), warmup))
    blank = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), shapes)
    buffers = jax.tree.map(lambda row: jnp.zeros((CHUNK, *row.shape), row.dtype), blank)
    return jax.lax.fori_loop(0, count, iterate, (state, buffers))


def without_weak_types(tree: Any) -> Any:
    """Python numbers in a first state would make the second chunk compile again."""
    return jax.tree.map(lambda leaf: jax.device_put(np.array(leaf)), tree)


class _Store:
    """The draws of all chains, in arrays that are allocated once."""

    def __init__(self, chains: int, draws: int) -> None:
        self.shape = (chains, draws)
        self.arrays: Any = None
        self.lock = threading.Lock()

    def put(self, chain: int, first: int, count: int, chunk: Draw) -> None:
        with self.lock:
            if self.arrays is None:
                self.arrays = jax.tree.map(
                    lambda a: np.empty(self.shape + a.shape[1:], a.dtype), chunk
                )
        for array, rows in zip(jax.tree.leaves(self.arrays), jax.tree.leaves(chunk), strict=True):
            array[chain, first : first + count] = np.asarray(rows)[:count]


def run_chains(
    engine: Engine, seed: int, chains: int, warmup: int, draws: int, progress: bool
) -> Draw:
    """Draws as NumPy arrays of shape ``(chain, draw, ...)``."""
    engine = without_weak_types(engine)
    store, stop = _Store(chains, draws), threading.Event()
    bar = tqdm(total=chains * (warmup + draws), desc="compiling", disable=not progress)

    def start(chain: int) -> tuple[Any, Array]:
        start_key, chain_key = chain_keys(seed, chain)
        return without_weak_types(engine.start(start_key)), chain_key

    def run(chain: int) -> None:
        # Compiled code releases the GIL, so threads fill the cores. The setting is per thread.
        with jax.enable_x64(True):
            state, chain_key = starts.pop(chain)
            for begin, end in ((0, warmup), (warmup, warmup + draws)):
                for first in range(begin, end, CHUNK):
                    if stop.is_set():
                        return
                    count = min(CHUNK, end - first)
                    state, chunk = jax.block_until_ready(
                        loop(engine, state, chain_key, first, count, warmup)
                    )
                    if first >= warmup:
                        store.put(chain, first - warmup, count, chunk)
                    with store.lock:
                        bar.set_description("warm-up" if first < warmup else "sampling", False)
                        bar.update(count)

    # The matrices are small: BLAS threads would only fight the chains for the cores.
    with bar, threadpool_limits(1, "blas"):
        # NumPyro's handlers share one stack, so all tracing is done here, on one thread.
        starts = {chain: start(chain) for chain in range(chains)}
        lowered = advance.lower(engine, *starts[0], 0, 0, warmup)  # type: ignore[attr-defined]
        loop = lowered.compile()
        with ThreadPoolExecutor(_workers(chains, lowered.as_text())) as pool:
            futures = [pool.submit(run, chain) for chain in range(chains)]
            try:
                wait(futures, return_when=FIRST_EXCEPTION)
            finally:
                stop.set()
    for future in futures:
        future.result()
    return store.arrays


def _workers(chains: int, program: str) -> int:
    cores = (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )
    # Batched LAPACK and FFT calls wait on XLA's thread pool from inside it. If every one of its
    # threads does so at once, they deadlock, so such a model leaves a core free.
    if re.search(r'num_batch_dims = "[1-9]|stablehlo\.fft', program):
        return max(min(chains, cores - 1), 1)
    return min(chains, 2 * cores)
