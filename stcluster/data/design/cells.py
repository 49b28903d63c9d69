"""A panel as a flat table of cells, and the checks that point at its rows."""

from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd
import xarray as xr
from pandas.api import types

from stcluster.data.panels.panel import DIMS
from stcluster.util.messages import show_rows, unknown_name
from stcluster.util.spelling import find_name


def cell_table(panel: xr.Dataset, regions: np.ndarray, names: Iterable[str]) -> pd.DataFrame:
    """One row for each region and time, time running fastest, with the named variables.

    `regions` starts with the panel's own. The rest get only what does not vary by region.
    """
    times = panel["time"].values
    columns = {"region": np.repeat(regions, len(times)), "time": np.tile(times, len(regions))}
    for name in names:
        if name not in DIMS:
            variable = panel[require_variable(panel, name, named_by="The model")]
            columns[name] = _flatten(variable, len(regions), len(times))
    return pd.DataFrame(columns)


def _flatten(variable: xr.DataArray, n_regions: int, n_times: int) -> np.ndarray:
    if not set(variable.dims) <= set(DIMS):
        raise ValueError(
            f"{variable.name!r} has the dimensions {variable.dims}, but a model takes only "
            "'region' and 'time'. Select or sum over the others."
        )
    grid = variable.variable.set_dims(DIMS).values
    if "region" in variable.dims and len(grid) < n_regions:
        grid = pd.DataFrame(grid).reindex(range(n_regions)).to_numpy()
    return np.broadcast_to(grid, (n_regions, n_times)).flatten()


def require_variable(panel: xr.Dataset, name: str, *, named_by: str) -> Hashable:
    """The panel's spelling of a variable's name, or a ValueError that suggests a near miss."""
    found = name if name in panel.variables else find_name(name, panel.data_vars)
    if found is None:
        problem = f"{named_by} names {name!r}, which is not a column of the panel"
        raise ValueError(unknown_name(problem, name, panel.variables))
    return found


def refuse_cells(is_bad: np.ndarray, cells: pd.DataFrame, names: list[str], message: str) -> None:
    """Raise a ValueError that shows the bad cells' values of `names`, if there are any."""
    if is_bad.any():
        shown = list(dict.fromkeys([*DIMS, *names]))
        raise ValueError(message + show_rows(cells.loc[is_bad, shown]))


def numeric_column(cells: pd.DataFrame, name: str) -> np.ndarray:
    """A column as float64, with NaN where it is missing."""
    column = cells[name]
    if types.is_datetime64_any_dtype(column) or types.is_timedelta64_dtype(column):
        raise ValueError(f"{name!r} holds dates or durations. Convert it to numbers.")
    numbers = pd.to_numeric(column, errors="coerce")
    message = f"{name!r} has values that are not numbers. Correct them or leave them empty."
    refuse_cells((numbers.isna() & column.notna()).to_numpy(), cells, [name], message)
    return numbers.to_numpy(np.float64, na_value=np.nan)
