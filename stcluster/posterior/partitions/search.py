"""Greedy search for the partition of least expected loss."""

import operator
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .draws import row_entries
from .losses import ExpectedLoss
from .region_sets import Adjacency, RegionSet, positions_in, region_set, similar_set

_SHORTLISTED_DRAWS = 20
_STARTS = 5
_TEMPLATES_PER_REGION = 3
_BLOCKED_MOVES_PAIRED = 20
_TOLERANCE = 1e-9  # gains below this are rounding error


class _Move(NamedTuple):
    change: float  # in the loss
    removed: tuple[RegionSet, ...]
    added: tuple[RegionSet, ...]

    @property
    def extra_clusters(self) -> int:
        return len(self.added) - len(self.removed)


class PartitionSearch:
    """Descends from the best draws, keeping clusters contiguous and their count within bounds."""

    def __init__(self, loss: ExpectedLoss, adjacency: Adjacency, bounds: tuple[int, int]) -> None:
        self.loss = loss
        self.adjacency = adjacency
        self.allowed_counts = range(bounds[0], bounds[1] + 1)
        self.templates = self._likeliest_clusters()

    def run(self) -> set[RegionSet]:
        """The clusters of the best partition found."""
        visited: set[frozenset[RegionSet]] = set()
        return min((self._descend(start, visited) for start in self._starts()), key=self._total)

    def _total(self, clusters: set[RegionSet]) -> float:
        return sum(self.loss.cost(cluster) for cluster in sorted(clusters))

    def _sampled_cluster(self, index: int) -> RegionSet:
        return region_set(row_entries(self.loss.sampled.members, index))

    def _likeliest_clusters(self) -> list[RegionSet]:
        """The sampled clusters that each region is most often in: where splits are worth trying."""
        sampled = self.loss.sampled
        by_region = sampled.members.T.tocsr()
        chosen: set[int] = set()
        for region in range(by_region.shape[0]):
            holding = row_entries(by_region, region)
            order = np.argsort(-sampled.probability[holding], kind="stable")
            chosen.update(holding[order[:_TEMPLATES_PER_REGION]].tolist())
        return [self._sampled_cluster(index) for index in sorted(chosen)]

    def _starts(self) -> list[set[RegionSet]]:
        partitions = self.loss.sampled.partitions
        shortlist = [
            {self._sampled_cluster(index) for index in row_entries(partitions, draw)}
            for draw in self.loss.rank_draws()[:_SHORTLISTED_DRAWS]
        ]
        starts = sorted(filter(self._is_allowed, shortlist), key=self._total)[:_STARTS]
        if not starts:
            raise ValueError(
                "The fit's draws are not contiguous on its edges, or their number of clusters is "
                "outside its bounds. If regions were selected or reordered, pass the whole fit "
                "and select from the result instead."
            )
        # Under a diffuse posterior the optimum can be far coarser than any draw.
        coarsest = set(self.adjacency.pieces(self.adjacency.everywhere))
        if self._is_allowed(coarsest) and self._total(coarsest) < self._total(starts[-1]):
            starts.append(coarsest)
        return starts

    def _is_allowed(self, clusters: set[RegionSet]) -> bool:
        return len(clusters) in self.allowed_counts and all(
            len(self.adjacency.pieces(cluster)) == 1 for cluster in clusters
        )

    def _descend(self, start: set[RegionSet], visited: set[frozenset[RegionSet]]) -> set[RegionSet]:
        """Improve a partition until no move gains, or it joins the path of an earlier descent."""
        clusters = set(start)
        while frozenset(clusters) not in visited:
            visited.add(frozenset(clusters))
            moves = sorted(self._moves(sorted(clusters)))
            if not self._take_gains(clusters, moves):
                self._take_pair(clusters, moves)
        return clusters

    def _take_gains(self, clusters: set[RegionSet], moves: list[_Move]) -> bool:
        """Apply the gainful moves, best first, each as it fits the clusters left by the last."""
        gained = False
        for move in moves:
            if move.change > -_TOLERANCE:
                break
            is_current = clusters.issuperset(move.removed)
            gained |= self._take(clusters, move if is_current else self._renewed(move, clusters))
        return gained

    def _take(self, clusters: set[RegionSet], move: _Move) -> bool:
        allowed = len(clusters) + move.extra_clusters in self.allowed_counts
        if not allowed or move.change > -_TOLERANCE:
            return False
        clusters.difference_update(move.removed)
        clusters.update(move.added)
        return True

    def _renewed(self, move: _Move, clusters: set[RegionSet]) -> _Move:
        """The like of a move whose clusters have since changed, which saves a whole sweep."""
        chosen = move.added[0]
        if base := similar_set(chosen, move.removed):
            successor = max(sorted(clusters), key=lambda cluster: (cluster & base).bit_count())
            chosen = (successor | chosen & ~base) & ~(base & ~chosen)
        touched = tuple(cluster for cluster in sorted(clusters) if cluster & chosen)
        return self._move(touched, [chosen, *(cluster & ~chosen for cluster in touched)])

    def _take_pair(self, clusters: set[RegionSet], moves: list[_Move]) -> None:
        """Pay for a gain that the bounds forbid with another move, say a split with a merge."""
        for blocked in moves[:_BLOCKED_MOVES_PAIRED]:
            for other in moves:
                both = _Move(*map(operator.add, blocked, other))
                if both.change > -_TOLERANCE:
                    break
                disjoint = set(blocked.removed).isdisjoint(other.removed)
                if disjoint and self._take(clusters, both):
                    return

    def _moves(self, clusters: list[RegionSet]) -> Iterator[_Move]:
        for removed, chosen in set(self._proposals(clusters)):
            leftovers = [cluster & ~chosen for cluster in removed]
            yield self._move(removed, [chosen, *leftovers])
            if len(removed) > 1 and all(leftovers):
                yield self._move(removed, [chosen, sum(leftovers)])

    def _move(self, removed: tuple[RegionSet, ...], parts: list[RegionSet]) -> _Move:
        added = tuple(
            piece for part in parts for piece in self.adjacency.pieces(part, near=removed)
        )
        before = sum(self.loss.cost(cluster) for cluster in removed)
        after = sum(self.loss.cost(cluster, near=removed) for cluster in added)
        return _Move(after - before, removed, added)

    def _proposals(
        self, clusters: list[RegionSet]
    ) -> Iterator[tuple[tuple[RegionSet, ...], RegionSet]]:
        """Pairs of the clusters to break up and the set of their regions to make a cluster of."""
        for cluster in clusters:
            for region in positions_in(cluster):
                yield (cluster,), 1 << region
            border = self.adjacency.around(cluster) & ~cluster
            for other in clusters:
                if other & border and other < cluster:
                    yield (other, cluster), cluster | other
                for region in positions_in(other & border):
                    yield (other, cluster), cluster | 1 << region
        for template in self.templates:
            touched = tuple(cluster for cluster in clusters if cluster & template)
            yield touched, template
            for cluster in touched:
                yield (cluster,), cluster & template
