"""Work on some rows of a pytree of arrays, at a cost that follows their number."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from .choices import T


def set_row(arrays: T, row: Array, values: T) -> T:
    def put(array: Array, value: Array) -> Array:
        return jax.lax.dynamic_update_index_in_dim(array, jnp.asarray(value, array.dtype), row, 0)

    return jax.tree.map(put, arrays, values)


def for_each(mask: Array, update: Callable[[Array, T], T], values: T) -> T:
    """Apply ``update(row, values)`` to the true rows, in order."""

    def following(index: Array) -> Array:
        def is_skipped(index: Array) -> Array:
            return (index < len(mask)) & ~mask[index]

        return jax.lax.while_loop(is_skipped, lambda index: index + 1, index)

    return jax.lax.while_loop(
        lambda carry: carry[0] < len(mask),
        lambda carry: (following(carry[0] + 1), update(*carry)),
        (following(jnp.int32(0)), values),
    )[1]
