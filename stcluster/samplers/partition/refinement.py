"""The search of a large map: anneal it many times, and keep the best part of each result."""

import numpy as np
from sklearn.metrics import adjusted_rand_score

from .annealing import new_walker, walk
from .grafting import graft
from .scorer import PartitionScorer, codes_of

GENERATIONS = 4
AGREEMENT = 0.98
TEMPERATURES = (6.0, 4.5, 3.4, 2.4, 1.0)
MOVES_PER_REGION = 30
# More regions get no more moves, and dearer scores get fewer.
MOST_REGIONS, MOST_COST = 1000, 800


def refine(scorer: PartitionScorer, labels: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A partition that scores at least as well as ``labels``.

    Annealings are crossed in pairs, and their results in pairs again: only a rival that is itself
    refined can show that a large area is better grouped another way. It ends early on agreement.
    """
    latest = labels

    def bred(generations: int) -> np.ndarray:
        nonlocal latest
        if generations:
            return crossed(bred(generations - 1), bred(generations - 1))
        latest = anneal(scorer, latest, rng)
        return latest

    def crossed(*parents: np.ndarray) -> np.ndarray:
        worse, better = sorted(parents, key=scorer.score)
        return graft(scorer, better, worse, rng)

    best = max(labels, bred(0), key=scorer.score)
    for generation in range(GENERATIONS):
        rival = bred(generation)
        has_agreed = adjusted_rand_score(best, rival) >= AGREEMENT
        best = crossed(best, rival)
        if has_agreed:
            break
    # Heat merges similar clusters for good, which the start may still hold apart.
    return codes_of(crossed(best, labels))


def anneal(scorer: PartitionScorer, labels: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The surrogate is renewed at each temperature."""
    regions = np.arange(scorer.size)
    for temperature in TEMPERATURES:
        ledger = scorer.ledger(labels)
        thrift = min(MOST_COST / ledger.surrogate.cost, 1.0)
        moves = int(thrift * MOVES_PER_REGION * min(scorer.size, MOST_REGIONS))
        walk(ledger, new_walker(ledger, rng), regions, moves, temperature, temperature)
        labels = ledger.label
    return labels
