"""A partition under edit: cheap tentative moves, scores on demand, then commit or undo."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .surrogate import Scratch, Surrogate, inlined, log_marginal, native, scratch_for

CACHE_ROWS = 2**20
# The tree prior counts the spanning trees within clusters and between them. On a map, each cycle
# multiplies the first by about e^0.92, and each cluster the second by 3/4 of its border's edges.
PER_CYCLE, PER_BORDER_EDGE = 0.92, 0.75
MOVED, TOUCHED, CLUSTERS = range(3)


class Ledger(NamedTuple):
    """A cluster lives in a slot. Arrays by slot describe the edit, unless they are `kept`."""

    surrogate: Surrogate
    scratch: Scratch
    first: np.ndarray  # where each node's neighbours start
    neighbours: np.ndarray
    log_prior: np.ndarray  # by the number of clusters
    words: np.ndarray  # a cluster's hash is the sum of its members' words
    label: np.ndarray
    kept_label: np.ndarray
    hashes: np.ndarray
    sizes: np.ndarray
    inner: np.ndarray  # edges within the cluster
    degrees: np.ndarray  # summed over its members
    kept_value: np.ndarray
    kept_statistics: np.ndarray
    moved: np.ndarray  # nodes
    is_moved: np.ndarray
    touched: np.ndarray  # slots
    is_touched: np.ndarray
    counts: np.ndarray  # of moved nodes, touched slots and clusters
    cached_hashes: np.ndarray
    cached_scores: np.ndarray
    total: np.ndarray  # the statistics that are being scored


def open_ledger(
    surrogate: Surrogate, adjacency: csr_array, log_prior: np.ndarray, labels: np.ndarray
) -> Ledger:
    """Every region starts alone, and is then moved to its cluster."""
    size = len(labels)
    words = np.random.default_rng(0).integers(2**63, size=size, dtype="u8")

    def by_slot(values: np.ndarray) -> np.ndarray:
        return np.concatenate([values, np.zeros_like(values[:1])])

    ledger = Ledger(
        surrogate,
        scratch_for(surrogate),
        adjacency.indptr.astype(np.int64),
        adjacency.indices.astype(np.int64),
        log_prior,
        words,
        label=np.arange(size),
        kept_label=np.arange(size),
        hashes=by_slot(words),
        sizes=by_slot(np.ones(size, np.int64)),
        inner=np.zeros(size + 1, np.int64),
        degrees=by_slot(np.diff(adjacency.indptr).astype(np.int64)),
        kept_value=np.zeros(size + 1),
        kept_statistics=by_slot(surrogate.statistics),
        moved=np.zeros(size, np.int64),
        is_moved=np.zeros(size, bool),
        touched=np.zeros(size + 1, np.int64),
        is_touched=np.zeros(size + 1, bool),
        counts=np.array([0, 0, size]),
        cached_hashes=np.zeros(CACHE_ROWS, np.uint64),
        cached_scores=np.zeros(CACHE_ROWS),
        total=np.zeros(surrogate.statistics.shape[1:]),
    )
    set_labels(ledger, np.unique(labels, return_inverse=True)[1])
    return ledger


@native
def set_labels(ledger: Ledger, labels: np.ndarray) -> None:
    """Only slots that change, or have no value yet, are scored."""
    for node in range(len(labels)):
        if ledger.label[node] != labels[node] or ledger.kept_value[labels[node]] == 0:
            move(ledger, node, labels[node])
    commit(ledger)


@native
def move(ledger: Ledger, node: int, slot: int) -> None:
    old, counts = ledger.label[node], ledger.counts
    if not ledger.is_moved[node]:
        ledger.is_moved[node], ledger.moved[counts[MOVED]] = True, node
        counts[MOVED] += 1
    for own, sign in ((old, -1), (slot, 1)):
        if not ledger.is_touched[own]:
            ledger.is_touched[own], ledger.touched[counts[TOUCHED]] = True, own
            counts[TOUCHED] += 1
        counts[CLUSTERS] += (ledger.sizes[own] + sign > 0) - (ledger.sizes[own] > 0)
        ledger.sizes[own] += sign
        for arc in range(ledger.first[node], ledger.first[node + 1]):
            ledger.degrees[own] += sign
            ledger.inner[own] += sign * (ledger.label[ledger.neighbours[arc]] == own)
    ledger.hashes[old] -= ledger.words[node]
    ledger.hashes[slot] += ledger.words[node]
    ledger.label[node] = slot


@native
def empty_slot(ledger: Ledger) -> int:
    slot = 0
    while ledger.sizes[slot]:
        slot += 1
    return slot


@native
def value_of(ledger: Ledger, slot: int, other: int, shared_edges: int) -> float:
    """A cluster's score and its share of the tree prior: with ``other``, unless that is -1."""
    size, inner, degree = ledger.sizes[slot], ledger.inner[slot], ledger.degrees[slot]
    word = ledger.hashes[slot]
    if other >= 0:
        size, inner = size + ledger.sizes[other], inner + ledger.inner[other] + shared_edges
        degree, word = degree + ledger.degrees[other], word + ledger.hashes[other]
    if size == 0:
        return 0.0
    row = word % np.uint64(CACHE_ROWS)
    if ledger.cached_hashes[row] != word:
        _gather(ledger, slot, False)
        if other >= 0:
            _gather(ledger, other, True)
        ledger.cached_hashes[row] = word
        ledger.cached_scores[row] = log_marginal(ledger.surrogate, ledger.total, ledger.scratch)
    return ledger.cached_scores[row] + log_tree_count(size, inner, degree)


