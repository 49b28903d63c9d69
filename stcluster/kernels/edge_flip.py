"""Edge-flip Gibbs: draw whether each edge of the forest is cut, given all the others."""

import jax
from jax import Array

from . import trees
from .choices import log_indicator, pick, select
from .partition import Kernel, Partition, init, merge, repeated_kernel, split, top_level_api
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

    def at_node(node: Array, key: Array, partition: Partition, graph: Graph, slots: int) -> tuple:
        return flip(partition, node, jax.random.uniform(key), slots), True

    fold_in = jax.vmap(jax.random.fold_in, (None, 0))
    return repeated_kernel(at_node, lambda key, labels: fold_in(key, trees.node_range(labels)))


as_top_level_api = top_level_api(build_kernel(), "Edge-flip Gibbs on the current forest.")
