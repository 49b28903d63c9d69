"""Gibbs for categorical labels that are independent given everything else, in one draw."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from blackjax.base import SamplingAlgorithm, build_sampling_algorithm
from jax import Array
from jax.typing import ArrayLike

__all__ = ["as_top_level_api", "build_kernel", "init"]


class AllocationState(NamedTuple):
    position: Array


class AllocationInfo(NamedTuple):
    """``probabilities`` has shape ``(*units, clusters)``: the conditional that was drawn from."""

    probabilities: Array
    acceptance_rate: Array


def init(position: ArrayLike) -> AllocationState:
    return AllocationState(jnp.asarray(position, int))


def build_kernel() -> Callable:
    def kernel(
        rng_key: Array,
        state: AllocationState,
        logits: Array,
        logdensity_fn: Callable[[Array], Array] | None = None,
    ) -> tuple[AllocationState, AllocationInfo]:
        """Draw every label from ``logits[unit, cluster]``, log prior plus log likelihood.

        ``logits`` must not depend on the current labels. Given the joint ``logdensity_fn``, the
        draw is checked by Metropolis-Hastings: always accepted if the labels are independent,
        and still a valid step if they are not.
        """
        if logits.shape[:-1] != state.position.shape:
            raise ValueError(
                f"logits has shape {logits.shape} for labels of shape {state.position.shape}. "
                "Give one row for each label, with the clusters on the last axis."
            )
        draw_key, accept_key = jax.random.split(rng_key)
        labels = jax.random.categorical(draw_key, logits).astype(state.position.dtype)
        probability = jnp.ones(())
        if logdensity_fn is not None:

            def log_weight(labels: Array) -> Array:
                proposal = jnp.take_along_axis(logits, labels[..., None], axis=-1).sum()
                return logdensity_fn(labels) - proposal

            new, old = jax.lax.map(log_weight, jnp.stack([labels, state.position]))
            probability = jnp.nan_to_num(jnp.exp(jnp.minimum(new - old, 0.0)))
            labels = jnp.where(jax.random.uniform(accept_key) < probability, labels, state.position)
        return AllocationState(labels), AllocationInfo(jax.nn.softmax(logits), probability)

    return kernel


def as_top_level_api(
    logits: ArrayLike, logdensity_fn: Callable[[Array], Array] | None = None
) -> SamplingAlgorithm:
    arguments = jnp.asarray(logits), (), (logdensity_fn,)
    return build_sampling_algorithm(build_kernel(), lambda labels, _: init(labels), *arguments)
