"""Sets of regions as the bits of an int, which are quick to combine and to hash."""

from collections import deque
from collections.abc import Iterator
from typing import TypeAlias

import numpy as np

RegionSet: TypeAlias = int


def region_set(positions: np.ndarray) -> RegionSet:
    """The set of the regions at these distinct positions."""
    return int.from_bytes(np.packbits(np.bincount(positions), bitorder="little"), "little")


def positions_in(regions: RegionSet) -> list[int]:
    """The positions of a set's regions, in increasing order."""
    positions = []
    while regions:
        positions.append(highest := regions.bit_length() - 1)
        regions ^= 1 << highest
    return positions[::-1]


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
        while regions and touched != self.everywhere:
            highest = regions.bit_length() - 1
            touched |= self.neighbours[highest]
            regions ^= 1 << highest
        return touched

    def pieces(self, regions: RegionSet, near: tuple[RegionSet, ...] = ()) -> tuple[RegionSet, ...]:
        """The contiguous pieces of a set; quicker if it resembles a contiguous set in ``near``."""
        if regions.bit_count() == 1:  # powers of two share 61 hashes, so they would clog the cache
            return (regions,)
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
        """Split a set of which every piece holds a seed, without walking its last piece.

        Floods from the seeds take turns, so a small piece ends before a large one has cost much.
        """
        floods: deque[tuple[RegionSet, RegionSet]] = deque()  # what each has reached, and its front
        while seeds:
            patch = front = 1 << seeds.bit_length() - 1
            while front and patch != seeds:
                front = self.around(front) & seeds & ~patch
                patch |= front
            floods.append((patch, patch))
            seeds ^= patch
        while len(floods) > 1:
            reached, front = floods.popleft()
            front = self.around(front) & remaining & ~reached
            if not front:
                yield reached
                remaining ^= reached
                continue
            for met in [flood for flood in floods if flood[0] & front]:
                floods.remove(met)
                reached, front = reached | met[0], front & ~met[0] | met[1]
            floods.append((reached | front, front))
        if remaining:
            yield remaining
