"""Observations of regions over time, from a file or a table, as an xarray Dataset."""

import dataclasses
import os
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from stcluster.data.limits import check_rows
from stcluster.data.tables import table as tables
from stcluster.data.tables.files import file_format, read_content
from stcluster.data.tables.notation import make_notation
from stcluster.data.tables.remarks import observation_rows
from stcluster.data.tables.table import load_table, number_rows, refuse_arguments
from stcluster.data.tables.times import check_time_format
from stcluster.util.messages import show_values, unknown_name
from stcluster.util.spelling import find_name, fold, tidy

from .datasets import check_axes, find_axes, from_dataset, open_netcdf, refuse_shadowed_dims
from .grids import DIMS, Request, from_long, from_wide, period_columns

__all__ = ["DIMS", "check_axes", "read_by_stratum", "read_panel"]


def read_panel(
    source: str | os.PathLike[str] | pd.DataFrame | xr.Dataset,
    region: str = "region",
    time: str | Sequence[str] = "time",
    *,
    wide: str | Sequence[str] | None = None,
    time_format: str | None = None,
    decimal: str | None = None,
    missing: Sequence[str | float] | None = None,
    replace: Mapping[str, float] | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> xr.Dataset:
    """Read observations of regions over time.

    A file that can be read in two ways raises a ValueError that names the argument to pass.

    Args:
        source: A CSV, TSV, Excel, Parquet or NetCDF file, plain or gzipped; a DataFrame; or a
            Dataset.
        region: The column or dimension of region ids.
        time: The column or dimension of times. A list names a year and a week, month or quarter,
            or a year, a month and a day.
        wide: For a table with a column for each period, the name to give its values. A list
            reads several variables from columns such as ``cases_2020``.
        time_format: "day-first", "month-first", "year-first", "month", "quarter", "iso-week",
            "epi-week", "excel" (serial numbers), "number", or a pattern such as "%d/%m/%Y".
        decimal: The decimal mark, "." or ",". The other one then separates thousands.
        missing: More entries that mean a missing value, such as ``["<5", -99]``.
        replace: The numbers that some entries stand for, such as ``{"<5": 2, "-": 0}``.
        encoding: The encoding of a text file that has no byte-order mark.
        sheet: The name of the sheet, if a workbook has several tables.

    Returns:
        A Dataset with the sorted dimensions `region` and `time`, and a variable for each other
        column. A region and time that has no row is a missing cell (NaN).
    """
    check_time_format(time_format)
    request = Request(
        *_check_names(region, time, wide), time_format, make_notation(decimal, missing, replace)
    )
    return _read(source, request, encoding, sheet)


def read_by_stratum(
    source: str | os.PathLike[str] | pd.DataFrame,
    strata: str | Sequence[str],
    region: str = "region",
    time: str | Sequence[str] = "time",
    *,
    time_format: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    **notation: Any,
) -> xr.Dataset:
    """A long table over (region, time, stratum). ``has_row`` tells absent rows from blank ones."""
    defaults = dict.fromkeys(["decimal", "missing", "replace"])
    for name in notation.keys() - defaults.keys():
        known = [*defaults, "time_format", "encoding", "sheet"]
        raise TypeError(unknown_name(f"Rows by stratum are not read with {name}=", name, known))
    check_time_format(time_format)
    names = (strata,) if isinstance(strata, str) else strata
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise ValueError(f"strata= names a column or a list, as ['age', 'sex'], not {strata!r}.")
    keys, marks = _check_names(region, time, None), make_notation(*(defaults | notation).values())
    if len({fold(name) for name in (keys[0], *keys[1], *names)}) <= len(keys[1]) + len(names):
        raise ValueError("region=, time= and strata= must all name different columns.")
    return _read(source, Request(*keys, time_format, marks, tuple(names)), encoding, sheet)


def _read(source: Any, request: Request, encoding: str | None, sheet: str | None) -> xr.Dataset:
    if isinstance(source, str | os.PathLike):
        if encoding is not None and not isinstance(encoding, str):
            raise ValueError(f"encoding= is a name, such as 'cp1252', not {encoding!r}.")
        return _from_file(Path(source).expanduser(), request, encoding, sheet)
    if not isinstance(source, pd.DataFrame | xr.Dataset):
        raise TypeError(
            "read_panel takes the path of a file, a pandas DataFrame or an xarray Dataset, "
            f"not {type(source).__name__}."
        )
    refuse_arguments(f"a {type(source).__name__}", encoding=encoding, sheet=sheet)
    if isinstance(source, pd.DataFrame):
        return _from_frame(source, request)
    refuse_arguments("a Dataset", wide=request.wide or None)
    return _from_any_dataset(source, request, is_file=False)


def _check_names(
    region: str, time: str | Sequence[str], wide: str | Sequence[str] | None
) -> tuple[str, tuple[str, ...], tuple[str, ...]]:
    times = tuple(time) if isinstance(time, list | tuple) else (time,)
    if not all(isinstance(name, str | int) for name in (region, *times)) or not 0 < len(times) < 4:
        raise ValueError(
            "region= names one column, and time= one column or a list such as ['year', 'week'], "
            f"not {region!r} and {time!r}."
        )
    if wide is None:
        if len({fold(name) for name in (region, *times)}) <= len(times):
            raise ValueError(
                f"region= and time= are {region!r} and {time!r}. Name different columns."
            )
        return region, times, ()
    variables = tuple(wide) if isinstance(wide, list | tuple) else (wide,)
    if not variables or not all(isinstance(name, str) and name for name in variables):
        raise ValueError(
            f"wide= is the name to give the table's values, such as 'cases', not {wide!r}."
        )
    if time != "time":
        raise ValueError("A wide table has its times in the header. Leave out time= or wide=.")
    return region, (), variables


def _from_file(path: Path, request: Request, encoding: str | None, sheet: str | None) -> xr.Dataset:
    content = read_content(path)
    kind = file_format(content)
    if kind == "parquet":
        refuse_arguments("a Parquet file", encoding=encoding, sheet=sheet)
        return _from_frame(tables.read_parquet(content, path), request)
    if kind.startswith("netcdf"):
        refuse_arguments("a NetCDF file", encoding=encoding, sheet=sheet, wide=request.wide or None)
        with open_netcdf(content, path, kind) as dataset:
            return _from_any_dataset(dataset, request, is_file=True)

    names = [request.region, *request.times]
    table = load_table(content, path, columns=names, encoding=encoding, sheet=sheet)
    del content
    cells, request = _match_columns(table.cells, request)
    cells = observation_rows(dataclasses.replace(table, cells=cells), request.region, request.times)
    notation = dataclasses.replace(request.notation, delimiter=table.delimiter)
    lay_out = from_wide if request.wide else from_long
    return lay_out(cells, dataclasses.replace(request, notation=notation), is_text=True)


def _from_any_dataset(dataset: xr.Dataset, request: Request, *, is_file: bool) -> xr.Dataset:
    region, time = (dataset[name] for name in find_axes(dataset, request))
    if region.dims != time.dims and request.strata is not None:
        return _from_frame(dataset.to_dataframe().reset_index(), request)
    if region.dims != time.dims:
        return from_dataset(dataset, request, is_file=is_file)
    # Ids and times along one dimension are a long table.
    names = [name for name, variable in dataset.variables.items() if variable.dims == time.dims]
    names = [name for name in names if name not in dataset.dims or name in (region.name, time.name)]
    check_rows(time.size, len(names), "The Dataset")
    columns = {name: dataset[name].variable.to_index_variable().to_index() for name in names}
    return _from_frame(pd.DataFrame(columns), request)


def _from_frame(frame: pd.DataFrame, request: Request) -> xr.Dataset:
    if frame.columns.nlevels > 1:
        raise ValueError("The table's columns have several levels of names. Keep one level.")
    keys = request.region, *request.times, *(request.strata or ())
    indexed = (find_name(name, frame.index.names) for name in keys)
    levels = [name for name in indexed if name is not None and name not in frame.columns]
    table = number_rows(frame.reset_index(levels) if levels else frame)
    table, request = _match_columns(table, request)
    return (from_wide if request.wide else from_long)(table, request, is_text=False)


def _match_columns(table: pd.DataFrame, request: Request) -> tuple[pd.DataFrame, Request]:
    """Find the columns of ids and times, in any letter case, and spell the request as they are."""
    table = table.rename(columns=lambda name: tidy(name) if isinstance(name, str) else name)
    table = tables.split_joined_keys(table, request.region)
    tables.require_unique_columns(table)
    wanted = [request.region, *request.times]
    found: list[Any] = [find_name(name, table.columns) for name in wanted]
    if None in found:
        raise _no_such_column(found.index(None), wanted, table, request)
    # Whoever asks for 'region' in a file headed REGION expects 'cases' too.
    if any(
        name != column and name == fold(name) for name, column in zip(wanted, found, strict=True)
    ):
        uses = Counter(map(fold, table.columns))
        lowered = {n: n.lower() for n in table.columns if isinstance(n, str) and uses[fold(n)] == 1}
        table, found = table.rename(columns=lowered), [lowered.get(n, n) for n in found]
    if request.wide and "time" in table.columns:
        raise ValueError("The table has a column 'time', so it is long. Leave wide= out.")
    refuse_shadowed_dims(list(table.columns), found, kind="column")
    request = dataclasses.replace(request, region=found[0], times=tuple(found[1:]))
    if request.strata is None:
        return table, request
    strata = {name: find_name(name, table.columns) for name in request.strata}
    for name in (name for name, column in strata.items() if column is None):
        raise ValueError(unknown_name(f"strata= names {name!r}, which is no column", name, table))
    # The dimension is called stratum, and the marks of rows has_row.
    taken = {name: f"{name}_" for name in ("stratum", "has_row")}
    names = tuple(taken.get(str(column), str(column)) for column in strata.values())
    return table.rename(columns=taken), dataclasses.replace(request, strata=names)


def _no_such_column(
    position: int, wanted: list[str], table: pd.DataFrame, request: Request
) -> ValueError:
    name, argument = wanted[position], "time" if position else "region"
    problem = f"The panel has no column {name!r}; name the right one with {argument}="
    message = unknown_name(problem, name, table.columns)
    periods = period_columns(list(table.columns), "", request)
    if position and len(periods) > 1:
        message += (
            f" If {show_values(periods.index, limit=2)} are periods, give their values a name "
            "instead, as in wide='cases'."
        )
    return ValueError(message)
