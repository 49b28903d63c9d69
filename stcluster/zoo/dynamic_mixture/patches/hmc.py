"""Plain HMC with the fewest operations in a step, since a patch's gradient costs no more."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from stcluster.kernels.choices import select

TRAJECTORIES = 4
DURATION, MOST_STEPS = 4.5, 30  # of a usual one


def trajectories(
    key: Array, value_and_gradient: Callable, spreads: Array, step_size: Array
) -> tuple[Array, Array]:
    """From zero, to the end and the mean acceptance rate. An entry with no spread stays."""
    scale = step_size * spreads

    def leapfrog(_: Array, carry: tuple) -> tuple:
        position = carry[0][0] + scale * carry[1]
        value, gradient = value_and_gradient(position)
        return (position, value, gradient), carry[1] + scale * gradient

    def trajectory(start: tuple, noise: tuple) -> tuple[tuple, Array]:
        momentum, steps, uniform = noise
        end, last = jax.lax.fori_loop(0, steps, leapfrog, (start, momentum + scale * start[2] / 2))
        gain = end[1] - start[1] + (momentum**2 - (last - scale * end[2] / 2) ** 2).sum() / 2
        chance = jnp.nan_to_num(jnp.exp(jnp.minimum(gain, 0)))
        return select(uniform < chance, end, start), chance

    keys, zero = jax.random.split(key), jnp.zeros_like(scale)
    lengths, uniforms = jax.random.uniform(keys[0], (2, TRAJECTORIES))
    steps = jnp.ceil((0.5 + lengths) * jnp.minimum(DURATION / step_size, MOST_STEPS)).astype(int)
    noise = jax.random.normal(keys[1], (TRAJECTORIES, *scale.shape)), steps, uniforms
    end, chances = jax.lax.scan(trajectory, (zero, *value_and_gradient(zero)), noise)
    return end[0], chances.mean()
