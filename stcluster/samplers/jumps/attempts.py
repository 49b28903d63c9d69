"""A draw's attempts to jump: which route, whether it is kept, and what warm-up learns of it."""

import jax
import jax.numpy as jnp
from jax import Array

from stcluster.kernels.choices import only_if, select
from stcluster.util.arrays import Values

from .anchors import locate
from .bridge import steps_for, tuned
from .itinerary import NEGLIGIBLE, Modes
from .jump import Arrival, Route, travel
from .search import JumpingSweep

ROUNDS = 3  # chances to jump in a draw
BUDGET, WARMUP_BUDGET = 250.0, 50.0  # steps along bridges in a draw, on average
TARGET_ACCEPTANCE = 0.85


def try_jumps(
    key: Array, sweep: JumpingSweep, values: Values, modes: Modes, is_warming: Array
) -> tuple[Values, Modes, Array]:
    """Also gives how many were kept."""

    def again(index: Array, old: tuple) -> tuple[Values, Modes, Array]:
        own_key = jax.random.fold_in(key, index)
        values, modes, is_kept = _try_one(own_key, sweep, old[0], old[1], is_warming)
        return values, modes, old[2] + is_kept

    rounds = ROUNDS * (modes.anchors.is_used.sum() > 1)
    return jax.lax.fori_loop(0, rounds, again, (values, modes, jnp.zeros((), int)))


def _try_one(
    key: Array, sweep: JumpingSweep, values: Values, modes: Modes, is_warming: Array
) -> tuple[Values, Modes, Array]:
    route_key, split_key, travel_key, accept_key = jax.random.split(key, 4)
    anchors, itinerary, step_size = modes
    budget = jnp.where(is_warming, WARMUP_BUDGET, BUDGET) / ROUNDS / steps_for(step_size)
    chances = itinerary.proposals(anchors.is_used, budget)
    chances = jnp.maximum(chances, is_warming * itinerary.trials(anchors.is_used, budget))
    origin, order = locate(anchors, values["label"])
    target = jnp.searchsorted(jnp.cumsum(chances[origin]), jax.random.uniform(route_key))
    is_due = target < len(chances)

    def attempt(_: tuple) -> tuple[Values, Modes, Array]:
        route, landscape = Route(origin, target, order), sweep.landscape(split_key, values)
        stages = jnp.where(is_due, itinerary.stages[origin, target], 1)  # idle, if vectorised
        arrival = travel(travel_key, landscape, values, anchors, route, stages, step_size)
        odds = jnp.exp(arrival.log_ratio) * _return_odds(chances, route)
        warmer = _learnt(modes, route, arrival)
        # Warm-up need not wait for a lucky bridge to leave a mode of no account.
        hope = warmer.itinerary.hope(anchors.is_used)
        is_kept = is_warming & (hope[origin] < NEGLIGIBLE) & (hope[target] > 0)
        is_kept |= jax.random.uniform(accept_key) < odds
        is_kept &= arrival.can_return & jnp.isfinite(arrival.log_ratio)
        return select(is_kept, arrival.values, values), select(is_warming, warmer, modes), is_kept

    return only_if(is_due, attempt, (values, modes, jnp.array(False)))


def _learnt(modes: Modes, route: Route, arrival: Arrival) -> Modes:
    crossing, is_sound = arrival.crossing, jnp.isfinite(arrival.log_ratio)
    measured = modes._replace(
        itinerary=modes.itinerary.after(*route[:2], arrival.log_ratio, crossing.gap),
        step_size=tuned(modes.step_size, crossing.acceptance, TARGET_ACCEPTANCE),
    )
    modes = select(is_sound, measured, modes)
    landed = modes.itinerary.landed(route.target, arrival.can_return & is_sound)
    return modes._replace(itinerary=landed)


def _return_odds(chances: Array, route: Route) -> Array:
    return chances[route.target, route.origin] / chances[route.origin, route.target]
