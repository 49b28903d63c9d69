"""Arrays over (region, time) that the user supplies, joined by id and time."""

from typing import Any, TypeGuard

import numpy as np
import pandas as pd
import xarray as xr

from stcluster.data.panels.panel import DIMS
from stcluster.data.time_axis import coordinate_text
from stcluster.util.ids import match_ids, require_unique_ids
from stcluster.util.messages import show_values

from .entries import evenly_spaced


def is_by_cell(values: object) -> TypeGuard[xr.DataArray]:
    """Whether this is a DataArray over region and time, with coordinates for both."""
    return isinstance(values, xr.DataArray) and set(values.dims) == set(DIMS) <= set(values.coords)


def match_cells(
    wanted: xr.DataArray, available: xr.DataArray, wanted_name: str, available_name: str
) -> np.ndarray:
    """The flat position in ``available`` of each cell of ``wanted``, as (region, time)."""
    ids = wanted["region"].to_numpy()
    require_unique_ids(ids, source=wanted_name, remedy="Keep one series for each region.")
    names = wanted_name, available_name
    rows = match_ids(ids, available["region"].to_numpy(), *names)
    columns = match_times(wanted.get_index("time"), available.get_index("time"), *names)
    return rows[:, None] * available.sizes["time"] + columns


def match_times(
    wanted: pd.Index, available: pd.Index, wanted_name: str, available_name: str
) -> np.ndarray:
    """The position in ``available`` of each time in ``wanted``."""
    for times, name in ((wanted, wanted_name), (available, available_name)):
        if times.has_duplicates:
            repeated = _shown(times[times.duplicated()].unique())
            raise ValueError(f"Duplicate times in {name}: {repeated}. Keep each once.")
    positions = available.get_indexer(wanted)
    if (positions < 0).any():
        raise ValueError(
            f"Some times of {wanted_name} are not in {available_name}: "
            f"{_shown(wanted[positions < 0])}. Choose from {_shown(available)}."
        )
    return positions


def _shown(times: pd.Index) -> str:
    values = times.to_numpy()
    return show_values(map(coordinate_text, values) if values.dtype.kind == "M" else values)


def chosen_times(known: pd.Index, times: Any, most: int) -> np.ndarray:
    """The positions of one time, of a list or of "all"; by default ``most``, evenly spaced."""
    if times is None or (isinstance(times, str) and times == "all"):
        return evenly_spaced(len(known), most if times is None else len(known))
    if (wanted := pd.Index(np.atleast_1d(times)).unique()).empty:
        raise ValueError('times= is empty. Give one or more of the fit\'s times, or "all".')
    return match_times(wanted, known, "times=", "the fit")
