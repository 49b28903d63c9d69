"""The patches of a map, and a tour of some."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from stcluster.distributions.point_fields import PointField
from stcluster.util.arrays import Numbers

from ..coordinates import DynamicCoordinates
from .hmc import trajectories
from .likelihood import STATIONS, Patch
from .spans import span_around, spans, spare_ended
from .visits import Visits, cells_to_visit

INFORMATION = 0.15  # a cell's curvature in a logit, times the field's variance


class Patches(NamedTuple):
    """One around each place. Its modes are standard normal given the field outside it."""

    stations: Int[Numbers, "patch station"]
    in_space: Float[Numbers, "patch space_mode station"]  # zero in the rows and columns to spare


def patches_of(space: PointField | None) -> Patches | None:
    """None unless the field can change at one place and stay as it is at all others."""
    if space is None or len(space.own_scale) or space.size != len(np.unique(space.point)):
        return None
    loadings, point = np.asarray(space.loadings), np.asarray(space.point)
    inverse, sizes = loadings / (loadings**2).sum(axis=0), np.bincount(point)
    firsts = np.unique(point, return_index=True)[1]
    by_point, directions = loadings[firsts], sizes[:, None] * inverse[firsts]
    stations = np.zeros((len(sizes), STATIONS), int)
    in_space = np.zeros((*stations.shape, STATIONS))
    precision = directions @ directions.T
    for centre, correlations in enumerate(by_point @ by_point.T):
        nearest = np.argsort(-correlations.round(9), kind="stable")
        nearest = nearest[np.cumsum(sizes[nearest]) <= STATIONS]
        (own,) = np.nonzero(np.isin(point, nearest))
        belongs = nearest[:, None] == point[own]
        precisions, vectors = np.linalg.eigh(precision[np.ix_(nearest, nearest)])
        # Signs that are the same on any machine, where a format 1 checkpoint does not hold them.
        vectors *= np.copysign(1.0, np.sqrt(np.arange(len(nearest)) + 2) @ vectors)
        stations[centre, : len(own)] = own
        in_space[centre, : len(nearest), : len(own)] = (vectors / np.sqrt(precisions)).T @ belongs
    return Patches(stations, in_space)


def move_patches(
    key: Array,
    coordinates: DynamicCoordinates,
    patches: Patches,
    position: Array,
    visits: Visits,
    power: Array | float,
) -> tuple[Array, Array]:
    """The new position, and the mean acceptance rate."""
    body, sites = coordinates.body, coordinates(position)[0]
    both, fits = spans(sites, len(body.y)), power * body.fits(sites)
    space: Any = body.space
    lengths = (space.loadings**2).sum(axis=0)

    def visit(carry: tuple, choice: tuple) -> tuple[tuple, Array]:
        (innovations, logits), (key, time, region) = carry, choice
        span, centre = span_around(both, time), space.point[region]
        stations, in_space = patches.stations[centre], patches.in_space[centre]
        own = slice(None), span.first + jnp.arange(span.on_logits.shape[1])[:, None], stations
        by_mode = space.loadings[stations] / lengths
        start = span.on_innovations.mT @ (span.of(innovations) @ by_mode.T) @ in_space.T
        patch = Patch(logits[own], fits[own], span.on_logits, in_space, in_space.T, start)
        variances = span.variances[..., None] * (in_space**2).sum(axis=1)
        spreads = (variances > 0) * jax.lax.rsqrt(1 + INFORMATION * variances)
        change, accepted = trajectories(key, patch, spreads, visits.step_size)
        change @= in_space
        logits = logits.at[own].add(span.on_logits @ change)
        return (span.added(innovations, change @ by_mode), logits), accepted

    key, choice_key = jax.random.split(key)
    cells = cells_to_visit(choice_key, body, visits)
    carry = spare_ended(sites), body.logits(sites)[1:]
    end, accepted = jax.lax.scan(visit, carry, (jax.random.split(key, len(cells[0])), *cells))
    return coordinates.shifted(position, (end[0] - carry[0])[:, :-1]), accepted.mean()
