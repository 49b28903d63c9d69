"""Improve a partition by forcing a change on it and annealing only the surroundings.

An annealing of the whole map gets some areas right and others wrong. Taking its clusters one by
one, each on its merits, keeps the right ones alone.
"""

import numpy as np

from .annealing import new_walker, walk
from .judge import Cluster, Judge, clusters_of
from .ledger import Ledger, set_labels, total_value

MOVES_PER_REGION = 12
WARMEST, COLDEST = 1.5, 0.3
SMALL_REMNANT = 25  # regions
HOPELESS = 12.0  # nats lost on the surrogate, beyond which the judge is not asked


def graft(
    judge: Judge, labels: np.ndarray, scions: list[Cluster], rng: np.random.Generator
) -> np.ndarray:
    """Try each scion as a cluster. One that already is a cluster is dissolved, to grow again."""
    ledger = judge.ledger(labels)
    walker = new_walker(ledger, rng)
    best, score, value = ledger.label.copy(), judge.score(labels), total_value(ledger)
    for scion in scions:
        forced, unsettled = _force(judge, best, scion)
        nodes = np.flatnonzero(unsettled | (judge.adjacency @ unsettled > 0))
        _rearrange(ledger, forced)
        walk(ledger, walker, nodes, MOVES_PER_REGION * len(nodes), WARMEST, COLDEST)
        if total_value(ledger) > value - HOPELESS and (new := judge.score(ledger.label)) > score:
            best, score, value = ledger.label.copy(), new, total_value(ledger)
        set_labels(ledger, best)
    return best


def _force(judge: Judge, labels: np.ndarray, scion: Cluster) -> tuple[np.ndarray, np.ndarray]:
    """The new labels, and a mask of the regions that may now be misplaced."""
    regions, spare = np.arange(judge.size), judge.size + 1
    members = np.isin(regions, scion)
    is_present = np.array_equal(members, labels == labels[scion[0]])
    forced = judge.pieces(np.where(members, spare + is_present * regions, labels))
    remnants = np.isin(labels, labels[members]) & (np.bincount(forced)[forced] < SMALL_REMNANT)
    return forced, members | remnants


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
