"""The types of a table's variables: numbers, dates or text."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd
from pandas.api import types

from stcluster.data.entries import Entries, distinct_text
from stcluster.data.notation import Notation, replace_codes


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
    """Dates as datetime64, in UTC if they have a zone."""
    if dates.dt.tz is not None:
        dates = dates.dt.tz_convert(None)
    # Microseconds, unlike nanoseconds, reach back before 1678.
    return dates.dt.as_unit("us").to_numpy()


def _is_typed(column: pd.Series) -> bool:
    return (
        isinstance(column.dtype, pd.CategoricalDtype)
        or types.is_datetime64_any_dtype(column)
        or types.is_numeric_dtype(column)
    )


def _typed(column: pd.Series, notation: Notation) -> np.ndarray:
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes, _, text = distinct_text(column)
        return text.mask(text == "").to_numpy(object, na_value=np.nan)[codes]
    if types.is_datetime64_any_dtype(column):
        return naive_dates(column)
    return replace_codes(column.to_numpy(np.float64, na_value=np.nan), notation.replace)
