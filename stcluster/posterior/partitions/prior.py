"""The spanning-tree prior of many partitions of a large map, by sparse determinants."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu
from scipy.special import gammaln, logsumexp

_REGIONS_AT_ONCE = 2**14  # small maps are factorised side by side, to share the overhead


def log_prior(
    parted: np.ndarray,
    edges: np.ndarray,
    n_regions: int,
    log_penalty: float,
    bounds: tuple[int, int],
) -> np.ndarray:
    """The log probability of each partition, given as a row that says which edges it parts.

    It is that of `SpanningTreePartition`, summed over the ways to name the clusters.
    """
    step = max(1, _REGIONS_AT_ONCE // n_regions)
    batches = np.split(parted, range(step, len(parted), step))
    counts, fitting = np.hstack([_fitting_forests(batch, edges, n_regions) for batch in batches])
    (pieces,), (every,) = _fitting_forests(np.zeros((1, len(edges)), bool), edges, n_regions)

    allowed = np.arange(max(bounds[0], pieces), bounds[1] + 1)
    of_count = log_penalty * counts - logsumexp(log_penalty * allowed)
    cuts, kept = counts - pieces, n_regions - counts
    ways_to_cut = gammaln(cuts + kept + 1) - gammaln(cuts + 1) - gammaln(kept + 1)
    return of_count - ways_to_cut + fitting - every


def _fitting_forests(parted: np.ndarray, edges: np.ndarray, n_regions: int) -> np.ndarray:
    """Each partition's number of clusters, and the log number of forests that can be cut to it.

    Such a forest is a tree in each cluster, and a forest of the map with its clusters contracted.
    """
    copy_of_region = np.repeat(np.arange(len(parted)), n_regions)
    copies = edges + n_regions * np.arange(len(parted))[:, None, None]
    cluster, inside = _log_pivots(copies[~parted], len(copy_of_region))
    copy_of_cluster = np.empty(cluster.max() + 1, int)
    copy_of_cluster[cluster] = copy_of_region
    _, between = _log_pivots(cluster[copies[parted]], len(copy_of_cluster))
    forests = np.bincount(copy_of_region, inside) + np.bincount(copy_of_cluster, between)
    return np.array([np.bincount(copy_of_cluster), forests])


def _log_pivots(edges: np.ndarray, n_nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """Each node's component, and terms whose sum over a component is its log number of trees."""
    arcs = np.vstack([edges, edges[:, ::-1]])
    adjacency = sparse.csc_array((np.ones(len(arcs)), tuple(arcs.T)), (n_nodes, n_nodes))
    _, component = connected_components(adjacency, directed=False)
    diagonal = adjacency.sum(axis=0)
    # Adding 1 at one node turns the Laplacian's zero determinant into Kirchhoff's minor.
    diagonal[np.unique(component, return_index=True)[1]] += 1
    laplacian = sparse.csc_array(sparse.diags_array(diagonal) - adjacency)
    # The matrix is positive definite, and too sparse to gain from dense panels.
    factors = splu(
        laplacian, "MMD_AT_PLUS_A", 0.0, relax=1, panel_size=1, options={"SymmetricMode": True}
    )
    return component, np.log(factors.U.diagonal())[factors.perm_c]
