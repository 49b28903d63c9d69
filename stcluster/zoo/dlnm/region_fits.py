"""Each region's log likelihood in each cluster, where a mixture spends most of its time."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from stcluster.distributions import Counts
from stcluster.util.arrays import Values
from stcluster.util.products import product

from .geometry import Geometry, log_kernels


def region_fits(
    geometry: Geometry, values: Values, dtype: DTypeLike
) -> Callable[[Array, Array], Array]:
    """From ``eta`` and changes in the effects to ``(cluster, region)``, computed in ``dtype``."""
    body = geometry.body
    rest = body.curve(values | {"eta": 0 * values["eta"], "label": jnp.zeros(1, int)})
    # With regions last, a CPU can vectorise over them.
    rest, y, trials, observed, basis = jax.lax.optimization_barrier(
        tuple(a.mT.astype(dtype) for a in (rest, body.y, body.trials, body.observed, body.basis))
    )
    rows = basis.reshape(len(basis), -1)
    shape = (body.clusters, *y.shape)
    # To sum or repeat over time, a product is faster than what XLA would fuse.
    over_time = np.repeat(np.eye(body.clusters, dtype=dtype), len(y), axis=1)

    def forward(eta: Array, changes: Array) -> tuple[Array, Array]:
        curve = product(eta, rows).reshape(shape) + product(over_time.T, changes).reshape(shape)
        curve += rest
        data = jax.tree.map(lambda a: a.astype(dtype), body.likelihood(curve, values, trials))
        slopes = (
            data.expand_around(y)[1] if isinstance(data, Counts) else (y - curve) / data.variance
        )
        terms = jnp.where(observed > 0, log_kernels(data, y), 0.0)
        slopes = jnp.where(observed > 0, slopes, 0)
        return product(over_time, terms.reshape(-1, len(body.y))), slopes

    def backward(slopes: Array, weights: Array) -> tuple[Array, Array]:
        # Tiny weights would make subnormal numbers, which are very slow.
        weights = jnp.where(jnp.abs(weights) < 1e-10, 0.0, weights)
        weighted = slopes * (over_time.T @ weights).reshape(shape)
        by_term = jnp.inner(weighted.reshape(len(weights), -1), rows)
        return by_term, over_time @ weighted.reshape(-1, len(body.y))

    fits = jax.custom_vjp(lambda eta, changes: forward(eta, changes)[0])
    fits.defvjp(forward, backward)

    def in_dtype(eta: Array, changes: Array) -> Array:
        changes = jnp.broadcast_to(changes, (len(eta), len(body.y)))
        return fits(eta.astype(dtype), changes.astype(dtype)).astype(eta.dtype)

    return in_dtype
