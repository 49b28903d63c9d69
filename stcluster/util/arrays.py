"""Names for arrays. Shapes are written with jaxtyping, as in ``Float[Numbers, "region time"]``."""

from typing import TYPE_CHECKING, Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

# A model's data are NumPy's while it is built and JAX's in the compiled loop. A type checker cannot
# tell which of the two a method meets.
if TYPE_CHECKING:
    Numbers: TypeAlias = Any
else:
    Numbers = Array | np.ndarray
Arrays: TypeAlias = dict[str, np.ndarray]
Values: TypeAlias = dict[str, Array]  # by site
PyTree: TypeAlias = Any  # arrays in nested containers, which no annotation can describe
STATIC = {"static": True}  # a dataclass field's metadata, if it sets names, shapes or branches


def zeros_of(shapes: PyTree) -> PyTree:
    """Of what `jax.eval_shape` gives."""
    return jax.tree.map(lambda each: jnp.zeros(each.shape, each.dtype), shapes)
