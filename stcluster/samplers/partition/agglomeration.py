"""A starting partition: merge neighbouring clusters greedily, with noise that differs by chain."""

import heapq
from collections.abc import Callable
from functools import cache

import numpy as np

# In nats. Merges that differ by about this much happen in either order.
NOISE = 2.0


def agglomerate(
    score: Callable[[np.ndarray], float],
    edges: np.ndarray,
    size: int,
    log_prior: np.ndarray,
    rng: np.random.Generator | None = None,
) -> np.ndarray:
    """The best partition on a path from single regions to whole components.

    ``score`` gives the log marginal likelihood of a mask of regions. A merge's gain is recomputed
    only when it reaches the front of the queue, which saves most of the evaluations. Without
    ``rng`` there is no noise.
    """
    labels = np.arange(size)
    members = {region: frozenset([region]) for region in range(size)}

    @cache
    def value(cluster: frozenset[int]) -> float:
        mask = np.zeros(size, bool)
        mask[list(cluster)] = True
        return max(score(mask), -1e300)

    # Entries are (-gain, edge, size of the union when that gain was computed).
    queue = [(-np.inf, edge, 0) for edge in range(len(edges))]
    noise = np.zeros(len(edges)) if rng is None else NOISE * rng.gumbel(size=len(edges))
    total = sum(value(cluster) for cluster in members.values())
    best, best_labels = total + log_prior[size], labels.copy()
    while queue:
        _, edge, known_size = heapq.heappop(queue)
        first, second = labels[edges[edge]]
        if first == second:
            continue
        union = members[first] | members[second]
        gain = value(union) - value(members[first]) - value(members[second])
        if known_size != len(union):
            heapq.heappush(queue, (-gain - noise[edge], edge, len(union)))
            continue
        labels[list(members.pop(second))] = first
        members[first], total = union, total + gain
        if total + log_prior[len(members)] > best:
            best, best_labels = total + log_prior[len(members)], labels.copy()
    return best_labels
