"""Double precision for one call, in a process that may otherwise use single.

JAX remembers its conversion of a NumPy array for as long as any traced function holds it, and
reuses it whatever the precision is by then. Tracing then fails on mixed types. So arrays are
handed over as fresh views, and a user's model leaves no traced function behind.
"""

import gc
from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

T = TypeVar("T")
P = ParamSpec("P")


def fresh(tree: T) -> T:
    """The same data, in NumPy arrays that JAX has not met."""
    return jax.tree.map(lambda leaf: leaf.view() if type(leaf) is np.ndarray else leaf, tree)


def in_double_precision(function: Callable[P, T]) -> Callable[P, T]:
    @wraps(function)
    def call(*arguments: Any, **keywords: Any) -> T:
        with jax.enable_x64(True):
            try:
                return function(*arguments, **keywords)
            except (TypeError, ValueError) as error:
                # An array that the model reads from outside was traced in single precision.
                if not any(mark in str(error) for mark in ("f32>", "float32")):
                    raise
            jax.clear_caches()
            gc.collect()
            return function(*arguments, **keywords)

    return call
