"""Merge two neighbouring clusters, draw a fresh tree on their union, and cut it again."""

import jax
import jax.numpy as jnp
from jax import Array

from . import trees
from .choices import log_indicator, pick
from .partition import Kernel, Partition, init, merge, metropolis_kernel, split, top_level_api
from .trees import Graph

__all__ = ["as_top_level_api", "build_kernel", "init"]


def propose(key: Array, partition: Partition, graph: Graph, slots: int) -> tuple[Partition, Array]:
    """Symmetric: both directions pick one of the same cuts, trees on the union, and edges."""
    uniform_key, tree_key = jax.random.split(key)
    uniform = jax.random.uniform(uniform_key, (3,))
    node = pick(uniform[0], partition.cut)
    merged = merge(partition, node)
    union = merged.labels == merged.labels[node]
    # The union's top node keeps its parent, so the rest of the forest is untouched.
    free = union & merged.uncut
    inside = union[graph.source] & union[graph.target]
    arc = trees.wilson(tree_key, graph.source, graph.target, inside, free)
    redrawn = Partition(merged.labels, jnp.where(free, graph.target[arc], merged.parent))
    candidate = split(redrawn, pick(uniform[1], free), uniform[2], slots)
    return candidate, log_indicator(partition.cut.any())


def build_kernel() -> Kernel:
    """One step proposes one move. The number of clusters stays the same."""
    return metropolis_kernel(propose)


as_top_level_api = top_level_api(build_kernel(), "Merge-split moves.")
