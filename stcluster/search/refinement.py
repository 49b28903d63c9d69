"""Simulated annealing of a large map's partition, on a surrogate that is renewed at each stage."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.sparse import coo_array
from sklearn.metrics import adjusted_rand_score

from .annealing import new_walker, walk
from .ledger import PER_BORDER_EDGE, PER_CYCLE, open_ledger

HOTTEST = 6.0
# Stages, and moves for each region in a stage. A longer run is made only if the last one ended
# somewhere new.
EFFORTS = ((8, 10), (12, 40), (36, 160))
AGREEMENT = 0.98
# More regions get no more moves, and dearer scores get fewer.
MOST_REGIONS, MOST_COST = 1000, 800
IMPOSSIBLE = -1e9


def refine(
    fit: Callable[[np.ndarray], np.ndarray],
    surrogate_of: Callable[[np.ndarray, np.ndarray], Any],
    edges: np.ndarray,
    log_prior: np.ndarray,
    labels: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """The best of ``labels`` and of every stage's end, as judged by ``fit``.

    ``fit`` gives a mask's record, which starts with its score. ``surrogate_of`` takes the record
    of each region's cluster, and that of the region alone.
    """
    size = len(labels)
    arcs = np.vstack([edges, edges[:, ::-1]])
    adjacency = coo_array((np.ones(len(arcs)), arcs.T), shape=(size, size)).tocsr()
    known = lru_cache(4 * size)(lambda members: fit(np.isin(np.arange(size), members)))

    def records_of(codes: np.ndarray) -> np.ndarray:
        clusters = range(codes.max() + 1)
        return np.array([known(tuple(np.flatnonzero(codes == c).tolist())) for c in clusters])

    def score(codes: np.ndarray) -> float:
        prior = log_prior[codes.max() + 1] + log_tree_count(codes, edges).sum()
        return records_of(codes)[:, 0].sum() + prior

    def stage(codes: np.ndarray, temperature: float, moves: int) -> np.ndarray:
        records = records_of(codes)
        ledger = open_ledger(surrogate_of(records[codes], alone), adjacency, log_prior, codes)
        # The surrogate's grids leave out a constant for each cluster.
        errors = records[:, 0] + log_tree_count(codes, edges) - ledger.kept_value[: len(records)]
        adjusted = np.maximum(log_prior, IMPOSSIBLE) + np.median(errors) * np.arange(len(log_prior))
        ledger = ledger._replace(log_prior=adjusted)
        moves = int(moves * min(MOST_COST / ledger.surrogate.cost, 1.0))
        walk(ledger, new_walker(ledger, rng), moves, temperature)
        return _codes(ledger.label)

    alone, best = records_of(np.arange(size)), _codes(labels)
    for stages, moves in EFFORTS:
        before = current = best
        for temperature in np.geomspace(HOTTEST, 1.0, stages):
            current = stage(current, temperature, moves * min(size, MOST_REGIONS))
            best = max(best, current, key=score)
        if adjusted_rand_score(before, current) >= AGREEMENT:
            break
    return best


def log_tree_count(codes: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Roughly, each cluster's share of the log of the number of forests that fit."""
    ends, count = codes[edges], codes.max() + 1
    inside = ends[:, 0] == ends[:, 1]
    cycles = np.bincount(ends[inside, 0], minlength=count) - np.bincount(codes) + 1
    border = np.bincount(ends[~inside].ravel(), minlength=count)
    return PER_CYCLE * cycles + np.log(np.maximum(PER_BORDER_EDGE * border, 1.0))


def _codes(labels: np.ndarray) -> np.ndarray:
    return np.unique(labels, return_inverse=True)[1]
