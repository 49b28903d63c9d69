"""Greedy search for the partition of least expected loss."""

import operator
from collections.abc import Iterator
from functools import cache
from itertools import chain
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


class _Clusters:
    """A partition that finds the clusters at some regions without looking at all the others."""

    def __init__(self, clusters: set[RegionSet]) -> None:
        self.sets: set[RegionSet] = set()
        self._holding: dict[int, RegionSet] = {}
        self.replace((), tuple(clusters))

    def meeting(self, regions: RegionSet) -> tuple[RegionSet, ...]:
        met = []
        while regions:
            met.append(cluster := self._holding[regions.bit_length() - 1])
            regions ^= regions & cluster
        return tuple(sorted(met))

    def replace(self, removed: tuple[RegionSet, ...], added: tuple[RegionSet, ...]) -> None:
        self.sets.difference_update(removed)
        self.sets.update(added)
        for cluster in added:
            self._holding.update(dict.fromkeys(positions_in(cluster), cluster))


class PartitionSearch:
    """Descends from the best draws, keeping clusters contiguous and their count within bounds."""

    def __init__(self, loss: ExpectedLoss, adjacency: Adjacency, bounds: tuple[int, int]) -> None:
        self.loss = loss
        self.adjacency = adjacency
        self.allowed_counts = range(bounds[0], bounds[1] + 1)
        self.templates = self._likeliest_clusters()
        # A sweep changes few clusters, so most moves of the next one are already known.
        self._moves_within = cache(self._find_moves_within)
        self._moves_between = cache(self._find_moves_between)
        self._moves_making = cache(self._find_moves_making)
        self._border = cache(lambda cluster: adjacency.around(cluster) & ~cluster)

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
        by_region = sampled.by_region
        chosen: set[int] = set()
        for region in range(by_region.shape[0]):
            holding = row_entries(by_region, region)
            order = np.argsort(-sampled.probability[holding], kind="stable")
            chosen.update(holding[order[:_TEMPLATES_PER_REGION]].tolist())
        return [self._sampled_cluster(index) for index in sorted(chosen)]

    def _starts(self) -> list[set[RegionSet]]:
        partitions = self.loss.sampled.partitions
        shortlist = (
            {self._sampled_cluster(index) for index in row_entries(partitions, draw)}
            for draw in self.loss.rank_draws()[:_SHORTLISTED_DRAWS]
        )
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
        clusters = _Clusters(start)
        while frozenset(clusters.sets) not in visited:
            visited.add(frozenset(clusters.sets))
            moves = sorted(self._moves(clusters))
            if self._take_gains(clusters, moves):
                continue
            # Setting one region apart is the most numerous move and seldom gains, so it waits.
            moves = sorted(chain(moves, *map(self._moves_within, clusters.sets)))
            if not self._take_gains(clusters, moves):
                self._take_pair(clusters, moves)
        return clusters.sets

    def _take_gains(self, clusters: _Clusters, moves: list[_Move]) -> bool:
        """Apply the gainful moves, best first, each as it fits the clusters left by the last."""
        gained = False
        for move in moves:
            if move.change > -_TOLERANCE:
                break
            is_current = clusters.sets.issuperset(move.removed)
            gained |= self._take(clusters, move if is_current else self._renewed(move, clusters))
        return gained

    def _take(self, clusters: _Clusters, move: _Move) -> bool:
        allowed = len(clusters.sets) + move.extra_clusters in self.allowed_counts
        if not allowed or move.change > -_TOLERANCE:
            return False
        clusters.replace(move.removed, move.added)
        return True

    def _renewed(self, move: _Move, clusters: _Clusters) -> _Move:
        """The like of a move whose clusters have since changed, which saves a whole sweep."""
        chosen = move.added[0]
        if base := similar_set(chosen, move.removed):
            successor = max(
                clusters.meeting(base), key=lambda cluster: (cluster & base).bit_count()
            )
            chosen = (successor | chosen & ~base) & ~(base & ~chosen)
        touched = clusters.meeting(chosen)
        return self._move(touched, [chosen, *(cluster & ~chosen for cluster in touched)])

    def _take_pair(self, clusters: _Clusters, moves: list[_Move]) -> None:
        """Pay for a gain that the bounds forbid with another move, say a split with a merge."""
        for blocked in moves[:_BLOCKED_MOVES_PAIRED]:
            for other in moves:
                both = _Move(*map(operator.add, blocked, other))
                if both.change > -_TOLERANCE:
                    break
                disjoint = set(blocked.removed).isdisjoint(other.removed)
                if disjoint and self._take(clusters, both):
                    return

    def _moves(self, clusters: _Clusters) -> Iterator[_Move]:
        for cluster in clusters.sets:
            for other in clusters.meeting(self._border(cluster)):
                yield from self._moves_between(cluster, other)
        for template in self.templates:
            yield from self._moves_making(template, clusters.meeting(template))

    def _find_moves_within(self, cluster: RegionSet) -> list[_Move]:
        alone = (1 << region for region in positions_in(cluster))
        return [self._move((cluster,), [region, cluster ^ region]) for region in alone]

    def _find_moves_between(self, cluster: RegionSet, other: RegionSet) -> list[_Move]:
        """The cluster takes one region of the other, or all."""
        taken = [1 << region for region in positions_in(other & self._border(cluster))]
        taken += [other] * (other < cluster)
        return [self._move((other, cluster), [cluster | part, other ^ part]) for part in taken]

    def _find_moves_making(
        self, template: RegionSet, touched: tuple[RegionSet, ...]
    ) -> list[_Move]:
        """Make a cluster of the template, or split a cluster along it."""
        leftovers = [cluster & ~template for cluster in touched]
        moves = [self._move(touched, [template, *leftovers])]
        if len(touched) > 1 and all(leftovers):
            moves.append(self._move(touched, [template, sum(leftovers)]))
        splits = zip(touched, leftovers, strict=True)
        return moves + [self._move((whole,), [whole ^ rest, rest]) for whole, rest in splits]

    def _move(self, removed: tuple[RegionSet, ...], parts: list[RegionSet]) -> _Move:
        added = tuple(
            piece for part in parts for piece in self.adjacency.pieces(part, near=removed)
        )
        before = sum(self.loss.cost(cluster) for cluster in removed)
        after = sum(self.loss.cost(cluster, near=removed) for cluster in added)
        return _Move(after - before, removed, added)
