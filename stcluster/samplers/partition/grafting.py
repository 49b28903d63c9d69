"""Improve a partition with parts of a rival, annealing only the surroundings of each.

An annealing of the whole map gets some areas right and others wrong. Taking the rival's areas one
by one, each on its merits, keeps the right ones alone.
"""

from collections.abc import Iterator

import numpy as np

from .annealing import new_walker, walk
from .ledger import Ledger, set_labels
from .scorer import PartitionScorer, clusters_of

MOVES_PER_REGION = 12
WARMEST, COLDEST = 1.5, 0.3
SMALL_REMNANT, LARGE_CLUSTER = 25, 8  # regions
OVERLAP = 0.25
# The surrogate favours the partition that it was made around. So a change to this many pairs of
# regions that loses fewer than this many nats is annealed again, with a surrogate of its own.
MANY_PAIRS, PROMISING = 150, 30.0


def graft(
    scorer: PartitionScorer, labels: np.ndarray, rival: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """A partition that scores at least as well as ``labels``."""
    ledger = scorer.ledger(labels)
    walker, best, score = new_walker(ledger, rng), ledger.label.copy(), scorer.score(labels)

    def settled(ledger: Ledger, nodes: np.ndarray) -> np.ndarray:
        walk(ledger, walker, nodes, MOVES_PER_REGION * len(nodes), WARMEST, COLDEST)
        return ledger.label.copy()

    for cluster in clusters_of(rival):
        for area in _areas(best, rival, np.isin(np.arange(scorer.size), cluster)):
            forced, nodes = _force(scorer, best, rival, area)
            _rearrange(ledger, forced)
            found = settled(ledger, nodes)
            if scorer.score(found) > score - PROMISING and _pairs(found, best) > MANY_PAIRS:
                found = max(found, settled(scorer.ledger(found), nodes), key=scorer.score)
            if scorer.score(found) > score:
                _rearrange(ledger, found)
                best, score = ledger.label.copy(), scorer.score(found)
            set_labels(ledger, best)
    return best


def _areas(labels: np.ndarray, rival: np.ndarray, area: np.ndarray) -> Iterator[np.ndarray]:
    """A cluster of the rival, then with the rival's clusters that would replace what it cuts up."""

    def overlapping(area: np.ndarray, labels: np.ndarray) -> np.ndarray:
        return (np.bincount(labels, area) >= OVERLAP * np.bincount(labels))[labels]

    yield area
    for _ in range(2 * (area.sum() >= LARGE_CLUSTER)):
        wider = area | overlapping(area | overlapping(area, labels), rival)
        if (wider == area).all():
            return
        yield (area := wider)


def _force(
    scorer: PartitionScorer, labels: np.ndarray, rival: np.ndarray, area: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The new labels, and the regions that may now be misplaced.

    Where the two partitions agree, the area is dissolved instead, to grow again.
    """
    spare = scorer.size + 1
    forced = scorer.pieces(np.where(area, spare + rival, labels))
    if not _pairs(forced, labels):
        forced = np.where(area, spare + np.arange(scorer.size), labels)
    remnants = np.isin(labels, labels[area]) & (np.bincount(forced)[forced] < SMALL_REMNANT)
    unsettled = area | remnants
    return forced, np.flatnonzero(unsettled | (scorer.adjacency @ unsettled > 0))


def _pairs(first: np.ndarray, second: np.ndarray) -> int:
    """Of regions that are together in one partition and apart in the other."""

    def together(labels: np.ndarray) -> int:
        return (np.unique(labels, return_counts=True)[1] ** 2).sum()

    both = first.astype(np.int64) * (second.max() + 1) + second
    return (together(first) + together(second)) // 2 - together(both)


def _rearrange(ledger: Ledger, labels: np.ndarray) -> None:
    """Large clusters keep their slots, so that few regions move."""
    slots, taken = np.full(len(labels), -1), np.zeros(len(ledger.sizes), bool)
    homeless = []
    for cluster in map(list, sorted(clusters_of(labels), key=len, reverse=True)):
        if taken[slot := ledger.label[cluster[0]]]:
            homeless.append(cluster)
        else:
            slots[cluster], taken[slot] = slot, True
    for cluster, slot in zip(homeless, np.flatnonzero(~taken), strict=False):
        slots[cluster] = slot
    set_labels(ledger, slots)
