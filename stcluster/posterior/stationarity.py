"""Geweke's diagnostic: whether each chain's start and end have the same mean."""

import math
from collections.abc import Sequence

import numpy as np
import xarray as xr

from stcluster.fits import Fit, by_chain_and_draw, drawn_variables, group
from stcluster.util.lazy import Entries

from .cells import blocks

_LEAST_DRAWS = 10


def geweke(
    fit: Fit, var_names: str | Sequence[str] | None = None, *, first: float = 0.1, last: float = 0.5
) -> xr.Dataset:
    """Z-scores of the difference between the means of each chain's first and last parts.

    They are about standard normal for a stationary chain, and NaN for one that never moves.
    Each mean's variance comes from the spectral density of a fitted autoregression.

    Args:
        fit: Any fit.
        var_names: Names from the posterior or the sample stats. By default, the variables with
            no region or time dim; ``lp`` and ``n_clusters`` if no parameter is of that kind.
        first, last: The shares of the chain in the two parts.

    Returns:
        Each variable's z-scores, over ``chain`` and its own dims.
    """
    if not (first > 0 and last > 0 and first + last <= 1):
        raise ValueError(
            f"first={first} and last={last} must be positive shares of the chain that add up to "
            "at most 1. Try first=0.1 and last=0.5."
        )
    names: list = [var_names] if isinstance(var_names, str) else list(var_names or ())
    posterior, available = group(fit, "posterior"), drawn_variables(fit, names)
    if var_names is None:
        names = [n for n in posterior.data_vars if not {"region", "time"} & set(posterior[n].dims)]
        if set(names) <= {"n_clusters"}:
            names = [name for name in ("lp", "n_clusters") if name in available]
    if not names:
        raise ValueError(f"There is no variable to test. Pass var_names from {list(available)}.")

    scores = {name: _z_scores(by_chain_and_draw(available[name]), first, last) for name in names}
    return xr.Dataset(scores, attrs={"first": first, "last": last})


def _z_scores(variable: xr.DataArray, first: float, last: float) -> xr.DataArray:
    n_draws = variable.sizes["draw"]
    lengths = [math.ceil(share * (n_draws - 1)) + 1 for share in (first, last)]
    if min(lengths) < _LEAST_DRAWS:
        raise ValueError(
            f"Of {n_draws} draws, the shorter part would hold {min(lengths)}, and a variance needs "
            f"{_LEAST_DRAWS}. Sample more draws, or raise first or last."
        )
    read, layout = Entries(variable), variable.isel(draw=0, drop=True)
    scores = np.empty((len(variable), math.prod(variable.shape[2:])))
    for entries in blocks(scores.shape[1], len(scores) * n_draws):
        series = np.moveaxis(read(entries), 1, -1).reshape(-1, n_draws).astype(float)
        # After this shift a constant chain is exactly zero, with no rounding in its means.
        series -= series[:, :1].copy()
        start, end = series[:, : lengths[0]], series[:, -lengths[1] :]
        with np.errstate(divide="ignore", invalid="ignore"):
            error = np.sqrt(_variance_of_mean(start) + _variance_of_mean(end))
            z = (start.mean(axis=1) - end.mean(axis=1)) / error
        scores[:, entries] = z.reshape(len(scores), -1)
    return layout.copy(data=scores.reshape(layout.shape))


def _variance_of_mean(series: np.ndarray) -> np.ndarray:
    """For each row, by the Yule-Walker autoregression of least AIC (Levinson's recursion)."""
    n = series.shape[1]
    centred = series - series.mean(axis=1, keepdims=True)
    lags = range(min(n - 2, int(10 * np.log10(n))) + 1)
    covariance = np.array([(centred[:, lag:] * centred[:, : n - lag]).sum(1) / n for lag in lags])

    weights, innovation = covariance[:0], covariance[0]
    least_aic, density = n * np.log(innovation), innovation * n / (n - 1)
    for order in lags[1:]:
        predicted = (weights * covariance[order - 1 : 0 : -1]).sum(axis=0)
        partial = (covariance[order] - predicted) / innovation
        weights = np.vstack([weights - partial * weights[::-1], partial])
        innovation = innovation * (1 - partial**2)
        aic = n * np.log(innovation) + 2 * order
        at_zero = innovation * n / (n - order - 1) / (1 - weights.sum(axis=0)) ** 2
        density, least_aic = np.where(aic < least_aic, at_zero, density), np.fmin(aic, least_aic)
    return density / n
