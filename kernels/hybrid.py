"""A two-component mixture: allocation for the labels and NUTS for the means."""

import jax
import jax.numpy as jnp
from blackjax.util import run_inference_algorithm

from stcluster import kernels

Y = jnp.array([-2.2, -1.9, -1.5, 1.6, 2.0, 2.5])


def logdensity(means: jax.Array, discrete: dict) -> jax.Array:
    return -0.5 * ((Y - means[discrete["z"]]) ** 2).sum() - 0.5 * (means**2).sum() / 9


def allocate(key: jax.Array, means: jax.Array, discrete: dict) -> tuple:
    algorithm = kernels.allocation.as_top_level_api(-0.5 * (Y[:, None] - means) ** 2)
    state, info = algorithm.step(key, algorithm.init(discrete["z"]))
    return state.position, info.acceptance_rate


algorithm = kernels.hybrid.as_top_level_api(logdensity, {"z": allocate}, 0.4, jnp.ones(2))
start = (jnp.array([-1.0, 1.0]), {"z": jnp.zeros(6, int)})
_, (states, _) = run_inference_algorithm(jax.random.key(0), algorithm, 3000, initial_position=start)
print("Lower and upper mean:", jnp.sort(states.position[0], axis=1).mean(axis=0).round(2))
