"""Boundary move: a node at a cluster's edge, with what hangs below it, joins the next cluster."""

import jax
import jax.numpy as jnp
from jax import Array

from . import trees
from .choices import pick
from .partition import Kernel, Partition, init, metropolis_kernel, top_level_api
from .trees import Graph

__all__ = ["as_top_level_api", "build_kernel", "init"]


def propose(key: Array, partition: Partition, graph: Graph, slots: int) -> tuple[Partition, Array]:
    """Pick an arc between clusters and make its target the parent of its source."""
    labels, parent = partition
    crossing = labels[graph.source] != labels[graph.target]
    arc = pick(jax.random.uniform(key), crossing)
    node, host = graph.source[arc], graph.target[arc]
    below = trees.descendants(parent, node)
    moved = jnp.where(below & (labels == labels[node]), labels[host], labels)
    possible = crossing.any() & partition.uncut[node] & ~below[host]
    log_hastings = regraft_log_hastings(crossing, moved[graph.source] != moved[graph.target])
    candidate = Partition(moved, parent.at[node].set(host))
    return candidate, jnp.where(possible, log_hastings, -jnp.inf)


def regraft_log_hastings(crossing: Array, crossing_after: Array) -> Array:
    """The reverse picks the arc back to the old parent from the new boundary."""
    return jnp.log(crossing.sum() / crossing_after.sum())


def build_kernel() -> Kernel:
    """One step proposes one move. The number of clusters stays the same."""
    return metropolis_kernel(propose)


as_top_level_api = top_level_api(build_kernel(), "Boundary moves.")
