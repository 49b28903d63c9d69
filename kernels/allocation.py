"""Assign points to two known components: independently, and then as a sticky chain."""

import jax
import jax.numpy as jnp
from blackjax.util import run_inference_algorithm

from stcluster import kernels

Y, MEANS = jnp.array([-1.5, -1.0, 0.3, -1.2, 1.0, 1.4]), jnp.array([-1.0, 1.0])
LOGITS = -0.5 * (Y[:, None] - MEANS) ** 2


def sticky(labels: jax.Array) -> jax.Array:
    return LOGITS[jnp.arange(6), labels].sum() + 2.0 * (labels[1:] == labels[:-1]).sum()


for name, algorithm in {
    "independent": kernels.allocation.as_top_level_api(LOGITS),
    "sticky": kernels.single_site.as_top_level_api(sticky, num_values=2),
}.items():
    _, (states, _) = run_inference_algorithm(
        jax.random.key(0), algorithm, 5000, initial_position=jnp.zeros(6, int)
    )
    print(f"{name}: P(second component) = {states.position.mean(axis=0).round(2)}")
