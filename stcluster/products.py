"""Matrix products for the inner loop of a sampler."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

FEW_ROWS = 8


def product(left: Any, right: Any) -> Array:
    """``left @ right``, which a GPU may not round below single precision."""
    return jnp.matmul(left, right, precision=jax.lax.Precision.HIGHEST)


@jax.custom_vjp
def fixed_product(matrix: Array, transposed: Array, rows: Array) -> Array:
    """``rows @ matrix.T``, differentiable in ``rows`` alone.

    XLA takes twice as long over a transposed operand, and the gradient needs the other side, so
    the matrix is given both ways round.
    """
    flat, barrier = rows.reshape(-1, rows.shape[-1]), jax.lax.optimization_barrier
    if len(flat) <= FEW_ROWS:
        return product(rows, transposed)
    return barrier(barrier(product(matrix, barrier(flat.T))).T).reshape(*rows.shape[:-1], -1)


fixed_product.defvjp(
    lambda matrix, transposed, rows: (
        fixed_product(matrix, transposed, rows),
        (transposed, matrix),
    ),
    lambda swapped, change: (None, None, fixed_product(*swapped, change)),
)
