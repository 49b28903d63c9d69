"""A networkx graph as the arrays that spatial distributions need."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import jax
import networkx as nx
import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components, laplacian

from stcluster.data.ids import match_ids
from stcluster.precision import fresh


def edge_positions(graph: nx.Graph, regions: Iterable | None) -> np.ndarray:
    """Each edge once, as positions in ``regions`` or else in the graph's own node order."""
    if not isinstance(graph, nx.Graph):
        raise TypeError(f"graph must be a networkx graph from read_graph, not {type(graph)}.")
    nodes, order = list(graph), np.arange(len(graph))
    if regions is not None:
        ids = np.asarray(regions).tolist()
        match_ids(ids, nodes, wanted_name="regions", available_name="the graph")
        order = match_ids(nodes, ids, wanted_name="the graph", available_name="regions")
    position = dict(zip(nodes, order.tolist(), strict=True))
    pairs = [sorted((position[a], position[b])) for a, b in graph.edges() if a != b]
    return np.unique(np.array(pairs, dtype=np.int64).reshape(-1, 2), axis=0)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Spectrum:
    """The modes that a field on a graph may take, and their eigenvalues in S = D - W + R Rᵀ.

    ``ridge`` is R, which gives an eigenvalue of 1 to some patterns that D - W cannot see.
    ``groups`` numbers the sets of nodes that sum to zero, with -1 for a node in none.
    """

    edges: Any
    ridge: Any
    eigenvalues: Any
    eigenvectors: Any
    scaling: Any  # for each mode, the typical ICAR variance of its component's nodes
    groups: tuple[int, ...] = field(metadata={"static": True})

    @property
    def levels(self) -> np.ndarray:
        """The patterns that sum-to-zero rules out: a unit column for each group."""
        groups = np.array(self.groups)
        members = 1.0 * (groups[:, None] == np.unique(groups[groups >= 0]))
        return members / np.sqrt(members.sum(axis=0))

    def quadratic_form(self, value: jax.Array) -> jax.Array:
        """xᵀ S x along the last axis, at a cost that follows the number of edges."""
        differences = value[..., self.edges[:, 0]] - value[..., self.edges[:, 1]]
        total = (differences**2).sum(-1)
        return total + ((value @ self.ridge) ** 2).sum(-1) if self.ridge.shape[1] else total


def spectrum(graph: nx.Graph | Spectrum, regions: Iterable | None, kind: str) -> Spectrum:
    """The modes for one kind of field. The decomposition is done once for each graph.

    ``free``: all modes. ``zero_sum``: all but the overall level. ``intrinsic``: all but each
    component's level, though an island keeps its own. ``anchored``: all, with a ridge on levels.
    """
    if isinstance(graph, Spectrum):
        return graph
    return fresh(_spectrum(edge_positions(graph, regions).tobytes(), len(graph), kind))


@lru_cache(maxsize=8)
def _spectrum(edge_bytes: bytes, size: int, kind: str) -> Spectrum:
    edges = np.frombuffer(edge_bytes, np.int64).reshape(-1, 2)
    adjacency = coo_array((np.ones(len(edges)), edges.T), shape=(size, size)).tocsr()
    structure = laplacian(adjacency + adjacency.T).tocsr()
    count, component = connected_components(adjacency, directed=False)
    sizes = np.bincount(component)

    values, vectors, scaling = [], [], []
    for index in range(count):
        members = np.flatnonzero(component == index)
        own_values, own_vectors = np.linalg.eigh(structure[members][:, members].toarray())
        values.append(own_values[1:])
        vectors.append(np.zeros((size, len(members) - 1)))
        vectors[-1][members] = own_vectors[:, 1:]
        variances = own_vectors[:, 1:] ** 2 @ (1 / own_values[1:])
        scaling.append(np.exp(np.log(variances).mean()) if len(members) > 1 else 1.0)

    levels = (component[:, None] == np.arange(count)) / np.sqrt(sizes)
    groups = np.full(size, 0 if kind == "zero_sum" else -1)
    if kind == "intrinsic":
        levels, groups = levels[:, sizes == 1], np.where(sizes[component] > 1, component, -1)
    else:
        # Turn the levels so that the first is the overall one and the rest are contrasts.
        turn = np.linalg.qr(np.column_stack([np.sqrt(sizes), np.eye(count)]))[0]
        levels = (levels @ turn)[:, 1 if kind == "zero_sum" else 0 :]
    has_ridge = kind in ("intrinsic", "anchored")
    return Spectrum(
        edges,
        levels if has_ridge else levels[:, :0],
        np.concatenate([np.full(levels.shape[1], 1.0 * has_ridge), *values]),
        np.hstack([levels, *vectors]),
        np.concatenate([np.ones(levels.shape[1]), np.repeat(scaling, sizes - 1)]),
        tuple(groups.tolist()),
    )
