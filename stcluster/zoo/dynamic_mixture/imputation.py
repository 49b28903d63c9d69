"""A dynamic mixture's predictions: in each cell, an equal mixture of one normal for each draw."""

import numpy as np
import xarray as xr
from scipy.optimize.elementwise import find_root
from scipy.special import ndtr, ndtri

from stcluster.data.panels.panel import DIMS
from stcluster.fits import Fit, with_dims
from stcluster.posterior.cell_joins import is_by_cell, match_cells
from stcluster.posterior.cells import blocks
from stcluster.posterior.scales import band_quantiles

from .fit import DynamicFit


def impute(fit: Fit, prob: float = 0.95, *, response: str | None = None) -> xr.Dataset:
    """The posterior predictive mean and interval of every cell, missing or not.

    They include the noise and the doubt about the label, and use no random numbers. In an
    observed cell they describe a replicate, whose label has been informed by the observation.

    Args:
        fit: The fit of ``stc.models.dynamic_mixture``.
        prob: The probability between ``lower`` and ``upper``, which are equal-tailed.
        response: Which one, if the model has several; by default the first.

    Returns:
        Over (region, time): ``mean``, ``lower`` and ``upper``; the data as ``response``, NaN
        where missing; and ``observed``, which is true where there is a value.
    """
    tail = band_quantiles(prob)[0]
    draws = DynamicFit(fit, response)
    data = draws.constant("response").to_numpy().copy()
    summary = np.empty((3, data.size))
    for cells in blocks(data.size, draws.n_draws):
        levels = draws.cell_levels(cells)
        summary[0, cells] = levels.mean(axis=0)
        summary[1, cells] = _lower_quantile(levels, draws.noise_sd, tail)
        summary[2, cells] = -_lower_quantile(-levels, draws.noise_sd, tail)
    variables = dict(
        zip(("mean", "lower", "upper"), summary.reshape(3, *data.shape), strict=True),
        response=data,
        observed=~np.isnan(data),
    )
    return xr.Dataset(
        {name: (DIMS, values) for name, values in variables.items()}, draws.coords, {"prob": prob}
    )


def predictive_coverage(
    fit: Fit,
    prob: float = 0.95,
    held_out: xr.DataArray | None = None,
    *,
    response: str | None = None,
) -> float:
    """The share of values that lie inside their intervals from `impute`.

    Args:
        fit: The fit of ``stc.models.dynamic_mixture``.
        prob: The probability inside each interval.
        held_out: Values over (region, time) of cells that the fit had as missing, and NaN
            elsewhere. They are joined by id and time. By default the fit's own data are checked,
            which flatters the model, since each value helped to choose its cell's label.
        response: As in `impute`.
    """
    low, high = band_quantiles(prob)
    draws = DynamicFit(fit, response)
    data = draws.constant("response")
    if held_out is None:
        cells = np.flatnonzero(data.notnull())
        values = data.to_numpy().ravel()[cells]
    else:
        cells, values = _held_out_cells(held_out, data)
    if not len(cells):
        raise ValueError("There is no value to check: all are missing. Give at least one.")

    inside = 0
    for block in blocks(len(cells), draws.n_draws):
        below = ndtr((values[block] - draws.cell_levels(cells[block])) / draws.noise_sd).mean(0)
        inside += int(((low <= below) & (below <= high)).sum())
    return inside / len(cells)


def _held_out_cells(held_out: object, response: xr.DataArray) -> tuple[np.ndarray, np.ndarray]:
    """The flat positions in the fit's panel of the held-out values, and those values."""
    if isinstance(held_out, xr.DataArray) and set(held_out.dims) < set(DIMS) <= {*held_out.coords}:
        scalars = [dim for dim in DIMS if held_out[dim].ndim == 0]
        if len(scalars) + held_out.ndim == len(DIMS):
            held_out = with_dims(held_out, *DIMS)
    if not is_by_cell(held_out):
        raise TypeError(
            "held_out must be a DataArray over 'region' and 'time' with coordinates for both, "
            "as in panel['y'].where(hidden). stc.read_panel makes a panel from a table."
        )
    if held_out.dtype.kind not in "iuf" or np.isinf(held_out).any():
        raise ValueError(
            "held_out must hold the finite values that were hidden, and NaN elsewhere, "
            "as in panel['y'].where(hidden)."
        )
    given = held_out.transpose(*DIMS).dropna("region", how="all").dropna("time", how="all")
    present = given.notnull().to_numpy()
    cells = match_cells(given, response, "held_out", "the fit")[present]
    if seen := int(response.notnull().to_numpy().ravel()[cells].sum()):
        raise ValueError(
            f"The fit observed {seen} of the {len(cells)} cells in held_out, so they are not held "
            "out. Fit panel['y'].where(~hidden), and pass held_out=panel['y'].where(hidden)."
        )
    return cells, given.to_numpy()[present]


def _lower_quantile(means: np.ndarray, sd: np.ndarray, tail: float) -> np.ndarray:
    """Of each column's mixture of normals, which lies among those of its components."""
    own = means + sd * ndtri(tail)

    def excess(point: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return ndtr((point - means[:, columns]) / sd).mean(axis=0) / tail - 1

    bracket = own.min(axis=0) - sd.min(), own.max(axis=0) + sd.min()
    return find_root(excess, bracket, args=(np.arange(own.shape[1]),), tolerances={"fatol": 1e-7}).x
