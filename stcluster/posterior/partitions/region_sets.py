"""Sets of regions as the bits of an int, which are quick to combine and to hash."""

from collections.abc import Iterator
from typing import TypeAlias

import numpy as np

RegionSet: TypeAlias = int


def region_set(positions: np.ndarray) -> RegionSet:
    """The set of the regions at these distinct positions."""
    return sum(1 << position for position in positions.tolist())


def positions_in(regions: RegionSet) -> Iterator[int]:
    """The positions of a set's regions, in increasing order."""
    while regions:
        lowest = regions & -regions
        yield lowest.bit_length() - 1
        regions ^= lowest


def indicator_of(regions: RegionSet, n_regions: int) -> np.ndarray:
    """A vector with 1 at each of the set's regions and 0 elsewhere."""
    packed = np.frombuffer(regions.to_bytes(n_regions // 8 + 1, "little"), np.uint8)
    return np.unpackbits(packed, count=n_regions, bitorder="little").astype(float)


def similar_set(regions: RegionSet, candidates: tuple[RegionSet, ...]) -> RegionSet | None:
    """A candidate that differs from the set in fewer than half as many regions as the set has."""
    size = regions.bit_count()
    return next((other for other in candidates if 2 * (other ^ regions).bit_count() < size), None)


class Adjacency:
    """Which regions touch. With ``edges=None`` all do, so that any set is contiguous."""

    def __init__(self, n_regions: int, edges: np.ndarray | None) -> None:
        self.everywhere: RegionSet = (1 << n_regions) - 1
        self.neighbours = [self.everywhere if edges is None else 0] * n_regions
        for a, b in [] if edges is None else edges.tolist():
            self.neighbours[a] |= 1 << b
            self.neighbours[b] |= 1 << a
        self._known_pieces: dict[RegionSet, tuple[RegionSet, ...]] = {}

    def around(self, regions: RegionSet) -> RegionSet:
        """The regions that touch any of these."""
        touched = 0
        for region in positions_in(regions):
            touched |= self.neighbours[region]
            if touched == self.everywhere:
                break
        return touched

    def pieces(self, regions: RegionSet, near: tuple[RegionSet, ...] = ()) -> tuple[RegionSet, ...]:
        """The contiguous pieces of a set; quicker if it resembles a contiguous set in ``near``."""
        if regions not in self._known_pieces:
            seeds = regions
            if base := similar_set(regions, near):
                # A contiguous set can only come apart where it changed.
                change = base ^ regions
                seeds &= change | self.around(change)
                if not seeds & base:
                    seeds = regions
            self._known_pieces[regions] = tuple(self._flood(regions, seeds))
        return self._known_pieces[regions]

    def _flood(self, remaining: RegionSet, seeds: RegionSet) -> Iterator[RegionSet]:
        """Split a set of which every piece holds a seed, stopping once all seeds are reached."""
        while seeds:
            piece = frontier = seeds & -seeds
            while frontier and seeds & ~piece:
                frontier = self.around(frontier) & remaining & ~piece
                piece |= frontier
            seeds &= ~piece
            yield piece if seeds else remaining
            remaining &= ~piece
