"""Each stratum's rate in a reference population, from a mapping, a table or a file."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from stcluster.util.messages import show_rows, show_values
from stcluster.util.spelling import find_name

from .panels.strata import stratum_keys
from .tables.columns import parse_variables
from .tables.files import read_content
from .tables.notation import make_notation
from .tables.table import load_table, number_rows
from .tables.times import parse_times

Reference: TypeAlias = str | os.PathLike[str] | pd.DataFrame | pd.Series | Mapping


def reference_rates(
    reference: Reference, data: xr.Dataset, cases: str, population: str, by_period: bool
) -> xr.DataArray:
    """Over stratum, with a coordinate for each of the strata's columns, and perhaps over time."""
    strata = list(data.attrs["strata"])
    table, delimiter = _table(reference, strata)
    notation = replace(make_notation(None, None, None), delimiter=delimiter)
    found = {name: find_name(name, table.columns) for name in (*strata, "rate", cases, population)}
    found |= {n: find_name(n.removesuffix("_"), table.columns) for n in strata if not found[n]}
    sources = ["rate"] if found["rate"] is not None else [cases, population]
    if any(found[name] is None for name in (*strata, *sources)):
        raise ValueError(
            f"The reference needs the columns {show_values([*strata, 'rate'])}, or {cases!r} and "
            f"{population!r} in place of 'rate'. It has {show_values(table.columns, limit=12)}."
        )
    parts = list(parse_variables({n: table[found[n]] for n in sources}, notation).values())
    if any(part.dtype.kind != "f" for part in parts):
        raise ValueError(f"In the reference, {show_values(sources)} must hold numbers.")
    rates = parts[0] if len(parts) == 1 else parts[0] / np.where(parts[1] == 0, np.nan, parts[1])
    if (is_bad := (rates < 0) | np.isinf(rates)).any():
        raise ValueError(f"A reference rate must be 0 or more.{show_rows(table[is_bad])}")

    keys = pd.DataFrame({n: stratum_keys(table[found[n]]) for n in strata}, range(len(table)))
    stratum = keys.groupby(strata).ngroup().to_numpy() if strata else np.zeros(len(table), int)
    places = {"stratum": stratum}
    names = (find_name(name, table.columns) for name in (data.attrs["time"], "time"))
    if (time := next((name for name in names if name is not None), None)) is not None:
        places = {"time": parse_times(table[time], data.attrs["time_format"]), **places}
    elif by_period:
        raise ValueError(
            "Reference rates by period need a column 'time'. Add it, or drop by_period."
        )
    index = pd.MultiIndex.from_arrays(list(places.values()), names=list(places))
    if index.has_duplicates:
        repeats = show_rows(table[index.duplicated(keep=False)])
        raise ValueError(f"The reference has several rates for one stratum. Keep one.{repeats}")
    first = np.unique(stratum, return_index=True)[1]
    coords = {name: ("stratum", keys[name].to_numpy(object)[first]) for name in strata}
    return pd.Series(rates, index).to_xarray().assign_coords(coords).assign_attrs(rates="reference")


def _table(reference: Reference, strata: list[str]) -> tuple[pd.DataFrame, str | None]:
    if isinstance(reference, str | os.PathLike):
        path = Path(reference).expanduser()
        table = load_table(read_content(path), path, columns=strata, encoding=None, sheet=None)
        table.require_full_rows()
        return table.cells, table.delimiter
    if isinstance(reference, Mapping):
        reference = pd.Series(dict(reference))
    if isinstance(reference, pd.Series):
        if not any(reference.index.names) and reference.index.nlevels == len(strata):
            reference = reference.rename_axis(strata)
        reference = reference.to_frame("rate")
    if not isinstance(reference, pd.DataFrame):
        raise TypeError(
            "reference= takes a mapping from strata to rates, a Series, a DataFrame or a file's "
            f"path, not {type(reference).__name__}."
        )
    return number_rows(reference.reset_index() if any(reference.index.names) else reference), None
