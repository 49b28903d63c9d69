"""The search of a large map: anneal it many times, and keep the best part of each result."""

import numpy as np
from sklearn.metrics import adjusted_rand_score

from .annealing import new_walker, walk
from .grafting import graft
from .judge import Judge, clusters_of, codes_of

MOST_ROUNDS = 10
AGREEMENT = 0.98
TEMPERATURES = (*np.geomspace(6.0, 1.5, 7), 0.7)
MOVES_PER_REGION = 40
# More regions get no more moves, and dearer scores get fewer.
MOST_REGIONS, MOST_COST = 1000, 800


def refine(judge: Judge, labels: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A partition that scores at least as well as ``labels``.

    The rounds end early when an annealing arrives at the best partition so far.
    """
    best = rival = labels
    seen = clusters_of(labels)
    for _ in range(MOST_ROUNDS):
        rival = anneal(judge, rival, rng)
        if adjusted_rand_score(best, rival) >= AGREEMENT:
            break
        # The newest clusters all get a turn, and as many of the earlier ones.
        newest, present = clusters_of(rival), set(clusters_of(best))
        earlier = [cluster for cluster in dict.fromkeys(seen) if cluster not in present]
        scions = [earlier[index] for index in rng.permutation(len(earlier))[: len(newest)]]
        best = graft(judge, max(best, rival, key=judge.score), scions + newest, rng)
        seen += newest
    return codes_of(max(best, rival, key=judge.score))


def anneal(judge: Judge, labels: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The surrogate is renewed at each temperature."""
    regions = np.arange(judge.size)
    for temperature in TEMPERATURES:
        ledger = judge.ledger(labels)
        thrift = min(MOST_COST / ledger.surrogate.cost, 1.0)
        moves = int(thrift * MOVES_PER_REGION * min(judge.size, MOST_REGIONS))
        walk(ledger, new_walker(ledger, rng), regions, moves, temperature, temperature)
        labels = ledger.label
    return labels
