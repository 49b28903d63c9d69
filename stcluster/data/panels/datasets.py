"""Panels from xarray Datasets and NetCDF files, whatever their dimensions are called."""

import io
from collections.abc import Hashable
from pathlib import Path

import pandas as pd
import xarray as xr

from stcluster.data.limits import check_size
from stcluster.data.tables.columns import parse_variables
from stcluster.data.tables.table import number_rows
from stcluster.data.tables.times import parse_times
from stcluster.util.ids import clean_ids, require_unique_ids, sorted_unique_ids
from stcluster.util.messages import show_values, unknown_name
from stcluster.util.spelling import find_name

from .grids import DIMS, Request

_ENGINES = {"netcdf3": "scipy", "netcdf4": "h5netcdf"}


def open_netcdf(content: bytes, path: Path, kind: str) -> xr.Dataset:
    """Open a NetCDF file, leaving its values unread until their size has been checked."""
    try:
        return xr.open_dataset(
            io.BytesIO(content),
            engine=_ENGINES[kind],
            decode_times=xr.coders.CFDatetimeCoder(time_unit="us"),
            decode_timedelta=False,
        )
    except (OSError, ValueError, TypeError, LookupError) as error:
        if "unable to decode time" in str(error):
            raise ValueError(
                f"The times in {path} have a unit or a calendar that cannot be read as dates. "
                "Store them as days since a date of the standard calendar, or as plain numbers."
            ) from error
        raise ValueError(
            f"{path} cannot be read as NetCDF ({error}). It may be cut short; write it again."
        ) from error


def find_axes(dataset: xr.Dataset, request: Request) -> tuple[Hashable, Hashable]:
    """The dimensions, or the variables along one dimension, that hold the ids and the times."""
    if len(request.times) != 1:
        raise ValueError("For a Dataset or a NetCDF file, time= names one dimension.")
    labels = [name for name, variable in dataset.variables.items() if variable.ndim == 1]
    choices = list(dict.fromkeys([*dataset.dims, *labels]))
    if not choices:
        raise ValueError("The Dataset has no variables. If it is a saved fit, use stcluster.load.")
    axes = []
    for argument, name in zip(DIMS, (request.region, *request.times), strict=True):
        axes.append(find_name(name, choices))
        if axes[-1] is None:
            problem = f"The Dataset has no dimension {name!r}; name it with {argument}="
            raise ValueError(unknown_name(problem, name, choices))
    return axes[0], axes[1]


def from_dataset(dataset: xr.Dataset, request: Request, *, is_file: bool) -> xr.Dataset:
    """Rename, clean and sort the axes. A file's variables are converted as a table's are."""
    region, time = find_axes(dataset, request)
    for name in (region, time):
        if name not in dataset.dims:
            (dim,) = dataset[name].dims
            dataset = dataset.swap_dims({dim: name})
    refuse_shadowed_dims([*dataset.dims, *dataset.variables], [region, time], kind="variable")
    panel = dataset.rename({region: "region", time: "time"})
    check_axes(panel)
    if is_file:
        n_cells = panel.sizes["region"] * panel.sizes["time"]
        n_variables = sum(variable.size for variable in panel.data_vars.values()) // n_cells
        check_size(panel.sizes["region"], panel.sizes["time"], n_variables, str(region), str(time))
        panel = panel.load().drop_encoding()

    written = number_rows(pd.DataFrame({time: panel.indexes["time"]}))[time]
    time_format = request.time_format
    # A panel's numbers have been settled once already, and it must read back as it is.
    if time_format is None and not is_file and written.dtype.kind in "iuf":
        time_format = "number"
    ids = clean_ids(panel["region"].values)
    panel = panel.assign_coords(region=ids, time=parse_times(written, time_format))
    check_axes(panel)
    if is_file or request.notation.decimal or request.notation.replace:
        panel = _convert_variables(panel, request)
    return panel.sel(region=sorted_unique_ids(ids)).sortby("time").transpose(*DIMS, ...)


def _convert_variables(panel: xr.Dataset, request: Request) -> xr.Dataset:
    columns = {
        name: pd.Series(variable.values.ravel(), name=name)
        for name, variable in panel.data_vars.items()
    }
    converted = parse_variables(columns, request.notation)
    return panel.copy(data={name: converted[name].reshape(panel[name].shape) for name in columns})


def check_axes(panel: xr.Dataset) -> None:
    """Raise a ValueError unless each region and each time has a label of its own."""
    for dim in DIMS:
        if dim not in panel.indexes or panel.sizes[dim] == 0:
            raise ValueError(
                f"The panel has no labels along {dim!r}. Make it with read_panel, from a table "
                "or from a Dataset that has coordinates for its regions and times."
            )
    require_unique_ids(
        panel["region"].values, source="the panel", remedy="Keep one series for each region."
    )
    times = panel.indexes["time"]
    if times.has_duplicates:
        repeated = times[times.duplicated()].unique().astype(str)
        raise ValueError(f"Duplicate times in the panel: {show_values(repeated)}. Keep each once.")


def refuse_shadowed_dims(names: list[Hashable], axes: list[Hashable], *, kind: str) -> None:
    """Raise a ValueError if something other than the axes is called 'region' or 'time'."""
    for dim in DIMS:
        if dim in names and dim not in axes:
            raise ValueError(
                f"The panel's dimension {dim!r} cannot be made, because another {kind} is "
                f"already called {dim!r}. Rename or drop that one."
            )
