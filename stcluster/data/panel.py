"""A long table of regions and times as an xarray Dataset."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from stcluster.data.columns import parse_times, parse_values
from stcluster.data.ids import clean_ids, require_unique_ids, sorted_unique_ids
from stcluster.data.messages import show_rows, show_values, unknown_name
from stcluster.data.table import number_rows, read_text_table, require_unique_columns

DIMS = ("region", "time")


def read_panel(
    source: str | os.PathLike[str] | pd.DataFrame | xr.Dataset,
    region: str = "region",
    time: str = "time",
) -> xr.Dataset:
    """Read observations of regions over time.

    Args:
        source: A CSV file (plain or gzipped) or a DataFrame with one row for each region and
            time, or a Dataset.
        region: The column or dimension of region ids.
        time: The column or dimension of times, which are numbers or ISO dates.

    Returns:
        A Dataset with the sorted dimensions `region` and `time`, and a variable for each other
        column. A region and time that has no row is a missing cell (NaN).
    """
    if region == time:
        raise ValueError(f"region= and time= are both {region!r}. Name two different columns.")
    if isinstance(source, xr.Dataset):
        return _from_dataset(source, region, time)
    if isinstance(source, pd.DataFrame):
        indexed = [name for name in (region, time) if name in source.index.names]
        levels = [name for name in indexed if name not in source.columns]
        table = number_rows(source.reset_index(levels) if levels else source)
        return _from_table(table, region, time, infer_integers=False)
    if isinstance(source, str | os.PathLike):
        table = read_text_table(Path(source).expanduser())
        return _from_table(table, region, time, infer_integers=True)
    raise TypeError(
        "read_panel takes the path of a CSV file, a pandas DataFrame or an xarray Dataset, "
        f"not {type(source).__name__}."
    )


def _from_table(table: pd.DataFrame, region: str, time: str, *, infer_integers: bool) -> xr.Dataset:
    require_unique_columns(table)
    _check_names(list(table.columns), region, time, kind="column")
    if table.empty:
        raise ValueError("The panel has no rows. It needs one row for each region and time.")

    row_ids = clean_ids(table[region], infer_integers=infer_integers)
    is_blank = row_ids.astype(str) == ""
    if is_blank.any():
        raise ValueError(
            f"Some rows have no region id in {region!r}. Fill them in or drop them. (pandas reads "
            "the id NA as missing unless given keep_default_na=False.)"
            f"{show_rows(table[is_blank])}"
        )
    regions = sorted_unique_ids(row_ids)
    times, time_index = np.unique(parse_times(table[time]), return_inverse=True)
    cells = pd.Index(pd.Index(regions).get_indexer(row_ids) * len(times) + time_index)

    is_duplicate = cells.duplicated(keep=False)
    if is_duplicate.any():
        duplicates = table[is_duplicate].iloc[np.argsort(cells[is_duplicate], kind="stable")]
        raise ValueError(
            f"The panel has duplicate rows for the same {region!r} and {time!r}. Drop the repeats, "
            f"or add them up if they are parts of one count.{show_rows(duplicates)}"
        )

    variables = {}
    for name, column in table.drop(columns=[region, time]).items():
        # A column with no name is the row numbering that pandas and R write.
        if name != "":
            values = parse_values(column)
            grid = pd.Series(values, cells, values.dtype).reindex(range(len(regions) * len(times)))
            variables[str(name)] = (DIMS, grid.to_numpy(copy=True).reshape(len(regions), -1))
    return xr.Dataset(variables, coords={"region": regions, "time": times})


def _from_dataset(dataset: xr.Dataset, region: str, time: str) -> xr.Dataset:
    for argument, name in zip(DIMS, (region, time), strict=True):
        if name not in dataset.dims:
            problem = f"The Dataset has no dimension {name!r}; name it with {argument}="
            raise ValueError(unknown_name(problem, name, dataset.dims))
    _check_names([*dataset.dims, *dataset.variables], region, time, kind="variable")
    panel = dataset.rename({region: "region", time: "time"})
    check_axes(panel)
    ids = clean_ids(panel["region"].values)
    times = parse_times(number_rows(pd.DataFrame({time: panel.indexes["time"]}))[time])
    panel = panel.assign_coords(region=ids, time=times)
    return panel.sel(region=sorted_unique_ids(ids)).sortby("time").transpose(*DIMS, ...)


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


def _check_names(names: list[object], region: str, time: str, *, kind: str) -> None:
    for argument, name in zip(DIMS, (region, time), strict=True):
        if name not in names:
            problem = f"The panel has no {kind} {name!r}; name the right one with {argument}="
            raise ValueError(unknown_name(problem, name, names))
    for dim, name in zip(DIMS, (region, time), strict=True):
        if dim in names and dim not in (region, time):
            raise ValueError(
                f"The {kind} {name!r} becomes the dimension {dim!r}, but another {kind} is "
                f"already called {dim!r}. Rename or drop that one."
            )
