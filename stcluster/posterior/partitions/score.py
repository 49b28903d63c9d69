"""A partition's score: its log marginal likelihood plus its log prior."""

import numpy as np

from stcluster.fits import Fit, by_chain_and_draw, optional_group
from stcluster.posterior.convergence import MIN_DRAWS, rhat_and_ess
from stcluster.posterior.entries import evenly_spaced

from .borders import Borders
from .draws import count_bounds, label_draws
from .prior import log_prior

_MOST_REGIONS_SCORED = 10**6  # over all distinct partitions; each takes a few microseconds
_FEWEST_DRAWS_SCORED = 100  # in each chain


def has_score(fit: Fit) -> bool:
    """Whether the fit records what a score needs, for enough draws to give an R-hat."""
    stats, constants = (optional_group(fit, name) for name in ("sample_stats", "constant_data"))
    if "log_marginal" not in stats or "log_penalty" not in constants:
        return False
    return len(_known_draws(by_chain_and_draw(stats["log_marginal"]).to_numpy())) >= MIN_DRAWS


def partition_scores(fit: Fit, borders: Borders) -> np.ndarray:
    """Scores over (chain, draw). They are NaN where unrecorded, or thinned away to save time."""
    marginal = by_chain_and_draw(optional_group(fit, "sample_stats")["log_marginal"]).to_numpy()
    n_chains, n_regions = len(marginal), label_draws(fit).shape[-1]
    draws = _known_draws(marginal)
    partitions, which = _distinct(borders.parted, draws)
    if len(partitions) * n_regions > _MOST_REGIONS_SCORED:
        affordable = max(_FEWEST_DRAWS_SCORED, _MOST_REGIONS_SCORED // (n_regions * n_chains))
        draws = draws[evenly_spaced(len(draws), affordable)]
        partitions, which = _distinct(borders.parted, draws)

    log_penalty = float(optional_group(fit, "constant_data")["log_penalty"])
    prior = log_prior(partitions, borders.edges, n_regions, log_penalty, count_bounds(fit))
    # One value for each partition, or R-hat would rank the rounding errors of chains that agree.
    mean_marginal = np.bincount(which, marginal[:, draws].ravel()) / np.bincount(which)
    scores = np.full(marginal.shape, np.nan)
    scores[:, draws] = (mean_marginal + prior)[which].reshape(n_chains, -1)
    return scores


def score_rhat(scores: np.ndarray) -> float:
    return float(rhat_and_ess(scores[None, :, _known_draws(scores)])[0][0])


def _known_draws(values: np.ndarray) -> np.ndarray:
    return np.flatnonzero(np.isfinite(values).all(axis=0))


def _distinct(parted: np.ndarray, draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct partitions among some draws of every chain, and which one each draw is."""
    rows = np.moveaxis(parted.take(draws, axis=2), 0, -1)
    rows = np.ascontiguousarray(rows).reshape(parted.shape[1] * len(draws), len(parted))
    numbers: dict[bytes, int] = {}
    packed = np.packbits(rows, axis=1)
    which = np.array([numbers.setdefault(row.tobytes(), len(numbers)) for row in packed])
    return rows[np.unique(which, return_index=True)[1]], which
