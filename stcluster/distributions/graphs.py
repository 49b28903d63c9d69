"""A networkx graph as the arrays that spatial distributions need."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import lru_cache

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
from jaxtyping import Float, Int
from scipy.linalg import eigvals_banded
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import connected_components, laplacian, reverse_cuthill_mckee

from stcluster.util.arrays import Numbers
from stcluster.util.ids import match_ids
from stcluster.util.precision import fresh

MOST_DENSE_NODES = 500


def edge_positions(graph: nx.Graph, regions: Iterable | None) -> np.ndarray:
    """Each edge once, as positions in ``regions`` or else in the graph's own node order."""
    if not isinstance(graph, nx.Graph):
        raise TypeError(f"graph must be a networkx graph from read_graph, not {type(graph)}.")
    nodes, order = list(graph), np.arange(len(graph))
    if regions is not None:
        ids = np.asarray(regions).tolist()
        match_ids(ids, nodes, "regions", "the graph")
        order = match_ids(nodes, ids, "the graph", "regions")
    position = dict(zip(nodes, order.tolist(), strict=True))
    pairs = [sorted((position[a], position[b])) for a, b in graph.edges() if a != b]
    return np.unique(np.array(pairs, dtype=np.int64).reshape(-1, 2), axis=0)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Spectrum:
    """The modes that a field on a graph may take, and their eigenvalues in S = D - W + R Rᵀ.

    ``ridge`` is R, which gives an eigenvalue of 1 to some patterns that D - W cannot see.
    ``groups`` numbers the sets of nodes that sum to zero, with -1 for a node in none.
    A spectrum that is kept sparse has no ``eigenvectors`` and no ``scaling``.
    """

    edges: Int[Numbers, "edge 2"]
    ridge: Float[Numbers, "node level"]
    eigenvalues: Float[Numbers, " mode"]
    eigenvectors: Float[Numbers, "node mode"]
    scaling: Float[Numbers, " mode"]  # the typical ICAR variance in the mode's component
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

    def spread_over_nodes(self, by_edge: jax.Array, by_ridge: jax.Array) -> jax.Array:
        """B times these, where S = B Bᵀ."""
        total = jnp.asarray(self.ridge) @ by_ridge
        return total.at[self.edges[:, 0]].add(by_edge).at[self.edges[:, 1]].add(-by_edge)

    def times(self, value: jax.Array) -> jax.Array:
        """S x."""
        differences = value[self.edges[:, 0]] - value[self.edges[:, 1]]
        return self.spread_over_nodes(differences, value @ self.ridge)


def laplacian_of(edges: np.ndarray, size: int) -> csr_array:
    adjacency = coo_array((np.ones(len(edges)), edges.T.astype(np.int32)), shape=(size, size))
    return csr_array(laplacian(adjacency + adjacency.T))


def spectrum(
    graph: nx.Graph | Spectrum, regions: Iterable | None, kind: str, may_be_sparse: bool = False
) -> Spectrum:
    """The modes for one kind of field. The decomposition is done once for each graph.

    ``free``: all modes. ``zero_sum``: all but the overall level. ``intrinsic``: all but each
    component's level, though an island keeps its own. ``anchored``: all, with a ridge on levels.
    """
    if isinstance(graph, Spectrum):
        return graph
    is_dense = not may_be_sparse or len(graph) <= MOST_DENSE_NODES
    return fresh(_spectrum(edge_positions(graph, regions).tobytes(), len(graph), kind, is_dense))


@lru_cache(maxsize=8)
def _spectrum(edge_bytes: bytes, size: int, kind: str, is_dense: bool) -> Spectrum:
    edges = np.frombuffer(edge_bytes, np.int64).reshape(-1, 2)
    structure = laplacian_of(edges, size)
    count, component = connected_components(structure, directed=False)
    sizes = np.bincount(component)

    values, vectors, scaling = [], [], []
    for index in range(count):
        members = np.flatnonzero(component == index)
        if not is_dense:
            values.append(_eigenvalues(structure[members][:, members])[1:])
            continue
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
        levels if has_ridge else np.zeros((size, 0)),
        np.concatenate([np.full(levels.shape[1], 1.0 * has_ridge), *values]),
        np.hstack([levels, *vectors]) if is_dense else None,
        np.r_[np.ones(levels.shape[1]), np.repeat(scaling, sizes - 1)] if is_dense else None,
        tuple(groups.tolist()),
    )


def _eigenvalues(matrix: csr_array) -> np.ndarray:
    """Reordered, a map's matrix is a narrow band."""
    order = reverse_cuthill_mckee(matrix, symmetric_mode=True)
    matrix = matrix[order][:, order].tocoo()
    lags, below = matrix.row - matrix.col, matrix.row >= matrix.col
    if lags.max(initial=0) > len(order) / 16:  # so wide that dense algebra is faster
        return np.linalg.eigvalsh(matrix.toarray())
    band = np.zeros((lags.max(initial=0) + 1, len(order)))
    band[lags[below], matrix.col[below]] = matrix.data[below]
    return eigvals_banded(band, lower=True)
