"""Summaries of the draws that ``stc.predict`` adds to a fit."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from stcluster.data.panels.panel import DIMS
from stcluster.fits import PREDICTED_CELLS, PREDICTIONS, Fit, group, group_names, with_dims

from .cell_joins import match_times
from .scales import band_quantiles

HUB_QUANTILES = (0.01, 0.025, *(round(0.05 * step, 2) for step in range(1, 20)), 0.975, 0.99)


def predicted(fit: Fit) -> xr.DataArray:
    """The response's draws, over (chain, draw, region, time)."""
    if PREDICTIONS not in group_names(fit):
        raise ValueError("The fit has no predictions. Pass the result of stc.predict.")
    draws = group(fit, PREDICTIONS)
    return with_dims(draws[draws.attrs["response"]], "chain", "draw", *DIMS)


def predicted_cells(fit: Fit, name: str) -> xr.DataArray:
    """Their ``response``, where it was given, or their ``exposure``."""
    draws, values = predicted(fit), with_dims(group(fit, PREDICTED_CELLS)[name], *DIMS)
    return values.sel({dim: draws[dim].to_numpy() for dim in DIMS})


def pooled_draws(draws: xr.DataArray) -> np.ndarray:
    return draws.to_numpy().reshape(-1, *draws.shape[2:])


def quantiles_of(draws: np.ndarray, levels: Sequence[float]) -> np.ndarray:
    """Each is one of the draws, so that a count's are whole."""
    return np.quantile(draws, levels, axis=0, method="inverted_cdf")


def exceedance(fit: Fit, threshold: float, relative: bool) -> xr.DataArray:
    if not (np.ndim(threshold) == 0 and np.asarray(threshold).dtype.kind in "iuf"):
        raise ValueError(f"threshold must be one number, not {threshold!r}.")
    if not np.isfinite(threshold):
        raise ValueError(f"threshold must be a finite number, not {threshold}.")
    draws, exposure = predicted(fit), predicted_cells(fit, "exposure")
    if relative and (exposure.fillna(1) == 1).all():
        raise ValueError("The model has no expected counts or trials. Leave relative unset.")
    limit = threshold * exposure.to_numpy() if relative else threshold
    return exposure.copy(data=(pooled_draws(draws) > limit).mean(axis=0)).where(exposure.notnull())


def prediction_table(
    fit: Fit, *, prob: float = 0.95, threshold: float | None = None, relative: bool = False
) -> pd.DataFrame:
    """A row for each cell of `stc.predict`'s result.

    Args:
        prob: The probability between ``lower`` and ``upper``, which bound the observation.
        threshold: Adds ``exceedance``, the chance of an observation above it.
        relative: The threshold is for the count divided by its expected count or its trials.
    """
    draws = predicted(fit)
    values = pooled_draws(draws)
    lower, upper = band_quantiles(prob)
    columns = {"mean": values.mean(axis=0)}
    ends = quantiles_of(values, [0.5, lower, upper])
    columns |= dict(zip(("median", "lower", "upper"), ends, strict=True))
    if threshold is not None:
        columns["exceedance"] = exceedance(fit, threshold, relative).to_numpy()
    summary = xr.Dataset({name: (DIMS, column) for name, column in columns.items()})
    summary = summary.assign_coords({name: draws[name] for name in (*DIMS, "horizon")})
    return summary.to_dataframe(DIMS).reset_index()[[*DIMS, "horizon", *columns]]


def hubverse_table(
    fit: Fit,
    *,
    target: str | None = None,
    reference_date: Any = None,
    quantiles: Sequence[float] = HUB_QUANTILES,
) -> pd.DataFrame:
    """The forecasts in `stc.predict`'s result, in the hubverse's format for quantiles.

    Args:
        target: The hub's name for the response; by default its own.
        reference_date: The period that has horizon 0: by default the last one observed, or else
            one of the predicted ones.
        quantiles: By default the 23 that most hubs ask for.
    """
    draws, levels = predicted(fit), np.unique(quantiles)
    if levels.dtype.kind != "f" or not (levels.size and 0 < levels[0] <= levels[-1] < 1):
        raise ValueError(f"quantiles= must hold numbers between 0 and 1, not {quantiles!r}.")
    last = group(fit, "observed_data")["cell_time"].to_numpy().max()
    times = pd.Index(np.append(last, draws["time"][draws["horizon"] > 0]))
    draws = draws.isel(time=(draws["horizon"] > 0).to_numpy())
    if not draws.sizes["time"]:
        raise ValueError(
            "No predicted period is after the last observed one, so there is no forecast. Give "
            "stc.predict new_data with later times."
        )
    origin = 0
    if reference_date is not None:
        asked = pd.Index([reference_date], dtype=times.dtype)
        origin = match_times(asked, times, "reference_date=", "the forecast")[0]
    horizon = draws["horizon"].to_numpy() - np.append(0, draws["horizon"])[origin]
    values = np.moveaxis(quantiles_of(pooled_draws(draws), levels.tolist()), 0, -1)
    region, time, level = np.nonzero(~np.isnan(values))
    return pd.DataFrame(
        {
            "reference_date": times[origin],
            "target": target or str(draws.name),
            "horizon": horizon[time],
            "target_end_date": draws["time"].to_numpy()[time],
            "location": draws["region"].to_numpy()[region].astype(str),
            "output_type": "quantile",
            "output_type_id": levels[level],
            "value": values[region, time, level],
        }
    )
