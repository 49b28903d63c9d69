"""The proposal for a new cluster's standardised parameters.

They are independent: Student's t for the first ``tails``, the hyperparameters, and then normal.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy import stats

DEGREES_OF_FREEDOM = 8


def draw_reference(key: Array, size: int, tails: int) -> Array:
    # A chi-square from squared normals compiles far faster than a gamma sampler.
    point, spare = jnp.split(jax.random.normal(key, (size + tails * DEGREES_OF_FREEDOM,)), [size])
    squares = spare.reshape(tails, DEGREES_OF_FREEDOM) ** 2
    return point.at[:tails].divide(jnp.sqrt(squares.mean(axis=1)))


def log_reference(points: Array, tails: int) -> Array:
    heavy, rest = jnp.split(points, [tails], axis=-1)
    return stats.t.logpdf(heavy, DEGREES_OF_FREEDOM).sum(-1) + stats.norm.logpdf(rest).sum(-1)
