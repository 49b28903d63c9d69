"""The types of a panel's columns: times, numbers and text."""

import warnings

import numpy as np
import pandas as pd
from pandas.api import types

from stcluster.data.messages import show_rows, show_values

_MISSING_TEXT = ["", "na", "n/a", "#n/a", "nan", "null"]
_ISO_DATE = r"\d{4}-\d{2}(?:-\d{2}(?:[T ].+)?)?"
_COMPACT_DATE = r"(?:19|20)\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])"
# A number with decoration, such as '<5', '1,234' or '12 %'.
_NUMBER_LIKE = r"[^\w]*\d[\d\W]*"


def parse_times(column: pd.Series) -> np.ndarray:
    """Convert a time column to numbers or to datetime64, and refuse anything ambiguous."""
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    if types.is_datetime64_any_dtype(column):
        return _dates(column, column)

    is_numeric = types.is_numeric_dtype(column) and not types.is_bool_dtype(column)
    text = _as_text(column)
    numbers = column if is_numeric else pd.to_numeric(text, errors="coerce")
    if numbers.notna().mean() <= 0.5:
        iso_text = text.where(text.str.fullmatch(_ISO_DATE, na=False))
        return _dates(pd.to_datetime(iso_text, format="ISO8601", errors="coerce", utc=True), column)

    _require_times(np.isfinite(numbers.to_numpy(np.float64, na_value=np.nan)), column)
    if text.str.fullmatch(_COMPACT_DATE).all():
        warnings.warn(
            f"The times in {column.name!r}, such as {text.iloc[0]}, look like dates but are read "
            "as numbers, which jump at each new month. Write dates as YYYY-MM-DD.",
            stacklevel=4,
        )
    return numbers.to_numpy(np.int64 if types.is_integer_dtype(numbers) else np.float64)


def parse_values(column: pd.Series) -> np.ndarray:
    """Convert a variable to float64 if it is numeric, otherwise to text. NaN marks a gap."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return _as_text(column, missing=[""]).to_numpy(object, na_value=np.nan)
    if types.is_datetime64_any_dtype(column):
        return _naive_dates(column)
    if types.is_numeric_dtype(column):
        return column.to_numpy(np.float64, na_value=np.nan)

    text = _as_text(column)
    numbers = pd.to_numeric(text, errors="coerce")
    if numbers.count() == text.count():
        return numbers.to_numpy(np.float64, na_value=np.nan)
    if spoilers := spoiled_numbers(text):
        warnings.warn(
            f"Column {column.name!r} is read as text because of {show_values(spoilers)}. "
            "If it holds numbers, write them plainly (1234.5) and leave missing values empty.",
            stacklevel=4,
        )
    return text.to_numpy(object, na_value=np.nan)


def spoiled_numbers(column: pd.Series) -> list[str]:
    """The entries that are not numbers, in a text column that seems meant to hold numbers."""
    text = _as_text(column).dropna()
    is_number = pd.to_numeric(text, errors="coerce").notna()
    is_decorated = text.str.fullmatch(_NUMBER_LIKE) & ~text.str.fullmatch(_ISO_DATE)
    if text.empty or (is_number | is_decorated).mean() < 0.5:
        return []
    return list(text[~is_number].unique())


def _as_text(column: pd.Series, missing: list[str] = _MISSING_TEXT) -> pd.Series:
    text = column.astype(object).astype("string").str.strip()
    return text.mask(text.str.lower().isin(missing))


def _dates(dates: pd.Series, original: pd.Series) -> np.ndarray:
    _require_times(dates.notna().to_numpy(), original)
    return _naive_dates(dates)


def _naive_dates(dates: pd.Series) -> np.ndarray:
    if dates.dt.tz is not None:
        dates = dates.dt.tz_convert(None)
    # Microseconds, unlike nanoseconds, reach back before 1678.
    return dates.dt.as_unit("us").to_numpy()


def _require_times(is_valid: np.ndarray, column: pd.Series) -> None:
    if not is_valid.all():
        raise ValueError(
            f"Some times in {column.name!r} are missing or unreadable. Make them all numbers or "
            "all ISO dates (YYYY-MM-DD); pandas.to_datetime(..., format=...) converts other "
            f"forms.{show_rows(column[~is_valid].to_frame())}"
        )
