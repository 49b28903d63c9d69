"""Metropolis-like moves of blobs of regions, which may cut clusters apart and join them up."""

from typing import NamedTuple

import numpy as np

from .ledger import CLUSTERS, MOVED, TOUCHED, Ledger, commit, empty_slot, gain, move, undo, value_of
from .surrogate import inlined, native

MERGE_SHARE, NEW_SHARE, BRIDGE_SHARE = 0.03, 0.1, 0.3
LARGEST_BLOB = 24


class Walker(NamedTuple):
    state: np.ndarray  # of the random generator
    affinity: np.ndarray  # for each arc, the gain from joining its two regions alone
    queue: np.ndarray
    visit: np.ndarray  # for each node, the last flood that reached it; the count of floods is last
    shared: np.ndarray  # for each slot, its edges to the cluster being settled
    pieces: np.ndarray  # a node of each piece that was cut off


def new_walker(ledger: Ledger, rng: np.random.Generator) -> Walker:
    lists = (np.zeros(len(ledger.sizes), np.int64) for _ in range(4))
    walker = Walker(rng.integers(2**63, size=1, dtype="u8"), 0.0 * ledger.neighbours, *lists)
    _measure_affinity(ledger, walker.affinity)
    return walker


@native
def _measure_affinity(ledger: Ledger, affinity: np.ndarray) -> None:
    for node in range(len(ledger.label)):
        for arc in range(ledger.first[node], ledger.first[node + 1]):
            other = ledger.neighbours[arc]
            move(ledger, node, empty_slot(ledger))
            move(ledger, other, empty_slot(ledger))
            first, second = ledger.label[node], ledger.label[other]
            apart = value_of(ledger, first, -1, 0) + value_of(ledger, second, -1, 0)
            affinity[arc] = value_of(ledger, first, second, 1) - apart
            undo(ledger)


@native
def walk(
    ledger: Ledger, walker: Walker, nodes: np.ndarray, moves: int, first: float, last: float
) -> None:
    """Moves that start at ``nodes``, while the temperature falls from ``first`` to ``last``."""
    for step in range(moves):
        temperature = first * (last / first) ** (step / moves)
        node = nodes[int(_uniform(walker) * len(nodes))]
        degree = ledger.first[node + 1] - ledger.first[node]
        if degree == 0:
            continue
        host = ledger.label[ledger.neighbours[ledger.first[node] + int(_uniform(walker) * degree)]]
        before, choice = ledger.log_prior[ledger.counts[CLUSTERS]], _uniform(walker)
        if choice < NEW_SHARE:
            _move_blob(ledger, walker, node, empty_slot(ledger), temperature)
        elif host == ledger.label[node]:
            continue
        elif choice < NEW_SHARE + MERGE_SHARE:
            _merge(ledger, host, ledger.label[node])
        else:
            _move_blob(ledger, walker, node, host, temperature)
        change = gain(ledger) + ledger.log_prior[ledger.counts[CLUSTERS]] - before
        if change > temperature * np.log(_uniform(walker)):
            commit(ledger)
        else:
            undo(ledger)


@native
def _move_blob(ledger: Ledger, walker: Walker, seed: int, host: int, temperature: float) -> None:
    """The blob grows along edges of high affinity. Pieces that it cuts off find a new home."""
    move(ledger, seed, host)
    blur = 3.0 / _uniform(walker) ** 2
    for _ in range(int(1 / max(_uniform(walker), 1 / LARGEST_BLOB)) - 1):
        best, chosen = -np.inf, -1
        for index in range(ledger.counts[MOVED]):
            node = ledger.moved[index]
            for arc in range(ledger.first[node], ledger.first[node + 1]):
                if ledger.label[ledger.neighbours[arc]] != host:
                    priority = walker.affinity[arc] + blur * _uniform(walker)
                    if priority > best:
                        best, chosen = priority, ledger.neighbours[arc]
        if chosen >= 0:
            move(ledger, chosen, host)

    blob, pieces = ledger.counts[MOVED], 0
    for index in range(ledger.counts[TOUCHED]):
        if ledger.touched[index] != host:
            pieces = _detach(ledger, walker, ledger.touched[index], blob, pieces)
    for index in range(pieces):
        _settle(ledger, walker, walker.pieces[index], -1, temperature)
    if _uniform(walker) < BRIDGE_SHARE:
        _settle(ledger, walker, seed, blob, temperature)


