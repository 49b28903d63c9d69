"""All the partition moves in one kernel, each step choosing among them at random."""

from functools import partial

import jax
import jax.numpy as jnp
from blackjax.base import SamplingAlgorithm
from jax import Array
from jax.typing import ArrayLike

from . import birth_death, boundary, edge_flip, merge_split, tree_resampling
from .partition import (
    Kernel,
    LogLikelihood,
    Partition,
    Proposal,
    as_algorithm,
    init,
    repeated_kernel,
)
from .trees import Graph

__all__ = ["as_top_level_api", "build_kernel", "init"]


def propose_relabel(
    key: Array, partition: Partition, graph: Graph, slots: int
) -> tuple[Partition, Array]:
    """Exchange a random node's slot with a random slot. Islands have no other way to move."""
    labels = partition.labels
    node, second = jax.random.randint(key, (2,), 0, jnp.array([len(labels), slots]), jnp.int32)
    first = labels[node]
    swapped = jnp.where(labels == first, second, jnp.where(labels == second, first, labels))
    return Partition(swapped, partition.parent), jnp.zeros(())


def propose_any(
    key: Array, partition: Partition, graph: Graph, slots: int, tree: str, relabel: bool
) -> tuple[tuple[Partition, Array], Array]:
    """A proposal from a random move, and whether it is to be decided by Gibbs.

    The shares are fixed, so a run of these steps is reversible as a whole.
    """
    shares: dict[Proposal, float] = {
        edge_flip.propose: 0.1,
        birth_death.propose: 0.3,
        boundary.propose: 0.3,
        merge_split.propose: 0.15,
        # A new forest costs more on a large map, and is needed no more often for each node.
        tree_resampling.proposal(tree): min(0.15, 15 / len(partition.labels)),
    }
    if relabel:
        shares[propose_relabel] = 0.05
    choice_key, move_key = jax.random.split(key)
    choice = jax.random.choice(choice_key, len(shares), p=jnp.array(list(shares.values())))
    moves = [partial(move, move_key, partition, graph, slots) for move in shares]
    return jax.lax.switch(choice, moves), choice == 0


def build_kernel(num_moves: int = 50, tree: str = "uniform") -> Kernel:
    """One step makes ``num_moves`` moves, at up to one likelihood evaluation each."""
    propose = partial(propose_any, tree=tree, relabel=True)
    return repeated_kernel(lambda _, *at: propose(*at), lambda k, _: jax.random.split(k, num_moves))


def as_top_level_api(
    loglikelihood_fn: LogLikelihood,
    graph: Graph,
    log_prior: ArrayLike,
    num_moves: int = 50,
    tree: str = "uniform",
) -> SamplingAlgorithm:
    """A complete sampler of partitions: it needs no other kernel beside it."""
    return as_algorithm(build_kernel(num_moves, tree), loglikelihood_fn, graph, log_prior)
