"""Annealed HMC from one density to another (Neal 2001; Karagiannis and Andrieu 2013).

Both are of the same coordinates, in which each is roughly a standard normal.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from stcluster.kernels.choices import acceptance_probability, select

QUARTER_ORBIT = 1.5  # after it, a standard normal's position owes nothing to its start
MOST_STEPS = 32
LEAST_STEP_SIZE, TUNING_RATE = 0.005, 0.5
KICK = 0.21178  # of the two-stage integrator of Blanes, Casas and Sanz-Serna (2014)
PERSISTENCE = 0.5  # of the momentum between stages, which carries the slow directions further


class State(NamedTuple):
    position: Float[Array, " coordinate"]
    log_densities: Float[Array, " end"]
    gradients: Float[Array, "end coordinate"]


Evaluate = Callable[[Array], State]


class Crossing(NamedTuple):
    position: Array
    log_weight: Array  # its exponential's mean is the ratio of the two densities' masses
    change: Array  # from the first log density at the start to the second at the end
    gap: Array  # a rough symmetric divergence between them
    acceptance: Array


def steps_for(step_size: Array, length: float = QUARTER_ORBIT) -> Array:
    return 2 * jnp.clip(jnp.round(length / step_size / 2), 1, MOST_STEPS // 2).astype(int)


def trajectory(
    key: Array,
    evaluate: Evaluate,
    weights: Array,
    start: tuple[State, Array],
    step_size: Array,
    length: float,
) -> tuple[tuple[State, Array], Array]:
    """HMC on a weighted sum of the log densities, and its probability of acceptance.

    The state keeps them apart, unlike BlackJAX's, so new weights cost no evaluation. It comes with
    a momentum, which a refusal reverses.
    """
    (size_key, accept_key), (state, before) = jax.random.split(key), start
    steps = steps_for(step_size, length)
    step_size *= jax.random.uniform(size_key, minval=0.75, maxval=1.25)

    def step(index: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
        first = 2 * jnp.where(index % 2 == 0, KICK, 0.5 - KICK)
        momentum = carry[1] + step_size * first * _weighted(weights, carry[0].gradients)
        moved = evaluate(carry[0].position + step_size * momentum)
        return moved, momentum + step_size * (1 - first) * _weighted(weights, moved.gradients)

    end, after = jax.lax.fori_loop(0, steps, step, start)
    log_ratio = weights @ (end.log_densities - state.log_densities)
    log_ratio += (before @ before - after @ after) / 2
    acceptance = acceptance_probability(log_ratio, gibbs=False)
    is_kept = jax.random.uniform(accept_key) < acceptance
    return select(is_kept, (end, after), (state, -before)), acceptance


def cross(
    key: Array, evaluate: Evaluate, position: Array, stages: Array, step_size: Array
) -> Crossing:
    """From the first of two densities to the second. The way back has the same stages reversed."""

    def share(stage: Array | int) -> Array:
        """Closer together at the ends, where the densities change fastest."""
        return (stage / stages + jnp.sin(jnp.pi / 2 * stage / stages) ** 2) / 2

    def rise(state: State) -> Array:
        return state.log_densities[1] - state.log_densities[0]

    def advance(stage: Array, carry: tuple) -> tuple:
        (state, momentum), weights = carry[0], jnp.stack([1 - share(stage), share(stage)])
        noise_key, own_key = jax.random.split(jax.random.fold_in(key, stage))
        noise = (1 - PERSISTENCE**2) ** 0.5 * jax.random.normal(noise_key, position.shape)
        moving = state, PERSISTENCE * momentum + noise
        moved, accepted = trajectory(own_key, evaluate, weights, moving, step_size, QUARTER_ORBIT)
        log_weight = carry[1] + (share(stage + 1) - share(stage)) * rise(moved[0])
        return moved, log_weight, carry[2] + accepted / (stages - 1)

    start = evaluate(position)
    momentum = jax.random.normal(jax.random.fold_in(key, 0), position.shape)
    (end, _), log_weight, acceptance = jax.lax.fori_loop(
        1, stages, advance, ((start, momentum), share(1) * rise(start), jnp.zeros(()))
    )
    change = end.log_densities[1] - start.log_densities[0]
    return Crossing(end.position, log_weight, change, rise(end) - rise(start), acceptance)


def tuned(step_size: Array, acceptance: Array, target: float) -> Array:
    longer = step_size * jnp.exp(TUNING_RATE * (acceptance - target))
    return jnp.clip(longer, LEAST_STEP_SIZE, QUARTER_ORBIT / 2)


def _weighted(weights: Array, rows: Array) -> Array:
    return sum((weights[end] * rows[end] for end in range(1, len(rows))), weights[0] * rows[0])
