"""Partitions to start from, as far apart as the prior allows."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree

from stcluster.distributions import SpanningTreePartition


def scattered_labels(
    prior: SpanningTreePartition, chain: int, count: int, rng: np.random.Generator
) -> np.ndarray:
    """``count`` rows of labels, each a cluster's first member, from random cuts of random forests.

    In chain 0 the first row has the fewest clusters that are allowed, and in chain 1 the most.
    """
    edges, size = prior.graph.edges, len(prior.graph.component)
    fewest, most = np.flatnonzero(np.isfinite(np.asarray(prior.log_count_probs)))[[0, -1]]
    shares = rng.permutation(count) + rng.random(count)
    shares[0] = count * chain if chain < 2 else shares[0]
    rows = []
    for clusters in np.round(fewest * (most / fewest) ** (shares / count)).astype(int):
        weighted = coo_array((1 + rng.random(len(edges)), edges.T), (size, size))
        forest = minimum_spanning_tree(weighted).tocoo()
        kept = rng.permutation(forest.nnz)[: size - clusters]
        cut = coo_array((forest.data[kept], (forest.row[kept], forest.col[kept])), (size, size))
        pieces = connected_components(cut, directed=False)[1]
        rows.append(np.unique(pieces, return_index=True)[1][pieces])
    return np.array(rows, np.int32)
