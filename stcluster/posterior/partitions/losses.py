"""Posterior expected losses of a partition, as sums of one cost for each of its clusters.

Up to a constant and a positive factor, both losses give a cluster S the cost

    f(|S|) - 2 * sum over sampled clusters B of P(B) f(|S and B|),

with f(m) = m^2 for Binder's loss and f(m) = m log m for the variation of information.
"""

from abc import ABC, abstractmethod
from functools import lru_cache

import numpy as np
from scipy.special import xlogy

from .draws import SampledClusters, row_entries
from .region_sets import RegionSet, indicator_of, positions_in, similar_set

_WORKING_ENTRIES = 2**24  # bounds temporary arrays and the cache of overlaps


class ExpectedLoss(ABC):
    """The costs of clusters under one posterior, each computed once."""

    def __init__(self, sampled: SampledClusters) -> None:
        self.sampled = sampled
        self.together = sampled.coclustering()
        self._known_costs: dict[RegionSet, float] = {0: 0.0}

    def cost(self, cluster: RegionSet, near: tuple[RegionSet, ...] = ()) -> float:
        """A cluster's cost; quicker if it resembles a cluster in ``near``."""
        if cluster not in self._known_costs:
            base = similar_set(cluster, near) or 0
            self._known_costs[cluster] = self.cost(base) + self._cost_change(base, cluster)
        return self._known_costs[cluster]

    def rank_draws(self) -> np.ndarray:
        """The distinct draws from best to worst, by a loss that needs only co-clustering."""
        members = self.sampled.members
        costs = []
        step = max(1, _WORKING_ENTRIES // members.shape[1])
        for start in range(0, members.shape[0], step):
            chunk = members[start : start + step]
            cluster, region = chunk.tocoo().coords
            size = np.diff(chunk.indptr)[cluster]
            mean_overlap = (chunk @ self.together)[cluster, region]
            costs.append(np.bincount(cluster, self._rough_region_cost(size, mean_overlap)))
        return np.argsort(self.sampled.partitions @ np.concatenate(costs), kind="stable")

    @abstractmethod
    def _cost_change(self, old: RegionSet, new: RegionSet) -> float:
        """The cost of ``new`` less that of ``old``, from the regions in which they differ."""

    @abstractmethod
    def _rough_region_cost(self, size: np.ndarray, mean_overlap: np.ndarray) -> np.ndarray:
        """A region's share of the cost, from its cluster's size and expected overlap."""


class Binder(ExpectedLoss):
    """The expected number of pairs of regions wrongly joined or wrongly parted."""

    def _cost_change(self, old: RegionSet, new: RegionSet) -> float:
        before, after = (indicator_of(cluster, len(self.together)) for cluster in (old, new))
        changed = np.flatnonzero(before != after)
        expected = (after - before)[changed] @ self.together[changed] @ (after + before)
        return float(new.bit_count() ** 2 - old.bit_count() ** 2 - 2 * expected)

    def _rough_region_cost(self, size: np.ndarray, mean_overlap: np.ndarray) -> np.ndarray:
        return size - 2 * mean_overlap


class VariationOfInformation(ExpectedLoss):
    """The expected variation of information, exact over the draws."""

    def __init__(self, sampled: SampledClusters) -> None:
        super().__init__(sampled)
        n_sampled, n_regions = sampled.members.shape
        by_region = sampled.members.T.tocsr()
        self._holding = [row_entries(by_region, region) for region in range(n_regions)]
        sizes = np.arange(n_regions + 1)
        self._m_log_m = xlogy(sizes, sizes)
        self._overlaps = lru_cache(max(4, _WORKING_ENTRIES // n_sampled))(self._count_overlaps)

    def _count_overlaps(self, regions: RegionSet) -> np.ndarray:
        """How many of these regions each sampled cluster holds."""
        holding = [np.empty(0, int), *(self._holding[region] for region in positions_in(regions))]
        return np.bincount(np.concatenate(holding), minlength=len(self.sampled.probability))

    def _cost_change(self, old: RegionSet, new: RegionSet) -> float:
        step: np.ndarray | int
        if (old ^ new).bit_count() == 1:
            touched = self._holding[(old ^ new).bit_length() - 1]
            step = 1 if new > old else -1
        else:
            steps = self._count_overlaps(new & ~old) - self._count_overlaps(old & ~new)
            touched = np.flatnonzero(steps != 0)
            step = steps[touched]
        f, overlaps = self._m_log_m, self._overlaps(old)[touched]
        expected = ((f[overlaps + step] - f[overlaps]) * self.sampled.probability[touched]).sum()
        return float(f[new.bit_count()] - f[old.bit_count()] - 2 * expected)

    def _rough_region_cost(self, size: np.ndarray, mean_overlap: np.ndarray) -> np.ndarray:
        # Jensen's bound: good enough to choose starting points, not to compare the finalists.
        return np.log(size) - 2 * np.log(mean_overlap)


LOSSES: dict[str, type[ExpectedLoss]] = {"binder": Binder, "vi": VariationOfInformation}
