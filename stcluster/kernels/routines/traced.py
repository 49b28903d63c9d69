"""The machine that turns a routine into JAX operations, for any device."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .machine import Block, Machine, Memory, Number, Variable


@dataclass(frozen=True)
class _View:
    arrays: list[Array]
    number: int
    leading: tuple = ()

    @property
    def shape(self) -> tuple[int, ...]:
        return self.arrays[self.number].shape[len(self.leading) :]

    @property
    def dtype(self) -> np.dtype:
        return self.arrays[self.number].dtype

    def _place(self, index: Any) -> tuple[list[Array], tuple[int, ...]]:
        """The corner and the shape of what an index selects."""
        given = self.leading + (index if isinstance(index, tuple) else (index,))
        rest = self.arrays[self.number].shape[len(given) :]
        return [jnp.int64(each) for each in (*given, *[0] * len(rest))], rest

    def __getitem__(self, index: Any) -> Number:
        array, (corner, shape) = self.arrays[self.number], self._place(index)
        sizes = (1,) * (array.ndim - len(shape)) + shape
        part = jax.lax.dynamic_slice(array, corner, sizes, allow_negative_indices=False)
        return _widened(part.reshape(shape))

    def __setitem__(self, index: Any, value: Number) -> None:
        array, (corner, shape) = self.arrays[self.number], self._place(index)
        part = jnp.broadcast_to(value, (1,) * (array.ndim - len(shape)) + shape)
        self.arrays[self.number] = jax.lax.dynamic_update_slice(
            array, part.astype(array.dtype), corner, allow_negative_indices=False
        )

    def row(self, index: Number) -> Memory:
        return _View(self.arrays, self.number, (*self.leading, index))


def _widened(value: Number) -> Array:
    dtype = jnp.result_type(value)
    return jnp.asarray(value, jnp.int64 if jnp.issubdtype(dtype, jnp.integer) else dtype)


class TracedMachine(Machine):
    """Every loop and branch carries all the arrays, and JAX drops those that it leaves alone."""

    def __init__(self) -> None:
        self.arrays: list[Array] = []

    def memory(self, array: Array) -> Memory:
        self.arrays.append(array)
        return _View(self.arrays, len(self.arrays) - 1)

    def variable(self, initial: Number) -> Variable:
        return Variable(self.memory(_widened(initial)))

    def scratch(self, shape: tuple[int, ...], dtype: type | np.dtype) -> Memory:
        return self.memory(jnp.zeros(shape, dtype))

    def _as_function(self, block: Block) -> Callable[[list[Array]], list[Array]]:
        def run(arrays: list[Array]) -> list[Array]:
            self.arrays[:] = arrays
            block()
            return self.arrays[: len(arrays)]

        return run

    def when(self, condition: Number) -> Callable[[Block], None]:
        def run(block: Block) -> None:
            if isinstance(condition, bool):
                return block() if condition else None
            branches = self._as_function(block), lambda arrays: arrays
            self.arrays[:] = jax.lax.cond(condition, *branches, list(self.arrays))

        return run

    def repeat_while(self, condition: Callable[[], Number]) -> Callable[[Block], None]:
        def holds(arrays: list[Array]) -> Array:
            self.arrays[:] = arrays
            return condition()

        def run(block: Block) -> None:
            self.arrays[:] = jax.lax.while_loop(holds, self._as_function(block), list(self.arrays))

        return run

    def add(self, out: Memory, first: Memory, weight: Number, second: Memory) -> None:
        out[()] = first[()] + weight * second[()]

    def log1p(self, value: Number) -> Number:
        return jnp.log1p(value)

    def sqrt(self, value: Number) -> Number:
        return jnp.sqrt(value)

    def shift(self, word: Number, bits: int) -> Number:
        return jax.lax.shift_right_logical(word, jnp.int64(bits))

    where, log, exp = staticmethod(jnp.where), staticmethod(jnp.log), staticmethod(jnp.exp)  # type: ignore[assignment]
    sum, max, argmax = staticmethod(jnp.sum), staticmethod(jnp.max), staticmethod(jnp.argmax)  # type: ignore[assignment]
