"""Dense algebra for the inner loop of a sampler."""

import jax
import jax.numpy as jnp
from jax import Array

from .arrays import Numbers

FEW_COLUMNS = 8


def product(left: Numbers, right: Numbers) -> Array:
    """``left @ right``, which a GPU may not round below single precision."""
    return jnp.matmul(left, right, precision=jax.lax.Precision.HIGHEST)


@jax.custom_vjp
def fixed_product(matrix: Numbers, transposed: Numbers, columns: Array) -> Array:
    """``matrix @ columns``, differentiable in ``columns`` alone.

    XLA takes several times as long over a transposed operand, and the gradient needs the other
    side, so the matrix is given both ways round. Where memory matters more, one may be None.
    """
    if matrix is None:
        return product(columns.T, transposed).T
    if transposed is not None and not FEW_COLUMNS < columns.shape[1] < len(matrix):
        return product(columns.T, transposed).T
    barrier = jax.lax.optimization_barrier
    return barrier(product(matrix, barrier(columns)))


fixed_product.defvjp(
    lambda matrix, transposed, columns: (
        fixed_product(matrix, transposed, columns),
        (transposed, matrix),
    ),
    lambda swapped, change: (None, None, fixed_product(*swapped, change)),
)
