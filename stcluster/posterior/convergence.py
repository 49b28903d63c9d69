"""Rank-normalised split R-hat and bulk ESS, for many quantities at once.

These are the statistics of ``az.rhat`` and ``az.ess``. ArviZ takes one quantity at a time, which
is too slow to run after every fit, and gives no R-hat for a single chain.
"""

import numpy as np
from scipy import fft
from scipy.special import ndtri
from scipy.stats import rankdata

MIN_DRAWS = 8  # fewer leave too little in each half of a chain to estimate a variance
_INDICATORS_AT_ONCE = 128


def rhat_and_ess(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """R-hat and bulk ESS of each quantity in finite draws of shape (quantity, chain, draw).

    A quantity that never varies has R-hat 1 and full ESS. One that varies only between chains
    has an infinite R-hat.
    """
    halves = _halves(draws)
    bulk = _normal_scores(halves)
    spread = _normal_scores(np.abs(halves - np.median(halves, axis=(1, 2), keepdims=True)))
    return np.maximum(_rhat(*_variances(bulk)), _rhat(*_variances(spread))), _ess(bulk)


def indicator_rhat(draws: np.ndarray) -> np.ndarray:
    """The same R-hat for boolean draws, from counts alone: ranks only rescale two values."""
    half = draws.shape[-1] // 2
    counts = [np.count_nonzero(part, axis=-1) for part in (draws[..., :half], draws[..., -half:])]
    shares = np.concatenate(counts, axis=1) / half
    variance = (shares * (1 - shares)).mean(axis=1)
    return _rhat(variance * half / (half - 1), variance + shares.var(axis=1, ddof=1))


def indicator_ess(draws: np.ndarray) -> np.ndarray:
    """The same ESS for boolean draws."""
    ess = np.full(len(draws), 2.0 * draws.shape[1] * (draws.shape[2] // 2))
    varying = np.flatnonzero(draws.any(axis=(1, 2)) & ~draws.all(axis=(1, 2)))
    for start in range(0, len(varying), _INDICATORS_AT_ONCE):
        chosen = varying[start : start + _INDICATORS_AT_ONCE]
        ess[chosen] = _ess(_halves(draws[chosen]))
    return ess


def _halves(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[-1] // 2
    return np.concatenate([draws[..., :half], draws[..., -half:]], axis=1).astype(float)


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    count = draws.shape[1] * draws.shape[2]
    ranks = rankdata(draws.reshape(-1, count), axis=1).reshape(draws.shape)
    # Ties get half ranks, so a table over twice the rank covers every case.
    scores = ndtri((np.arange(2, 2 * count + 1) / 2 - 3 / 8) / (count + 1 / 4))
    return scores[(2 * ranks).astype(int) - 2]


def _variances(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The variance within chains, and the estimate of the target's variance from all of them."""
    length = draws.shape[-1]
    # Shifting by the first draw makes a stuck chain's variance exactly zero.
    within = (draws - draws[..., :1]).var(axis=-1, ddof=1).mean(axis=-1)
    return within, within * (length - 1) / length + draws.mean(axis=-1).var(axis=-1, ddof=1)


def _rhat(within: np.ndarray, pooled: np.ndarray) -> np.ndarray:
    if_stuck = np.where(pooled > 0, np.inf, 1.0)
    return np.sqrt(np.divide(pooled, within, out=if_stuck, where=within > 0))


def _ess(draws: np.ndarray) -> np.ndarray:
    _, n_chains, length = draws.shape
    within, pooled = _variances(draws)
    padded = fft.next_fast_len(2 * length, real=True)
    power = np.abs(fft.rfft(draws - draws.mean(axis=-1, keepdims=True), padded)) ** 2
    autocovariance = fft.irfft(power.mean(axis=1), padded)[:, : length - length % 2] / length
    correlation = 1 - (within[:, None] - autocovariance) / np.where(pooled > 0, pooled, 1)[:, None]
    correlation[:, 0] = 1

    # Geyer's rule: sums of adjacent lags count only while they stay positive and decreasing.
    pairs = correlation[:, 0::2] + correlation[:, 1::2]
    draws_per_sample = 2 * np.minimum.accumulate(pairs, axis=1).clip(min=0).sum(axis=1) - 1
    # Keeping the next even lag steadies the estimate for antithetic chains, as NUTS often gives.
    ended = pairs <= 0
    next_even = correlation[np.arange(len(pairs)), 2 * ended.argmax(axis=1)]
    draws_per_sample += np.where(ended.any(axis=1), next_even.clip(min=0), 0)
    total = n_chains * length
    return np.where(pooled > 0, total / np.maximum(draws_per_sample, 1 / np.log10(total)), total)
