"""Predictions that need no model, for one to beat."""

from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.optimize import minimize_scalar

from stcluster.data.time_axis import TimeAxis
from stcluster.distributions.family import Family

DRAWS = 1000
_STEPS_A_YEAR = {"quarter": 4, "month": 12, "week": 52, "day": 365}
_ROOT_SHIFT = 3 / 8  # makes a Poisson count's root nearly constant in variance
_LEAST_SCALE = 1e-3  # of a typical error; for a series that has never changed


class Known(NamedTuple):
    """Over (region, time)."""

    response: np.ndarray  # NaN where the fit has not seen it
    exposure: np.ndarray
    family: Family


class Predicted(NamedTuple):
    draws: np.ndarray  # (draw, cell)
    log_density: np.ndarray  # at each cell's observation


def usual_season(times: np.ndarray) -> int:
    """The steps in a year, or in a day of hourly data; 1 if the times do not tell."""
    axis = TimeAxis.of(times)
    return max(round((_STEPS_A_YEAR | {"hour": 24}).get(axis.unit, 0) / axis.step), 1)


def naive(
    known: Known, wanted: np.ndarray, y: np.ndarray, season: int, rng: np.random.Generator
) -> Predicted:
    """A Laplace distribution around an earlier value, as wide as that rule's errors have been.

    Counts are taken on the scale of their roots, and a binomial carries its share forward.
    """
    family, (rows, columns) = known.family, np.nonzero(wanted)
    sizes = known.exposure if family.has_trials else np.ones_like(known.exposure)

    def stabilised(values: np.ndarray) -> np.ndarray:
        return np.sqrt(values + _ROOT_SHIFT) if family.is_count else values

    shares, sources = known.response / sizes, _sources(known.response, season)[wanted]
    centre = stabilised(shares[rows, sources] * sizes[wanted])
    scale, lags = np.empty(len(y)), np.abs(columns - sources)
    for lag in np.unique(lags):
        for shorter in range(lag, -1, -1):  # until the series is long enough
            carried = shares[:, : shares.shape[1] - shorter] * sizes[:, shorter:]
            errors = np.abs(stabilised(known.response[:, shorter:]) - stabilised(carried))
            if np.isfinite(errors).any():
                break
        # A region's own errors, and one more of everyone's mean size.
        own = (np.nansum(errors, axis=1) + np.nanmean(errors)) / (np.isfinite(errors).sum(1) + 1)
        scale[lags == lag] = own[rows[lags == lag]]
    law = stats.laplace(centre, np.maximum(scale, _LEAST_SCALE * (scale.mean() or 1.0)))
    draws = law.rvs((DRAWS, len(y)), random_state=rng)
    if not family.is_count:
        return Predicted(draws, law.logpdf(y))
    most = sizes[wanted] if family.has_trials else np.inf
    low = np.where(y > 0, stabilised(np.maximum(y - 0.5, 0)), -np.inf)
    high = np.where(y < most, stabilised(y + 0.5), np.inf)
    counts = np.round(draws.clip(0) ** 2 - _ROOT_SHIFT).clip(0, most)
    return Predicted(counts, _log_laplace_mass(*((e - centre) / law.args[1] for e in (low, high))))


def _sources(response: np.ndarray, season: int) -> np.ndarray:
    """Each cell's latest known period of the same season, or else of any; or else the first."""
    periods = np.where(np.isnan(response), -1, np.arange(response.shape[1]))
    sources = np.maximum.accumulate(periods, axis=1)
    # The rule's own errors can be measured only once a season has come round twice.
    if periods.max() >= season:
        for phase in range(season):
            same = np.maximum.accumulate(periods[:, phase::season], axis=1)
            sources[:, phase::season] = np.where(same >= 0, same, sources[:, phase::season])
    return np.where(sources >= 0, sources, (periods >= 0).argmax(axis=1)[:, None])


def _log_laplace_mass(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Of a standard one. Far in a tail, a difference of its cdf would round to zero."""
    nearest = np.maximum(np.maximum(low, -high), 0)
    in_tail = -nearest + np.log(-np.expm1(low - high) / 2)
    across = np.log1p(
        -(np.exp(np.minimum(low, 0)) + np.exp(-np.maximum(high, 0))) / 2 + (nearest > 0)
    )
    return np.where(nearest > 0, in_tail, across)


def pooled(known: Known, wanted: np.ndarray, y: np.ndarray, rng: np.random.Generator) -> Predicted:
    """One mean or rate for all cells, with the spread around it that fits best."""
    is_known = ~np.isnan(known.response)
    seen, sizes = known.response[is_known], known.exposure[is_known]
    if not known.family.is_count:
        law = stats.norm(seen.mean(), seen.std())
        return Predicted(law.rvs((DRAWS, len(y)), random_state=rng), law.logpdf(y))
    rate = (seen.sum() + 0.5) / (sizes.sum() + known.family.has_trials)

    def counts(log_precision: float, exposure: np.ndarray) -> stats.rv_discrete:
        precision = np.exp(log_precision)
        if known.family.has_trials:
            return stats.betabinom(exposure.astype(int), precision * rate, precision * (1 - rate))
        return stats.nbinom(precision, precision / (precision + rate * exposure))

    best = minimize_scalar(lambda at: -counts(at, sizes).logpmf(seen).sum(), bounds=(-6, 16)).x
    law = counts(best, known.exposure[wanted])
    return Predicted(law.rvs((DRAWS, len(y)), random_state=rng), law.logpmf(y))
