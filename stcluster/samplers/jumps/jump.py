"""One Metropolis-Hastings jump from the mode nearest the labels to another."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from stcluster.util.arrays import Values

from .anchors import Anchors, locate, paired_order, reordered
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
    order_key, start_key, bridge_key, end_key = jax.random.split(key, 4)
    was_empty = _is_empty(values["label"], len(route.order))
    route = route._replace(order=_shuffled(order_key, route.order, was_empty))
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
    new, exact_change = landscape.settle(end_key, start, target.position(crossing.position))
    (row, order), is_empty = locate(anchors, new["label"]), _is_empty(new["label"], len(orders[1]))
    can_return = (row == route.target) & ((order == orders[1]) | is_empty).all()
    log_ratio = crossing.log_weight + _log_jacobian(origin, target) + exact_change - crossing.change
    log_ratio += gammaln(was_empty.sum() + 1.0) - gammaln(is_empty.sum() + 1.0)
    return Arrival(new, log_ratio, can_return, crossing)


def _is_empty(label: Array, clusters: int) -> Array:
    return jnp.bincount(label.ravel(), length=clusters) == 0


def _shuffled(key: Array, order: Array, is_empty: Array) -> Array:
    """Labels cannot tell empty clusters apart, so each of their orders is as likely."""
    ranks = jnp.where(is_empty, jax.random.uniform(key, order.shape), 1 + jnp.arange(len(order)))
    return order.at[jnp.argsort(~is_empty)].set(order[jnp.argsort(ranks)])


def _log_jacobian(origin: Frame, target: Frame) -> Array:
    return jnp.log(jnp.diag(target.root) / jnp.diag(origin.root)).sum()
