"""A short adaptive run from a start, which describes the mode where it ends. It is never kept."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .anchors import Anchor, distance
from .bridge import QUARTER_ORBIT, State, trajectory, tuned
from .landscape import Landscape, frame_of

TRAJECTORIES = 100  # the second half of them are averaged
LEAST_RATE = 0.05  # at which the curvature forgets
TARGET_ACCEPTANCE = 0.7


class _Scout(NamedTuple):
    position: Array
    membership: Array
    curvature: Array
    step_size: Array
    centres: Array  # summed over the third quarter of the run, and over the fourth
    memberships: Array


def scout(key: Array, landscape: Landscape, start: Array, guess: Array, step_size: Array) -> Anchor:
    """``guess`` is the labels' probabilities at the start."""

    def advance(index: Array, old: _Scout) -> _Scout:
        frame = frame_of(landscape, old.position, old.membership, old.curvature)
        both = jax.value_and_grad(lambda at: landscape.density(frame.position(at)), has_aux=True)

        def evaluate(standard: Array) -> tuple[State, Array]:
            (value, membership), gradient = both(standard)
            return State(standard, value[None], gradient[None]), membership

        state, membership = evaluate(jnp.zeros_like(start))
        momentum_key, own_key = jax.random.split(jax.random.fold_in(key, index))
        moving, one = (state, jax.random.normal(momentum_key, start.shape)), jnp.ones(1)
        (state, _), acceptance = trajectory(
            own_key, lambda at: evaluate(at)[0], one, moving, old.step_size, 2 * QUARTER_ORBIT
        )
        # The gradient has mean zero, and cancels most of a nearly normal position's noise.
        centre = frame.position(state.position + state.gradients[0] / landscape.reach**2)
        squares = (state.gradients[0] / jnp.r_[jnp.ones(len(frame.root)), frame.spread]) ** 2
        weights = (4 * index // TRAJECTORIES == jnp.array([2, 3])) * 4 / TRAJECTORIES
        return _Scout(
            frame.position(state.position),
            membership,
            old.curvature + jnp.maximum(1 / (index + 2), LEAST_RATE) * (squares - old.curvature),
            tuned(old.step_size, acceptance, TARGET_ACCEPTANCE),
            old.centres + weights[:, None] * centre,
            old.memberships + weights[:, None, None] * membership,
        )

    sums = jnp.zeros((2, *start.shape)), jnp.zeros((2, *guess.shape))
    first = _Scout(start, guess, jnp.ones_like(start), step_size / 2, *sums)
    end = jax.lax.fori_loop(0, TRAJECTORIES, advance, first)
    return Anchor(
        end.centres.mean(0), end.curvature, end.memberships.mean(0), distance(*end.memberships)
    )
