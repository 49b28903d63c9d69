"""``stc.predict``: draws of the response and of its mean, in fitted cells or in others."""

from collections.abc import Callable
from numbers import Real
from typing import Literal

import geopandas as gpd
import numpy as np
import pandas as pd
import xarray as xr

from stcluster import fits
from stcluster.data.design.new_cells import Wanted, check_kind_of_times
from stcluster.data.design.observations import check_panel
from stcluster.data.panels.panel import DIMS
from stcluster.fits import PREDICTED_CELLS, PREDICTIONS, Fit, group
from stcluster.samplers.predictor import Predictor
from stcluster.sampling.memory import GB
from stcluster.sampling.settings import checked_seed
from stcluster.util.messages import check_choice, show_rows, warn_user
from stcluster.util.precision import in_double_precision

from .laws import Draws


@in_double_precision
def predict(
    fit: Fit,
    model: Callable,
    new_data: xr.Dataset | gpd.GeoDataFrame | None = None,
    *,
    sites: gpd.GeoDataFrame | None = None,
    response: str | None = None,
    incomplete: Literal["error", "blank"] = "error",
    seed: int | None = None,
    memory_gb: float = 1.0,
) -> Fit:
    """Draw the response, and its mean, once for each of a fit's draws. Nothing is refitted.

    Args:
        fit, model: A model from ``stc.models``, and its fit.
        new_data: A panel of the cells to predict, at fitted times or later ones, with all the
            variables that the model reads. By default the fitted panel, missing cells too.
            Without ``region`` it stands for all regions.
        sites: New stations of a dynamic mixture, from ``read_sites``. They may also be given as
            ``new_data``, for the fitted times.
        response: Which of a dynamic mixture's; by default the first.
        incomplete: What to do if a cell lacks a covariate, an expected count or a lagged exposure.
        memory_gb: Past this size, only every k-th draw is used.

    Returns:
        A new fit. Its ``predictions`` hold the response, by its own name, and its mean, as
        ``cases_mean`` for ``cases``, over (chain, draw, region, time). ``horizon`` counts the
        steps from the last period with an observation.
    """
    check_choice("incomplete", incomplete, ("error", "blank"))
    if not (isinstance(memory_gb, Real) and memory_gb > 0):
        raise ValueError(f"memory_gb={memory_gb!r} must be a number of gigabytes above 0.")
    seed, draws = checked_seed(seed), Draws(fit, model)
    draws.predictor = draws.predictor.of(response)
    if isinstance(new_data, gpd.GeoDataFrame) and sites is None:
        new_data, sites = None, new_data
    wanted = draws.predictor.wanted(fit, _checked(new_data, draws.predictor), sites)
    is_blank = wanted.is_incomplete
    if is_blank.all() or (incomplete == "error" and is_blank.any()):
        refuse_incomplete(wanted)

    if (every := draws.at_most(memory_gb * GB / (16 * is_blank.size))) > 1:
        warn_user(
            f"To save memory, one draw in {every} ({len(draws.chains) * len(draws.draws)} in all) "
            "is predicted. For more, raise memory_gb, or choose fewer cells with new_data."
        )
    values, means = np.empty((2, len(draws.chains), len(draws.draws), *is_blank.shape))
    rng = np.random.default_rng(seed)
    for chain, batch, laws in draws.laws(wanted.cells, seed):
        values[chain, batch], means[chain, batch] = laws.sample(rng), laws.mean
    values[:, :, is_blank] = means[:, :, is_blank] = np.nan

    name, dims = draws.predictor.data.response, ("chain", "draw", *DIMS)
    coords = {"region": wanted.regions, "time": wanted.times, "horizon": ("time", wanted.horizon)}
    exposure = np.where(is_blank, np.nan, wanted.cells.exposure)
    groups = {each: group(fit, each).copy() for each in fits.group_names(fit)}
    groups[PREDICTIONS] = xr.Dataset(
        {name: (dims, values), f"{name}_mean": (dims, means)},
        {"chain": draws.chains, "draw": draws.draws, **coords},
        {"response": name, "seed": seed},
    )
    groups[PREDICTED_CELLS] = xr.Dataset(
        {"response": (DIMS, wanted.response), "exposure": (DIMS, exposure)}, coords
    )
    return fits.make_fit(groups, fit.attrs)


def _checked(panel: xr.Dataset | None, predictor: Predictor) -> xr.Dataset | None:
    if panel is None:
        return None
    if isinstance(panel, xr.Dataset):
        # A selection such as .sel(time=2012) drops its dim.
        panel = panel.expand_dims([d for d in DIMS if d in panel.coords and not panel[d].ndim])
    is_everywhere = isinstance(panel, xr.Dataset) and "region" not in panel.dims
    check_panel(panel.assign_coords(region=[0]) if is_everywhere else panel)
    check_kind_of_times(predictor.data.times, panel["time"].to_numpy())
    return panel.sortby("time")


def refuse_incomplete(wanted: Wanted) -> None:
    what, where = next(iter(wanted.lacking.items()))
    rows, columns = np.nonzero(where)
    cells = pd.DataFrame({"region": wanted.regions[rows], "time": wanted.times[columns]})
    blank = ' or leave their predictions empty with incomplete="blank",'
    raise ValueError(
        f"{len(cells):,} of the {where.size:,} cells to predict lack {what}. Give it in new_data,"
        f"{blank * (not wanted.is_incomplete.all())} or choose other cells.{show_rows(cells)}"
    )
