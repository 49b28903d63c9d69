"""Posterior expected losses of a partition, as sums of one cost for each of its clusters.

Up to a constant and a positive factor, both losses give a cluster S the cost

    f(|S|) - 2 * sum over sampled clusters B of P(B) f(|S and B|),

with f(m) = m (m - 1) / 2 for Binder's loss and f(m) = m log m for the variation of information.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import xlogy

from stcluster.posterior.entries import evenly_spaced

from .draws import SampledClusters, row_entries
from .region_sets import RegionSet, positions_in, similar_set

_WORKING_ENTRIES = 2**23  # bounds temporary arrays and the cache of overlaps
_RANKING_OPERATIONS = 2**25
_FEWEST_RANKING_DRAWS = 20


def _pairs(n_regions: int) -> np.ndarray:
    sizes = np.arange(n_regions + 1.0)
    return sizes * (sizes - 1) / 2


def _bits(n_regions: int) -> np.ndarray:
    sizes = np.arange(n_regions + 1.0)
    return xlogy(sizes, sizes) / np.log(2)


# Tables of f(0), ..., f(regions).
LOSSES: dict[str, Callable[[int], np.ndarray]] = {"binder": _pairs, "vi": _bits}


class _Overlaps(NamedTuple):
    """The sampled clusters that meet a set, in order, and how many of its regions each holds."""

    clusters: np.ndarray
    counts: np.ndarray

    def at(self, clusters: np.ndarray) -> np.ndarray:
        found = self.clusters.searchsorted(clusters)
        is_met = self.clusters.take(found, mode="clip") == clusters
        return self.counts.take(found, mode="clip") * is_met


class ExpectedLoss:
    """The costs of clusters under one posterior, each from only the sampled clusters it meets."""

    def __init__(self, sampled: SampledClusters, loss: str) -> None:
        self.sampled = sampled
        self._f = LOSSES[loss](sampled.members.shape[1])
        self._known_costs: dict[RegionSet, float] = {}
        self._bases: dict[RegionSet, RegionSet] = {}
        self._known_overlaps: dict[RegionSet, _Overlaps] = {}
        self._cached_entries = 0

    def cost(self, cluster: RegionSet, near: tuple[RegionSet, ...] = ()) -> float:
        """A cluster's cost; quicker if it resembles a cluster in ``near``."""
        f, size = self._f, cluster.bit_count()
        if size < 2:
            return 0.0
        if (cost := self._known_costs.get(cluster)) is not None:
            return cost
        if base := similar_set(cluster, near):
            self._bases[cluster] = base
            touched, steps = self._steps(base, cluster)
            before = self._overlaps(base).at(touched)
            gain = self._mean(touched, f[before + steps] - f[before])
            cost = self.cost(base) + f[size] - f[base.bit_count()] - 2 * gain
        else:
            touched, counts = self._overlaps(cluster)
            cost = f[size] - 2 * self._mean(touched, f[counts])
        self._known_costs[cluster] = cost = float(cost)
        return cost

    def rank_draws(self) -> np.ndarray:
        """The distinct draws from best to worst, judged by fewer draws where all would be slow."""
        members, drawn = self.sampled.members, self.sampled.drawn
        affordable = max(_FEWEST_RANKING_DRAWS, _RANKING_OPERATIONS // members.nnz)
        if self.sampled.partitions.shape[0] > affordable:
            drawn = drawn[evenly_spaced(len(drawn), affordable)]
        repeats = np.bincount(drawn, minlength=self.sampled.partitions.shape[0])
        probability = repeats @ self.sampled.partitions / len(drawn)
        judges = np.flatnonzero(probability)
        judges_by_region = members[judges].T.tocsr()

        costs = self._f[np.diff(members.indptr)]
        n_chunks = 1 + members.nnz * np.count_nonzero(repeats) // (8 * _WORKING_ENTRIES)
        for chunk in np.array_split(np.arange(len(costs)), min(n_chunks, len(costs))):
            overlaps = members[chunk] @ judges_by_region
            overlaps.data = self._f[overlaps.data]
            costs[chunk] -= 2 * (overlaps @ probability[judges])
        return np.argsort(self.sampled.partitions @ costs, kind="stable")

    def _mean(self, clusters: np.ndarray, values: np.ndarray) -> float:
        # Not a dot product, for which BLAS would wake its threads.
        return (self.sampled.probability[clusters] * values).sum()

    def _overlaps(self, regions: RegionSet) -> _Overlaps:
        if (found := self._known_overlaps.get(regions)) is not None:
            return found
        base = self._bases.get(regions, 0)
        if base in self._known_overlaps:
            found = _added(self._known_overlaps[base], self._steps(base, regions))
        else:
            found = self._count(regions)
        if self._cached_entries > _WORKING_ENTRIES:
            self._known_overlaps, self._cached_entries = {}, 0
        self._known_overlaps[regions] = found
        self._cached_entries += len(found.clusters)
        return found

    def _steps(self, old: RegionSet, new: RegionSet) -> _Overlaps:
        """The overlaps of ``new`` less those of ``old``, from the regions in which they differ."""
        changed = old ^ new
        gained, lost = changed & new, changed & old
        if not lost:
            return self._count(gained)
        clusters, counts = self._count(lost)
        steps = _Overlaps(clusters, -counts)
        return _added(steps, self._count(gained)) if gained else steps

    def _count(self, regions: RegionSet) -> _Overlaps:
        holding = [row_entries(self.sampled.by_region, region) for region in positions_in(regions)]
        if len(holding) == 1:
            return _Overlaps(holding[0], np.ones(len(holding[0]), int))
        entries = np.concatenate(holding)
        if 8 * len(entries) < len(self.sampled.probability):  # too few to pay for a full table
            return _Overlaps(*np.unique(entries, return_counts=True))
        counts = np.bincount(entries)
        met = np.flatnonzero(counts > 0)
        return _Overlaps(met.astype(entries.dtype), counts[met])


def _added(a: _Overlaps, b: _Overlaps) -> _Overlaps:
    clusters = np.sort(np.concatenate([a.clusters, b.clusters]))
    clusters = clusters[np.append(True, clusters[1:] != clusters[:-1])]
    counts = a.at(clusters) + b.at(clusters)
    return _Overlaps(clusters[counts != 0], counts[counts != 0])
