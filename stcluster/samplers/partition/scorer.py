"""Scores of whole partitions by the Laplace marginals, and the surrogate around any of them."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from .ledger import Ledger, log_tree_count, open_ledger

FORBIDDEN = 1e9  # nats

Cluster = tuple[int, ...]


def clusters_of(labels: np.ndarray) -> list[Cluster]:
    """Each cluster's members, in the order of the labels."""
    order = np.argsort(labels, kind="stable")
    parts = np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)
    return [tuple(part.tolist()) for part in parts]


def codes_of(labels: np.ndarray) -> np.ndarray:
    return np.unique(labels, return_inverse=True)[1]


class PartitionScorer:
    """``fit`` gives a mask's record, which starts with its score. ``surrogate_of`` takes the record
    of each region's cluster, and that of the region alone.
    """

    def __init__(
        self,
        fit: Callable[[np.ndarray], np.ndarray],
        surrogate_of: Callable[[np.ndarray, np.ndarray], Any],
        edges: np.ndarray,
        log_prior: np.ndarray,
    ) -> None:
        self.size = size = len(log_prior) - 1
        self.edges, self.log_prior, self.surrogate_of = edges, log_prior, surrogate_of
        self.adjacency = adjacency = self._linking(np.vstack([edges, edges[:, ::-1]])).tocsr()

        @lru_cache(8 * size)
        def known(cluster: Cluster) -> tuple[float, np.ndarray]:
            members = np.isin(np.arange(size), cluster)
            record, degree = fit(members), np.diff(adjacency.indptr)[members].sum()
            inner = members[edges].all(axis=1).sum()
            return record[0] + log_tree_count(len(cluster), inner, int(degree)), record

        self._known = known
        self._alone = np.array([known((region,))[1] for region in range(size)])

    def score(self, labels: np.ndarray) -> float:
        values = [self._known(cluster)[0] for cluster in clusters_of(labels)]
        return sum(values) + self.log_prior[len(values)]

    def ledger(self, labels: np.ndarray) -> Ledger:
        values, records = map(np.array, zip(*map(self._known, clusters_of(labels)), strict=True))
        surrogate = self.surrogate_of(records[codes_of(labels)], self._alone)
        ledger = open_ledger(surrogate, self.adjacency, self.log_prior, labels)
        # The surrogate's grids leave out a constant for each cluster.
        errors = values - ledger.kept_value[: len(values)]
        missing = np.median(errors[np.isfinite(errors)]) if np.isfinite(errors).any() else 0.0
        # A graft may leave the bounds on the number of clusters, and must be pulled back.
        counts, allowed = np.arange(self.size + 1), np.flatnonzero(np.isfinite(self.log_prior))
        nearest = counts.clip(allowed[0], allowed[-1])
        bounded = self.log_prior[nearest].clip(-FORBIDDEN) - FORBIDDEN * abs(counts - nearest)
        return ledger._replace(log_prior=bounded + missing * counts)

    def pieces(self, labels: np.ndarray) -> np.ndarray:
        """A label for each connected piece of each cluster."""
        ends = labels[self.edges]
        inside = self._linking(self.edges[ends[:, 0] == ends[:, 1]])
        return connected_components(inside, directed=False)[1]

    def _linking(self, arcs: np.ndarray) -> coo_array:
        return coo_array((np.ones(len(arcs)), arcs.T), shape=(self.size, self.size))
