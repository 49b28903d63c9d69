"""The compiled loop, which takes one chain, or several at once, through a chunk of iterations."""

import math
from abc import ABC, abstractmethod
from contextlib import AbstractContextManager
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stcluster.util.arrays import PyTree, zeros_of
from stcluster.util.compilation import compiled

from .cores import turn_for
from .sampler import Draw

CHUNK = 20
CHUNK_BYTES = 2**24


class TracedSampler(ABC):
    """A sampler written in JAX, whose arrays are arguments of the compiled loop."""

    is_vectorisable = True  # if not, chains that share a loop take turns in it

    @abstractmethod
    def step(
        self, key: Array, state: PyTree, iteration: Array, warmup: Array
    ) -> tuple[PyTree, dict]:
        """The next state and its sample stats. Tuning changes while ``iteration < warmup``."""

    @abstractmethod
    def record(self, state: PyTree, stats: dict) -> Draw: ...

    def turn(self, state: PyTree, key: Array, warmup: int) -> AbstractContextManager:
        traced = _LOOPS[key.ndim].trace(self, state, key, 0, 0, warmup)
        return turn_for(traced, jax.default_backend())

    def advance(
        self, state: PyTree, key: Array, first: int, count: int, warmup: int
    ) -> tuple[PyTree, Draw]:
        return _LOOPS[key.ndim](self, state, key, first, count, warmup)


def chunk_length(draw_bytes: int) -> int:
    """How many draws the loop buffers: fewer when they are large."""
    return min(max(CHUNK_BYTES // max(draw_bytes, 1), 1), CHUNK)


def iterate(
    sampler: TracedSampler, state: PyTree, key: Array, first: int, count: int, warmup: int
) -> tuple[PyTree, Draw]:
    """At most a chunk of iterations. Each one's key depends on its number, not on the chunks."""
    # Traced once, though it is asked for its shapes before it runs.
    step = jax.jit(lambda sampler, *arguments: sampler.step(*arguments))
    record = jax.jit(lambda sampler, *arguments: sampler.record(*arguments))

    def once(offset: Array, carry: tuple[PyTree, Draw]) -> tuple[PyTree, Draw]:
        iteration = jnp.int32(first + offset)
        state, stats = step(
            sampler, jax.random.fold_in(key, iteration), carry[0], iteration, warmup
        )
        draw = jax.lax.cond(
            iteration < warmup, lambda: blank, lambda: record(sampler, state, stats)
        )
        return state, jax.tree.map(lambda rows, row: rows.at[offset].set(row), carry[1], draw)

    shapes = record.eval_shape(sampler, *step.eval_shape(sampler, key, state, jnp.int32(0), warmup))
    blank = zeros_of(shapes)
    length = chunk_length(sum(8 * math.prod(s.shape) for s in jax.tree.leaves(shapes)))
    buffers = jax.tree.map(lambda row: jnp.zeros((length, *row.shape), row.dtype), blank)
    return jax.lax.fori_loop(0, count, once, (state, buffers))


def iterate_together(
    sampler: TracedSampler, state: PyTree, keys: Array, first: int, count: int, warmup: int
) -> tuple[PyTree, Draw]:
    """`iterate` for chains along a leading axis of the state, the keys and the draws."""
    one = partial(iterate, sampler, first=first, count=count, warmup=warmup)
    if sampler.is_vectorisable:
        return jax.vmap(one)(state, keys)
    return jax.lax.map(lambda chain: one(*chain), (state, keys))


_LOOPS: list[Any] = [
    compiled(each, donate_argnames="state") for each in (iterate, iterate_together)
]


def without_weak_types(tree: PyTree, device: jax.Device | None = None) -> PyTree:
    """A copy on a device. Python numbers in a first state would make the loop compile again."""
    return jax.tree.map(lambda leaf: jax.device_put(np.array(leaf), device), tree)


def shared_copy(tree: PyTree, device: jax.Device | None = None) -> PyTree:
    """The same for what is never donated. An array that stands in several places is copied once."""
    distinct = {id(leaf): leaf for leaf in jax.tree.leaves(tree)}
    copies = without_weak_types(distinct, device)
    return jax.tree.map(lambda leaf: copies[id(leaf)], tree)
