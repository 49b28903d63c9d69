"""Rooted spanning forests of a graph, stored as parent pointers.

``parent[v]`` is the next node on the way from ``v`` to its root, and a root is its own parent.
Every function has fixed shapes, so it runs under ``jit`` and ``vmap``.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components


class Graph(NamedTuple):
    """An undirected graph as arrays. Build it with :func:`make_graph`.

    ``source`` and ``target`` list each edge in both directions, sorted by source.
    ``component`` numbers each node's connected component.
    """

    source: Array
    target: Array
    component: Array

    @property
    def edges(self) -> np.ndarray:
        """Each edge once. Not for traced arrays."""
        arcs = np.column_stack([self.source, self.target])
        return arcs[arcs[:, 0] < arcs[:, 1]]


def make_graph(edges: ArrayLike, num_nodes: int) -> Graph:
    """Turn an ``(edges, 2)`` array of node positions into a :class:`Graph`."""
    pairs = np.asarray(edges) if np.size(edges) else np.zeros((0, 2), int)
    if pairs.ndim != 2 or pairs.shape[1] != 2 or not np.issubdtype(pairs.dtype, np.integer):
        raise ValueError(
            f"edges must be integers of shape (edges, 2), not {pairs.dtype} of shape "
            f"{pairs.shape}. Replace each region id with its position."
        )
    if pairs.size and (pairs.min() < 0 or pairs.max() >= num_nodes):
        raise ValueError(
            f"edges name nodes {pairs.min()} to {pairs.max()}, but a graph of {num_nodes} nodes "
            f"has positions 0 to {num_nodes - 1}. Number the nodes from 0."
        )
    pairs = pairs[pairs[:, 0] != pairs[:, 1]]
    # XLA cannot index an empty array, and no move ever picks a self-loop.
    arcs = np.vstack([pairs, pairs[:, ::-1]]) if len(pairs) else np.zeros((1, 2), int)
    source, target = np.unique(arcs, axis=0).T
    adjacency = coo_array((np.ones(len(source)), (source, target)), shape=(num_nodes, num_nodes))
    component = connected_components(adjacency)[1]
    return Graph(*(jnp.asarray(a, jnp.int32) for a in (source, target, component)))


def node_range(like: Array) -> Array:
    return jnp.arange(like.shape[0], dtype=jnp.int32)


def follow(pointers: Array) -> Array:
    """Where each node arrives after following ``pointers`` at least ``n`` times."""
    doublings = max(pointers.shape[0] - 1, 1).bit_length()
    return jax.lax.fori_loop(0, doublings, lambda _, p: p[p], pointers)


def descendants(parent: Array, node: Array) -> Array:
    """Mask of ``node`` and everything below it."""
    return follow(jnp.where(node_range(parent) == node, node, parent)) == node


def cluster_tops(labels: Array, parent: Array) -> Array:
    """For each node, the node of its cluster that is nearest the root."""
    return follow(jnp.where(labels == labels[parent], parent, node_range(parent)))


def random_roots(key: Array, graph: Graph) -> Array:
    """Mask of one uniformly chosen node in each component."""
    nodes = node_range(graph.component)
    priority = jax.random.uniform(key, nodes.shape)
    return _least_in_group(priority, graph.component, len(nodes))[graph.component] == nodes


def wilson(key: Array, source: Array, target: Array, usable: Array, free: Array) -> Array:
    """Give each ``free`` node one usable arc, uniformly among the choices that close no cycle.

    This is Wilson's algorithm in its cycle-popping form: every node draws an arc, and nodes on a
    cycle draw again. Parallel arcs count separately. ``source`` must be sorted, and each free
    node must be able to reach one that is not free. Returns an arc index for each node.
    """
    nodes = node_range(free)
    degree = jnp.zeros_like(nodes).at[source].add(usable.astype(nodes.dtype))
    first = jnp.cumsum(degree) - degree
    (arcs,) = jnp.nonzero(usable, size=usable.shape[0])

    def pop(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        round_, chosen, on_cycle = carry
        uniform = jax.random.uniform(jax.random.fold_in(key, round_), nodes.shape)
        offset = jnp.minimum((uniform * degree).astype(first.dtype), degree - 1)
        chosen = jnp.where(on_cycle, arcs[first + offset], chosen)
        ends = follow(jnp.where(free, target[chosen], nodes))
        return round_ + 1, chosen, jnp.zeros_like(free).at[ends].set(True) & free

    start = (jnp.int32(0), jnp.zeros(nodes.shape, arcs.dtype), free)
    return jax.lax.while_loop(lambda carry: carry[2].any(), pop, start)[1]


def minimum_spanning_forest(graph: Graph, weights: Array, roots: Array) -> Array:
    """Parent pointers of the lightest forest, by Borůvka's algorithm.

    ``weights`` has an entry for each arc; only arcs with ``source < target`` are read.
    """
    source, target, component = graph
    nodes, num_arcs = node_range(component), source.shape[0]
    ends = jnp.concatenate([source, target])
    order = jnp.argsort(weights)
    rank = jnp.argsort(order)

    def crossing(tree: Array) -> Array:
        return (source < target) & (tree[source] != tree[target])

    def join(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        tree, used = carry
        offers = jnp.tile(jnp.where(crossing(tree), rank, num_arcs), 2)
        best = jnp.full(nodes.shape, num_arcs, rank.dtype).at[tree[ends]].min(offers)
        found, arc = best < num_arcs, order[jnp.minimum(best, num_arcs - 1)]
        other = jnp.where(found, tree[source[arc]] + tree[target[arc]] - nodes, nodes)
        # Two trees that chose the same edge point at each other: the lower one becomes the root.
        other = jnp.where((other[other] == nodes) & (nodes < other), nodes, other)
        return follow(other)[tree], used.at[arc].max(found)

    start = (nodes, jnp.zeros(num_arcs, bool))
    _, used = jax.lax.while_loop(lambda carry: crossing(carry[0]).any(), join, start)
    others, used = jnp.concatenate([target, source]), jnp.tile(used, 2)

    def orient(parent: Array) -> Array:
        reached = used & (parent[ends] < 0) & (parent[others] >= 0)
        return parent.at[ends].max(jnp.where(reached, others, -1))

    return jax.lax.while_loop(lambda p: (p < 0).any(), orient, jnp.where(roots, nodes, -1))


def first_members(labels: Array) -> Array:
    """For each node, the lowest-numbered node with the same label (labels below ``n``)."""
    nodes = node_range(labels)
    return jnp.full_like(nodes, len(nodes)).at[labels].min(nodes)[labels]


def _least_in_group(values: Array, group: Array, size: int) -> Array:
    least = jax.ops.segment_min(values, group, size)
    candidates = jnp.where(values == least[group], node_range(values), size)
    return jax.ops.segment_min(candidates, group, size)
