"""A chain's table of the modes that it has found, and how to match their clusters."""

from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float
from optax.assignment import hungarian_algorithm

from stcluster.kernels.choices import select

from .landscape import Landscape

MOST_ANCHORS = 8
# Two runs are in one mode if their distance is within this many times the blur, plus half a label.
BLURS, LEAST_DISTANCE = 2.0, 0.5


class Anchor(NamedTuple):
    centre: Float[Array, " coordinate"]
    curvature: Float[Array, " coordinate"]  # the gradient's mean square
    membership: Float[Array, "cluster unit"]
    blur: Array  # the `distance` between two stretches of a run in it


class Anchors(NamedTuple):
    rows: Anchor
    weights: Float[Array, " anchor"]  # in all, of the runs that each is the mean of, if any

    @property
    def is_used(self) -> Array:
        return self.weights > 0

    def at(self, row: Array) -> Anchor:
        return jax.tree.map(itemgetter(row), self.rows)


def no_anchors(coordinates: int, clusters: int, units: int) -> Anchors:
    shapes = (coordinates,), (coordinates,), (clusters, units), ()
    rows = Anchor(*(jnp.zeros((MOST_ANCHORS, *shape)) for shape in shapes))
    return Anchors(rows, jnp.zeros(MOST_ANCHORS))


def distance(first: Array, second: Array) -> Array:
    """Between memberships. For hard labels, it counts the units on which they differ."""
    return ((first - second) ** 2).sum() / 2


def matching(membership: Array, target: Array) -> Array:
    """The order of clusters that brings ``membership`` nearest to ``target``."""
    places, clusters = hungarian_algorithm(jnp.nan_to_num(-target @ membership.T))
    return jnp.zeros(len(target), int).at[places].set(clusters.astype(int))


def nearest(anchors: Anchors, membership: Array) -> tuple[Array, Array, Array]:
    """The row, its `matching`, and its distance then."""

    def compare(own: Array) -> tuple[Array, Array]:
        order = matching(own, membership)
        return order, distance(own[order], membership)

    orders, distances = jax.lax.map(compare, anchors.rows.membership)
    distances = jnp.where(anchors.is_used, distances, jnp.inf)
    row = jnp.argmin(distances)
    return row, orders[row], distances[row]


def locate(anchors: Anchors, label: Array) -> tuple[Array, Array]:
    """The row nearest the labels, and the order of its clusters."""
    clusters = anchors.rows.membership.shape[1]
    return nearest(anchors, jax.nn.one_hot(label.ravel(), clusters, axis=0))[:2]


def usual_membership(anchors: Anchors, label: Array) -> Array:
    """That of the mode nearest the labels, or even shares if none is known."""
    row, order = locate(anchors, label)
    return jnp.where(anchors.is_used[row], anchors.rows.membership[row, order], 1 / len(order))


def paired_order(anchors: Anchors, origin: Array, target: Array, order: Array) -> Array:
    """The target's order, when the origin has this one. Going back gives ``order`` again."""
    low, high = (anchors.rows.membership[f(origin, target)] for f in (jnp.minimum, jnp.maximum))
    upwards = matching(high, low)
    return jnp.where(origin < target, upwards, jnp.argsort(upwards))[order]


def reordered(landscape: Landscape, anchor: Anchor, order: Array) -> Anchor:
    centre, curvature = (landscape.reordered(vector, order) for vector in anchor[:2])
    return Anchor(centre, curvature, anchor.membership[order], anchor.blur)


def filed(
    landscape: Landscape, anchors: Anchors, found: Anchor, spare: Array
) -> tuple[Anchors, Array]:
    """Averaged into the row of its mode, or else put in the spare row; and whether it is new."""
    row, order, apart = nearest(anchors, found.membership)
    found = reordered(landscape, found, jnp.argsort(order))
    is_new = apart > BLURS * jnp.maximum(found.blur, anchors.rows.blur[row]) + LEAST_DISTANCE
    row, weight = jnp.where(is_new, spare, row), (found.blur + 0.5) ** -2  # a drifter counts little
    total = jnp.where(is_new, 0, anchors.weights[row]) + weight
    rows = jax.tree.map(
        lambda a, b: a.at[row].add((b - a[row]) * weight / total), anchors.rows, found
    )
    is_sound = jnp.stack([jnp.isfinite(part).all() for part in found]).all()
    changed = Anchors(rows, anchors.weights.at[row].set(total))
    return select(is_sound, changed, anchors), is_new & is_sound
