"""The compiled loop, which takes one chain, or several at once, through a chunk of iterations."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stcluster.util.compilation import compiled

from .sampler import Draw, Engine

CHUNK = 20
CHUNK_BYTES = 2**24


def chunk_length(draw_bytes: int) -> int:
    """How many draws the loop buffers: fewer when they are large."""
    return min(max(CHUNK_BYTES // max(draw_bytes, 1), 1), CHUNK)


def iterate(
    engine: Engine, state: Any, key: Array, first: int, count: int, warmup: int
) -> tuple[Any, Draw]:
    """At most a chunk of iterations. Each one's key depends on its number, not on the chunks."""
    # Traced once, though it is asked for its shapes before it runs.
    step = jax.jit(lambda engine, *arguments: engine.step(*arguments))
    record = jax.jit(lambda engine, *arguments: engine.record(*arguments))

    def once(offset: Array, carry: tuple[Any, Draw]) -> tuple[Any, Draw]:
        iteration = jnp.int32(first + offset)
        state, stats = step(engine, jax.random.fold_in(key, iteration), carry[0], iteration, warmup)
        draw = jax.lax.cond(iteration < warmup, lambda: blank, lambda: record(engine, state, stats))
        return state, jax.tree.map(lambda rows, row: rows.at[offset].set(row), carry[1], draw)

    shapes = record.eval_shape(engine, *step.eval_shape(engine, key, state, jnp.int32(0), warmup))
    blank = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), shapes)
    length = chunk_length(sum(8 * math.prod(s.shape) for s in jax.tree.leaves(shapes)))
    buffers = jax.tree.map(lambda row: jnp.zeros((length, *row.shape), row.dtype), blank)
    return jax.lax.fori_loop(0, count, once, (state, buffers))


def iterate_together(
    engine: Engine, state: Any, keys: Array, first: int, count: int, warmup: int
) -> tuple[Any, Draw]:
    """`iterate` for chains along a leading axis of the state, the keys and the draws."""
    return jax.vmap(partial(iterate, engine, first=first, count=count, warmup=warmup))(state, keys)


advance = compiled(iterate, donate_argnames="state")
advance_together = compiled(iterate_together, donate_argnames="state")


def without_weak_types(tree: Any, device: Any = None) -> Any:
    """A copy on a device. Python numbers in a first state would make the loop compile again."""
    return jax.tree.map(lambda leaf: jax.device_put(np.array(leaf), device), tree)


def shared_copy(tree: Any, device: Any = None) -> Any:
    """The same for what is never donated. An array that stands in several places is copied once."""
    distinct = {id(leaf): leaf for leaf in jax.tree.leaves(tree)}
    copies = without_weak_types(distinct, device)
    return jax.tree.map(lambda leaf: copies[id(leaf)], tree)