@native
def _detach(ledger: Ledger, walker: Walker, slot: int, blob: int, pieces: int) -> int:
    """Give every connected piece of a cluster but one a slot of its own. The larger ones stay."""
    first_flood = walker.visit[-1] + 1
    for index in range(blob):
        removed = ledger.moved[index]
        for arc in range(ledger.first[removed], ledger.first[removed + 1]):
            node = ledger.neighbours[arc]
            if ledger.label[node] != slot or walker.visit[node] >= first_flood:
                continue
            size = _flood(ledger, walker, node)
            if 2 * size <= ledger.sizes[slot]:
                own = empty_slot(ledger)
                for member in range(size):
                    move(ledger, walker.queue[member], own)
                walker.pieces[pieces] = node
                pieces += 1
    return pieces


@native
def _flood(ledger: Ledger, walker: Walker, start: int) -> int:
    """List the connected part of a node's cluster in the queue, and return its size."""
    walker.visit[-1] += 1
    walker.queue[0], walker.visit[start], size, done = start, walker.visit[-1], 1, 0
    while done < size:
        node = walker.queue[done]
        done += 1
        for arc in range(ledger.first[node], ledger.first[node + 1]):
            other = ledger.neighbours[arc]
            is_new = walker.visit[other] < walker.visit[-1]
            if is_new and ledger.label[other] == ledger.label[start]:
                walker.queue[size], walker.visit[other] = other, walker.visit[-1]
                size += 1
    return size


@native
def _settle(ledger: Ledger, walker: Walker, node: int, blob: int, temperature: float) -> None:
    """Merge a node's cluster with its best neighbour, if any is better than none.

    With a ``blob``, only the neighbours of that many moved nodes are tried.
    """
    slot, size, count = ledger.label[node], _flood(ledger, walker, node), ledger.counts[CLUSTERS]
    _tally(ledger, walker, size, 1)
    apart = value_of(ledger, slot, -1, 0) + ledger.log_prior[count] - ledger.log_prior[count - 1]
    best, chosen = temperature * _gumbel(walker), -1
    for index in range(size if blob < 0 else blob):
        member = walker.queue[index] if blob < 0 else ledger.moved[index]
        for arc in range(ledger.first[member], ledger.first[member + 1]):
            other = ledger.label[ledger.neighbours[arc]]
            if other != slot and walker.shared[other] > 0:
                together = value_of(ledger, slot, other, walker.shared[other])
                change = together - apart - value_of(ledger, other, -1, 0)
                change += temperature * _gumbel(walker)
                walker.shared[other] = 0
                if change > best:
                    best, chosen = change, other
    _tally(ledger, walker, size, 0)
    if chosen >= 0:
        _merge(ledger, slot, chosen)


@native
def _tally(ledger: Ledger, walker: Walker, size: int, counting: int) -> None:
    """Count the queue's edges to each slot, or clear those counts."""
    for index in range(size):
        node = walker.queue[index]
        for arc in range(ledger.first[node], ledger.first[node + 1]):
            other = ledger.label[ledger.neighbours[arc]]
            walker.shared[other] = counting * (walker.shared[other] + 1)


@native
def _merge(ledger: Ledger, first: int, second: int) -> None:
    lost, kept = (first, second) if ledger.sizes[first] < ledger.sizes[second] else (second, first)
    for node in range(len(ledger.label)):
        if ledger.label[node] == lost:
            move(ledger, node, kept)


@inlined
def _uniform(walker: Walker) -> float:
    """A linear congruential generator with Knuth's constants, strictly between 0 and 1."""
    walker.state[0] = walker.state[0] * np.uint64(6364136223846793005) + np.uint64(1)
    return ((walker.state[0] >> np.uint64(12)) + 0.5) / 2.0**52


@native
def _gumbel(walker: Walker) -> float:
    return -np.log(-np.log(_uniform(walker)))
