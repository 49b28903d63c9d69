"""NUTS with independent labels summed out, followed by their allocation."""

from collections.abc import Callable
from typing import NamedTuple

import blackjax
import jax
import jax.numpy as jnp
from blackjax.base import SamplingAlgorithm, build_sampling_algorithm
from blackjax.types import ArrayTree
from jax import Array
from jax.scipy.special import logsumexp

from . import allocation
from .choices import acceptance_probability, select

__all__ = ["as_top_level_api", "build_kernel", "init"]

# position -> (logits of shape (*units, clusters), the log density's terms that hold no label)
Factorization = Callable[[ArrayTree], tuple[Array, Array]]


class CollapsedState(NamedTuple):
    """``position`` is the pair of the continuous position and the labels."""

    position: tuple[ArrayTree, Array]


class CollapsedInfo(NamedTuple):
    nuts: blackjax.mcmc.nuts.NUTSInfo
    acceptance_rate: Array
    logdensity_grad: ArrayTree  # with the labels summed out, where NUTS ended


def init(position: tuple[ArrayTree, Array]) -> CollapsedState:
    return CollapsedState((position[0], allocation.init(position[1]).position))


def build_kernel() -> Callable:
    def kernel(
        rng_key: Array,
        state: CollapsedState,
        factorization: Factorization,
        step_size: Array | float,
        inverse_mass_matrix: Array,
        logdensity_fn: Callable[[ArrayTree, Array], Array] | None = None,
        max_num_doublings: int = 10,
    ) -> tuple[CollapsedState, CollapsedInfo]:
        """Given the joint ``logdensity_fn``, the step is valid even if the factorization is not.

        It is reversible under the factorization, so Metropolis-Hastings can correct it.
        """
        nuts_key, label_key, accept_key = jax.random.split(rng_key, 3)

        def marginal(position: ArrayTree) -> Array:
            logits, rest = factorization(position)
            return logsumexp(logits, axis=-1).sum() + rest

        start = blackjax.nuts.init(state.position[0], marginal)
        end, nuts = blackjax.nuts.build_kernel()(
            nuts_key, start, marginal, step_size, inverse_mass_matrix, max_num_doublings
        )
        logits, _ = factorization(end.position)
        drawn, _ = allocation.build_kernel()(label_key, allocation.init(state.position[1]), logits)
        candidate, probability = (end.position, drawn.position), jnp.ones(())
        if logdensity_fn is not None:

            def log_weight(point: tuple[ArrayTree, Array]) -> Array:
                logits, rest = factorization(point[0])
                assumed = jnp.take_along_axis(logits, point[1][..., None], axis=-1).sum() + rest
                return logdensity_fn(*point) - assumed

            both = jax.tree.map(lambda *pair: jnp.stack(pair), candidate, state.position)
            new, old = jax.lax.map(log_weight, both)
            probability = acceptance_probability(new - old, gibbs=False)
        kept = select(jax.random.uniform(accept_key) < probability, candidate, state.position)
        return CollapsedState(kept), CollapsedInfo(nuts, probability, end.logdensity_grad)

    return kernel


def as_top_level_api(
    factorization: Factorization,
    step_size: float,
    inverse_mass_matrix: Array,
    logdensity_fn: Callable[[ArrayTree, Array], Array] | None = None,
) -> SamplingAlgorithm:
    arguments = step_size, inverse_mass_matrix, logdensity_fn
    return build_sampling_algorithm(
        build_kernel(), lambda position, _: init(position), factorization, (), arguments
    )
