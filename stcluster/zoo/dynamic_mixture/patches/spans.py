"""The fields over a span of periods, in modes that are standard normal given the other periods."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from stcluster.util.arrays import Values

PERIODS = 16


class Span(NamedTuple):
    """Each mode's effect on the logits and on the innovations, which reach one period further."""

    on_logits: Float[Array, "contrast time time_mode"]
    on_innovations: Float[Array, "contrast time+1 time_mode"]  # with orthonormal columns
    variances: Float[Array, "contrast time_mode"]  # in a field whose innovations are standard
    first: Array

    def of(self, innovations: Array) -> Array:
        """The rows of `spare_ended` innovations that the modes move."""
        return jax.lax.dynamic_slice_in_dim(
            innovations, self.first, self.on_innovations.shape[1], 1
        )

    def added(self, innovations: Array, modes: Array) -> Array:
        rows = self.of(innovations) + self.on_innovations @ modes
        return jax.lax.dynamic_update_slice_in_dim(innovations, rows, self.first, 1)


def spare_ended(sites: Values) -> Array:
    """The innovations as ``(contrast, time, mode)``, and a period more that stays zero."""
    return jnp.pad(sites["field_modes"].mT, ((0, 0), (0, 1), (0, 0)))


def spans(sites: Values, periods: int) -> Span:
    """One that other periods follow and the last one, along a leading axis."""
    sd, steps = sites["sd_field"][:, None, None], sites["field_modes"].shape[2]
    rho = sites.get("rho_field", jnp.zeros(len(sd)))[:, None, None]
    width = min(PERIODS, steps)
    followed = jnp.eye(width + 1, width) - rho * np.eye(width + 1, width, -1)
    to_innovations = jnp.stack([followed, followed.at[:, -1].set(0.0)])
    # One at a time: chains would have to take turns at a batched call.
    each = partial(jax.lax.map, jnp.linalg.eigh)
    precisions, vectors = jax.lax.map(each, to_innovations.mT @ to_innovations)
    modes = vectors / jnp.sqrt(precisions[..., None, :])
    repeats = periods // steps  # of a field that does not change
    on_logits = jnp.repeat(sd * modes, repeats, axis=2)
    return Span(on_logits, to_innovations @ modes, repeats / precisions, jnp.full(2, steps - width))


def span_around(both: Span, time: Array) -> Span:
    last = both.first[1]
    first = jnp.clip(time - both.variances.shape[-1] // 2, 0, last)
    return jax.tree.map(lambda pair: pair[(first == last).astype(int)], both)._replace(first=first)
