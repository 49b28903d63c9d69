"""One Metropolis-Hastings jump from the mode nearest the labels to another."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from stcluster.util.arrays import Values

from .anchors import Anchors, nearest, paired_order, reordered
from .bridge import Crossing, State, cross
from .landscape import Frame, Landscape, frame_of


class Route(NamedTuple):
    origin: Array
    target: Array
    order: Array  # of the origin's clusters


class Arrival(NamedTuple):
    values: Values
    log_ratio: Array  # but for the chances of proposing the route and its reverse
    can_return: Array  # whether the new labels lead back by the same route
    crossing: Crossing


def locate(anchors: Anchors, label: Array) -> tuple[Array, Array]:
    """The nearest row, and the order of its clusters."""
    clusters = anchors.rows.membership.shape[1]
    return nearest(anchors, jax.nn.one_hot(label.ravel(), clusters, axis=0))[:2]


def travel(
    key: Array,
    landscape: Landscape,
    values: Values,
    anchors: Anchors,
    route: Route,
    stages: Array,
    step_size: Array,
) -> Arrival:
    """Each mode's frame takes it to about a standard normal, so no barrier lies between them."""
    start_key, bridge_key, end_key = jax.random.split(key, 3)
    rows = jnp.stack([route.origin, route.target])
    orders = jnp.stack([route.order, paired_order(anchors, *route)])
    ends = jax.vmap(lambda row, order: reordered(landscape, anchors.at(row), order))(rows, orders)
    curvature = ends.curvature.mean(axis=0)
    frames = jax.lax.map(lambda e: frame_of(landscape, e.centre, e.membership, curvature), ends)
    origin, target = (Frame(*parts) for parts in zip(*frames, strict=True))

    def evaluate(standard: Array) -> State:
        def at_end(frame: Frame) -> tuple[Array, Array]:
            return jax.value_and_grad(lambda at: landscape.density(frame.position(at))[0])(standard)

        return State(standard, *jax.vmap(at_end)(frames))

    start = landscape.position_of(start_key, values)
    crossing = cross(bridge_key, evaluate, origin.standard(start), stages, step_size)
    new, correction = landscape.settle(end_key, start, target.position(crossing.position))
    row, order = locate(anchors, new["label"])
    can_return = (row == route.target) & (order == orders[1]).all()
    log_ratio = crossing.log_weight + _log_jacobian(origin, target) + correction
    return Arrival(new, log_ratio, can_return, crossing)


def _log_jacobian(origin: Frame, target: Frame) -> Array:
    return jnp.log(jnp.diag(target.root) / jnp.diag(origin.root)).sum()
