"""Draw a new spanning forest that fits the current partition."""

import jax
import jax.numpy as jnp
from blackjax.base import SamplingAlgorithm
from jax import Array
from jax.typing import ArrayLike

from . import trees
from .partition import (
    Kernel,
    LogLikelihood,
    Partition,
    Proposal,
    as_algorithm,
    init,
    metropolis_kernel,
    with_forest,
)
from .trees import Graph

__all__ = ["as_top_level_api", "build_kernel", "init"]


def propose_uniform(
    key: Array, partition: Partition, graph: Graph, slots: int
) -> tuple[Partition, Array]:
    """An exact draw from the rooted forests that fit: between clusters first, then inside."""
    root_key, between_key, inside_key = jax.random.split(key, 3)
    nodes, cluster = trees.node_range(partition.parent), trees.cluster_tops(*partition)
    roots = trees.random_roots(root_key, graph)
    start, end = cluster[graph.source], cluster[graph.target]

    order = jnp.argsort(start)
    needs_exit = (cluster == nodes) & ~jnp.zeros_like(roots).at[cluster].max(roots)
    chosen = trees.wilson(between_key, start[order], end[order], (start != end)[order], needs_exit)
    exit_arc = order[chosen][cluster]
    is_exit = needs_exit[cluster] & (graph.source[exit_arc] == nodes)

    inner_arc = trees.wilson(
        inside_key, graph.source, graph.target, start == end, ~roots & ~is_exit
    )
    parent = jnp.where(roots, nodes, graph.target[jnp.where(is_exit, exit_arc, inner_arc)])
    return Partition(partition.labels, parent), jnp.zeros(())


def propose_mst(
    key: Array, partition: Partition, graph: Graph, slots: int
) -> tuple[Partition, Array]:
    """The paper's move: random weights, light inside clusters and heavy between. Approximate."""
    return with_forest(partition.labels, graph, key), jnp.zeros(())


def proposal(tree: str) -> Proposal:
    if tree not in ("uniform", "mst"):
        raise ValueError(
            f"tree={tree!r} is unknown. Use 'uniform' (exact) or 'mst' (the paper's move)."
        )
    return propose_uniform if tree == "uniform" else propose_mst


def build_kernel(tree: str = "uniform") -> Kernel:
    """One step replaces the forest. It is always accepted and never reads the likelihood."""
    return metropolis_kernel(proposal(tree))


def as_top_level_api(
    loglikelihood_fn: LogLikelihood, graph: Graph, log_prior: ArrayLike, tree: str = "uniform"
) -> SamplingAlgorithm:
    """Tree resampling: ``"uniform"`` is an exact Gibbs draw, ``"mst"`` the paper's move."""
    return as_algorithm(build_kernel(tree), loglikelihood_fn, graph, log_prior)
