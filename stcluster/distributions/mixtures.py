"""The likelihood of a mixture with its labels summed out."""

from functools import reduce

import jax
import jax.numpy as jnp
from jax import Array

# Below rounding error. Smaller weights would become subnormal numbers, which are very slow.
LEAST_LOG_WEIGHT = -40.0


@jax.custom_jvp
def summed_out(logits: Array, fits: Array) -> Array:
    """Each unit's log likelihood, from prior logits and log likelihoods as ``(cluster, ...)``."""
    return _mixture(logits, fits)[0]


@summed_out.defjvp
def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    value, posterior, prior = _mixture(*primals)
    return value, reduce(jnp.add, (posterior - prior) * tangents[0] + posterior * tangents[1])


def _mixture(logits: Array, fits: Array) -> tuple[Array, Array, Array]:
    """Also each cluster's posterior and prior probability. Logs are slow, so it takes only one."""

    def normalised(terms: Array) -> tuple[Array, Array, Array]:
        top = reduce(jnp.maximum, terms)
        weights = jnp.exp(jnp.maximum(terms - top, LEAST_LOG_WEIGHT))
        total = reduce(jnp.add, weights)
        return top, total, weights * (1 / total)

    top, total, posterior = normalised(logits + fits)
    prior_top, prior_total, prior = normalised(logits)
    return top - prior_top + jnp.log(total / prior_total), posterior, prior
