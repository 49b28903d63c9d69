"""Two neighbouring clusters trade all but their first response's levels.

Those are ordered, so clusters that differ only in another response cannot drift past each other,
and each of their orders is a mode.
"""

import jax
import jax.numpy as jnp
from jax import Array

from .coordinates import DynamicCoordinates
from .densities import Density
from .responses import OWN_SITES


def try_swap(key: Array, coordinates: DynamicCoordinates, start: Array, density: Density) -> Array:
    """Metropolis-Hastings, with the labels summed out."""
    pair_key, accept_key = jax.random.split(key)
    lower = jax.random.randint(pair_key, (), 0, coordinates.body.clusters - 1)
    end = swapped(coordinates, start, lower)
    new, old = jax.lax.map(density, jnp.stack([end, start]))
    return jnp.where(jnp.log(jax.random.uniform(accept_key)) < new - old, end, start)


def swapped(coordinates: DynamicCoordinates, position: Array, lower: Array | int) -> Array:
    """It is its own inverse, and keeps volume.

    The weights trade places exactly, unless the first cluster is one of the two: its field would
    then have to be taken off every later one, which their priors would refuse.
    """
    body, free, basis = coordinates.body, coordinates.split(position), coordinates.contrast_basis
    order = jnp.arange(body.clusters).at[lower].add(1).at[lower + 1].add(-1)
    for name in (site + each.ending for each in body.others for site in OWN_SITES[1:]):
        if name in free:
            free[name] = free[name][order]

    among_contrasts = jnp.maximum(order[1:] - 1, 0)
    for name in {"rho_field", "sd_field"} & set(free):
        free[name] = free[name][among_contrasts]
    scale = coordinates(position)[0].get("sd_field", jnp.ones(len(basis)))[:, None]
    of_clusters = jnp.pad(scale * (basis @ free["coefficients"]), ((1, 0), (0, 0)))[order]
    free["coefficients"] = basis.T @ ((of_clusters[1:] - of_clusters[0]) / scale[among_contrasts])
    signed = jnp.where(order[1:] == 0, -1, 1)[:, None] * jnp.asarray(basis)[among_contrasts]
    free["field_modes"] = jnp.tensordot(basis.T @ signed, free["field_modes"], 1)
    return jnp.concatenate([piece.ravel() for piece in free.values()])