@native
def log_tree_count(size: int, inner: int, degree: int) -> float:
    """Roughly, a cluster's share of the log of the number of forests that fit."""
    border = max(PER_BORDER_EDGE * (degree - 2 * inner), 1.0)
    return PER_CYCLE * (inner - size + 1) + np.log(border)


@native
def gain(ledger: Ledger) -> float:
    """Of the edit so far, without the prior on the number of clusters."""
    total = 0.0
    for index in range(ledger.counts[TOUCHED]):
        slot = ledger.touched[index]
        total += value_of(ledger, slot, -1, 0) - ledger.kept_value[slot]
    return total


@native
def commit(ledger: Ledger) -> None:
    for index in range(ledger.counts[TOUCHED]):
        slot = ledger.touched[index]
        ledger.kept_value[slot] = value_of(ledger, slot, -1, 0)
        _gather(ledger, slot, False)
        _accumulate(ledger.kept_statistics[slot], ledger.total, False, 1.0)
    _close(ledger)


@native
def undo(ledger: Ledger) -> None:
    for index in range(ledger.counts[MOVED]):
        move(ledger, ledger.moved[index], ledger.kept_label[ledger.moved[index]])
    _close(ledger)


@native
def _close(ledger: Ledger) -> None:
    for index in range(ledger.counts[MOVED]):
        node = ledger.moved[index]
        ledger.kept_label[node], ledger.is_moved[node] = ledger.label[node], False
    for index in range(ledger.counts[TOUCHED]):
        ledger.is_touched[ledger.touched[index]] = False
    ledger.counts[MOVED] = ledger.counts[TOUCHED] = 0


@native
def _gather(ledger: Ledger, slot: int, add: bool) -> None:
    """Put or add a cluster's statistics in ``total``: the kept ones, and the regions that moved."""
    _accumulate(ledger.total, ledger.kept_statistics[slot], add, 1.0)
    for index in range(ledger.counts[MOVED]):
        node = ledger.moved[index]
        sign = (ledger.label[node] == slot) - (ledger.kept_label[node] == slot)
        if sign:
            _accumulate(ledger.total, ledger.surrogate.statistics[node], True, 1.0 * sign)


@inlined
def _accumulate(total: np.ndarray, term: np.ndarray, add: bool, sign: float) -> None:
    into, of = total.flat, term.flat
    if add:
        for index in range(total.size):
            into[index] += sign * of[index]
    else:
        for index in range(total.size):
            into[index] = of[index]
