"""``stc.residual_checks``: correlation in space and in time that a model has missed."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from stcluster.data.time_axis import TimeAxis
from stcluster.fits import Fit
from stcluster.posterior.scales import band_quantiles
from stcluster.util.messages import check_count
from stcluster.util.precision import in_double_precision

from .laws import Draws

MOST_DRAWS = 1000


@in_double_precision
def residual_checks(
    fit: Fit, model: Callable, *, lags: int = 3, prob: float = 0.95, seed: int = 0
) -> pd.DataFrame:
    """Moran's I and the autocorrelations of the residuals, against those of replicated data.

    Each draw, of up to 1,000, gives its own Pearson residuals. Moran's I joins neighbours within
    a period, or each station to its five nearest; an autocorrelation joins a region's periods.

    Returns:
        For each statistic: its mean ``value``; the ``lower`` and ``upper`` end of what the model
        itself would give; and ``p``, the share of draws whose replicate has a value as high.
        A ``p`` near 0 means that the data are more alike than the model allows.
    """
    check_count("lags", lags, 0)
    ends, draws = band_quantiles(prob), Draws(fit, model)
    data, wanted = draws.predictor.data, draws.predictor.wanted(fit, None, None)
    periods = np.searchsorted(data.times, wanted.times)
    is_used = data.observed[:, periods]
    number = np.where(is_used, is_used.cumsum().reshape(is_used.shape) - 1, -1)
    pairs = {"Moran's I": np.moveaxis(number[draws.predictor.neighbours], 1, 0)}
    earlier = TimeAxis.of(wanted.times).sources(np.arange(1, lags + 1))
    for lag, sources in enumerate(earlier.T, 1):
        before = np.where(sources >= 0, number[:, sources], -1)
        pairs[f"autocorrelation at lag {lag}"] = np.stack([number, before])
    pairs = {name: both[:, (both >= 0).all(axis=0)] for name, both in pairs.items()}
    pairs = {name: both for name, both in pairs.items() if both.size}
    if not pairs:
        raise ValueError("No two observed cells are neighbours, in space or within lags= in time.")

    draws.at_most(MOST_DRAWS)
    rng, found = np.random.default_rng(seed), []
    for _, _, laws in draws.laws(wanted.cells, seed):
        own = laws.at(is_used)
        values = np.broadcast_arrays(data.y[:, periods][is_used], own.sample(rng))
        residuals = (np.stack(values) - own.mean) / np.sqrt(np.maximum(own.variance, 1e-300))
        found.append([_correlation(residuals, both) for both in pairs.values()])
    real, replicated = np.concatenate(found, axis=-1).swapaxes(0, 1)
    lower, upper = np.quantile(replicated, ends, axis=1)
    columns = {"pairs": [both.shape[1] for both in pairs.values()], "value": real.mean(axis=1)}
    columns |= {"lower": lower, "upper": upper, "p": (replicated >= real).mean(axis=1)}
    return pd.DataFrame(columns, pd.Index(pairs, name="statistic"))


def _correlation(residuals: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    centred = residuals - residuals.mean(axis=-1, keepdims=True)
    products = centred.take(pairs[0], axis=-1) * centred.take(pairs[1], axis=-1)
    return products.mean(axis=-1) / (centred**2).mean(axis=-1)
