"""Edge-flip Gibbs: draw whether each edge of the forest is cut, given all the others."""

import jax
from blackjax.base import SamplingAlgorithm
from jax import Array
from jax.typing import ArrayLike

from . import trees
from .partition import (
    Kernel,
    LogLikelihood,
    Partition,
    PartitionInfo,
    PartitionState,
    accept_or_reject,
    as_algorithm,
    init,
    log_indicator,
    merge,
    pick,
    select,
    split,
)
from .trees import Graph

__all__ = ["as_top_level_api", "build_kernel", "init"]


def flip(partition: Partition, node: Array, uniform: Array, slots: int) -> tuple[Partition, Array]:
    """The other state of the edge above ``node``."""
    flipped = select(
        partition.cut[node], merge(partition, node), split(partition, node, uniform, slots)
    )
    has_room = partition.cut[node] | (partition.num_clusters < slots)
    return flipped, log_indicator(has_room & ~partition.roots[node])


def propose(key: Array, partition: Partition, graph: Graph, slots: int) -> tuple[Partition, Array]:
    """Flip one edge chosen at random."""
    uniform = jax.random.uniform(key, (2,))
    return flip(partition, pick(uniform[0], ~partition.roots), uniform[1], slots)


def build_kernel() -> Kernel:
    """One step sweeps over every edge of the forest, at one likelihood evaluation each."""

    def kernel(
        rng_key: Array,
        state: PartitionState,
        loglikelihood_fn: LogLikelihood,
        graph: Graph,
        log_prior: Array,
    ) -> tuple[PartitionState, PartitionInfo]:
        def update(state: PartitionState, node: Array) -> tuple[PartitionState, PartitionInfo]:
            slot_key, accept_key = jax.random.split(jax.random.fold_in(rng_key, node))
            uniform = jax.random.uniform(slot_key)
            proposed = flip(Partition(*state[:2]), node, uniform, len(log_prior) - 1)
            return accept_or_reject(
                accept_key, state, proposed, loglikelihood_fn, log_prior, gibbs=True
            )

        state, infos = jax.lax.scan(update, state, trees.node_range(state.parent))
        return state, PartitionInfo(infos.acceptance_rate.mean(), infos.num_clusters[-1])

    return kernel


def as_top_level_api(
    loglikelihood_fn: LogLikelihood, graph: Graph, log_prior: ArrayLike
) -> SamplingAlgorithm:
    """Edge-flip Gibbs on the current forest. Alternate it with tree resampling."""
    return as_algorithm(build_kernel(), loglikelihood_fn, graph, log_prior)
