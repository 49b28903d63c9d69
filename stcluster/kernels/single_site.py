"""Gibbs for categorical labels that depend on each other: one label at a time."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from blackjax.base import SamplingAlgorithm, build_sampling_algorithm
from jax import Array

from .allocation import AllocationState, init

__all__ = ["as_top_level_api", "build_kernel", "init"]


class SingleSiteInfo(NamedTuple):
    num_changed: Array


def build_kernel() -> Callable:
    def kernel(
        rng_key: Array,
        state: AllocationState,
        logdensity_fn: Callable[[Array], Array],
        num_values: int,
    ) -> tuple[AllocationState, SingleSiteInfo]:
        """One sweep over labels in ``range(num_values)``, evaluating the density for each value."""
        shape = state.position.shape
        values = jnp.arange(num_values, dtype=state.position.dtype)
        noise = jax.random.gumbel(rng_key, (state.position.size, num_values))

        def update(unit: Array, labels: Array) -> Array:
            logits = jax.lax.map(
                lambda value: logdensity_fn(labels.at[unit].set(value).reshape(shape)), values
            )
            logits = jnp.where(jnp.isnan(logits), -jnp.inf, logits)
            return labels.at[unit].set(values[jnp.argmax(logits + noise[unit])])

        labels = jax.lax.fori_loop(0, len(noise), update, state.position.ravel()).reshape(shape)
        return AllocationState(labels), SingleSiteInfo((labels != state.position).sum())

    return kernel


def as_top_level_api(logdensity_fn: Callable[[Array], Array], num_values: int) -> SamplingAlgorithm:
    return build_sampling_algorithm(
        build_kernel(), lambda position, _: init(position), logdensity_fn, (), (num_values,)
    )
