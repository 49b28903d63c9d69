"""The types of a table's variables: numbers, dates or text."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd
from pandas.api import types

from .entries import Entries, distinct_text
from .notation import Notation, replace_codes


def parse_variables(
    columns: Mapping[Hashable, pd.Series], notation: Notation
) -> dict[Hashable, np.ndarray]:
    """Convert the variables of one table. A column may settle the decimal mark of another."""
    written = {
        name: Entries(column, notation.replace)
        for name, column in columns.items()
        if not _is_typed(column)
    }
    marks = set().union(*(entries.marks for entries in written.values()))
    return {
        name: written[name].values(notation, marks) if name in written else _typed(column, notation)
        for name, column in columns.items()
    }


def spoiled_numbers(column: pd.Series) -> list[str]:
    """The entries that are not numbers, in a text column that seems meant to hold numbers."""
    entries = Entries(column, {})
    return entries.spoilers(".") if entries.is_mostly_numeric else []


def naive_dates(dates: pd.Series) -> np.ndarray:
    """Dates as datetime64 with no zone."""
    # Microseconds, unlike nanoseconds, reach back before 1678.
    local = dates.dt.tz_localize(None).dt.as_unit("us").to_numpy()
    if dates.dt.tz is None:
        return local
    return local_or_utc(local, dates.dt.tz_convert(None).dt.as_unit("us").to_numpy())


def local_or_utc(local: np.ndarray, utc: np.ndarray) -> np.ndarray:
    """Daily stamps keep their local day. Finer ones go to UTC, in which no hour repeats."""
    is_known = ~np.isnat(utc)
    local_clock, utc_clock = (
        np.unique((each - each.astype("datetime64[D]"))[is_known]) for each in (local, utc)
    )
    is_daily = len(local_clock) == 1 and not np.isnat(local[is_known]).any()
    return np.where(is_known, local, utc) if is_daily and utc_clock.any() else utc


def category_order(column: pd.Series) -> dict[str, list[str]]:
    """The attributes by which a panel's variable remembers the order of a pandas Categorical."""
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return {}
    levels = distinct_text(pd.Series(column.cat.categories))[2]
    return {"levels": [level for level in dict.fromkeys(levels) if level]}


def _is_typed(column: pd.Series) -> bool:
    is_category = isinstance(column.dtype, pd.CategoricalDtype)
    return is_category or types.is_datetime64_any_dtype(column) or types.is_numeric_dtype(column)


def _typed(column: pd.Series, notation: Notation) -> np.ndarray:
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes, _, text = distinct_text(column)
        return text.mask(text == "").to_numpy(object, na_value=np.nan)[codes]
    if types.is_datetime64_any_dtype(column):
        return naive_dates(column)
    return replace_codes(column.to_numpy(np.float64, na_value=np.nan), notation.replace)
