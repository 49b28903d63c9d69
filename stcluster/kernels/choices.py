"""Random and conditional choices, in fixed shapes."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

T = TypeVar("T")


def pick(uniform: Array, mask: Array) -> Array:
    """Index of a uniformly chosen true entry, or 0 if there is none."""
    running = jnp.cumsum(mask)
    rank = jnp.minimum(jnp.floor(uniform * running[-1]), running[-1] - 1)
    return jnp.argmax(running > rank).astype(jnp.int32)


def log_indicator(possible: Array) -> Array:
    return jnp.where(possible, 0.0, -jnp.inf)


def select(condition: Array, if_true: T, if_false: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def acceptance_probability(log_ratio: Array, gibbs: Array | bool) -> Array:
    """Metropolis-Hastings, or the conditional probability of the candidate among the two."""
    log_ratio = jnp.where(jnp.isnan(log_ratio), -jnp.inf, log_ratio)
    return jnp.where(gibbs, jax.nn.sigmoid(log_ratio), jnp.exp(jnp.minimum(log_ratio, 0.0)))


def only_if(condition: Array, change: Callable[[T], T], tree: T) -> T:
    """Vectorised chains run both sides of a branch, but a loop only if some chain needs it.

    The branch stays, on the loop's counter, or XLA would move the work out of the loop.
    """

    def once(count: Array, old: T) -> T:
        return jax.lax.cond(count == 0, change, lambda same: same, old)

    return jax.lax.fori_loop(0, jnp.int32(condition), once, tree)
