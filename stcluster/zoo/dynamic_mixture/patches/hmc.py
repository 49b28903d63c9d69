"""Plain HMC in a patch."""

import jax
import jax.numpy as jnp
from jax import Array

from stcluster.kernels.choices import select

from .likelihood import Patch

TRAJECTORIES = 4
DURATION, MOST_STEPS = 4.5, 30  # of a usual one


def trajectories(key: Array, patch: Patch, spreads: Array, step_size: Array) -> tuple[Array, Array]:
    """From zero, to the end and the mean acceptance rate. An entry with no spread stays."""
    scale = step_size * spreads

    def trajectory(start: tuple, noise: tuple) -> tuple[tuple, Array]:
        momentum, steps, uniform = noise
        position, last = patch.leapfrog(scale, steps, start[0], momentum)
        end = position, patch.logdensity(position)
        gain = end[1] - start[1] + (momentum**2 - last**2).sum() / 2
        chance = jnp.nan_to_num(jnp.exp(jnp.minimum(gain, 0)))
        return select(uniform < chance, end, start), chance

    keys, zero = jax.random.split(key), jnp.zeros_like(scale)
    lengths, uniforms = jax.random.uniform(keys[0], (2, TRAJECTORIES))
    steps = jnp.ceil((0.5 + lengths) * jnp.minimum(DURATION / step_size, MOST_STEPS)).astype(int)
    noise = jax.random.normal(keys[1], (TRAJECTORIES, *scale.shape)), steps, uniforms
    end, chances = jax.lax.scan(trajectory, (zero, patch.logdensity(zero)), noise)
    return end[0], chances.mean()
