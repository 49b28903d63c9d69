"""A column of times as numbers or dates, refusing whatever can be read in two ways."""

import re
from collections.abc import Sequence
from datetime import datetime

import numpy as np
import pandas as pd
from pandas.api import types

from stcluster.util.messages import show_rows, show_values, unknown_name, warn_user

from .calendars import READINGS
from .columns import local_or_utc, naive_dates
from .entries import distinct_text
from .languages import in_english, unit_named
from .numbered_times import refuse_disguised_dates, restore_last_zeros
from .numerals import matches, plain_signs, read_numbers

TIME_FORMATS = (*dict.fromkeys(reading.name for reading in READINGS), "excel", "number")

_ISO_DATE = r"\d{4}-\d\d-\d\d(?:[t ].+)?|(?:19|20)\d\d[01]\d[0-3]\d"
_COMPACT_DATE = r"\d{3,4}(?:19|20)\d\d"
_OFFSET = r"(:\d\d(?:\.\d+)?) ?(?:z|[+-]\d\d(?::?\d\d)?)$"
_DOTTED_MONTH = r"(?:0?[1-9]|1[0-2])\.(?:19|20)\d\d"
_YEAR_IN_THOUSANDS = r"1[.,]9\d\d|2[.,]0\d\d"
_COUNTER = r"(?:week|wk|kw|w|day|month|year|fy|period|t)[ _]?"
_REMARK = r"(.*\d) ?(?:\*+|\([^()]+\)|\[.+\])"
_SEASON = re.compile(r"(?i)season|saison|temporada|fiscal|financial|^fy$")
_EXCEL_EPOCH = np.datetime64("1899-12-30", "us")
# Statistical offices file what has no known week or month under period 99.
_UNKNOWN_PERIOD = r"\d{4}[-_ ]?[wmq]99"
_PERIOD_FORMATS = {"week": "iso-week"} | {unit: unit for unit in ("epi-week", "month", "quarter")}


def check_time_format(time_format: object) -> None:
    """Raise a ValueError unless this is None, a named format or a strftime pattern."""
    is_pattern = isinstance(time_format, str) and "%" in time_format
    if time_format not in (None, *TIME_FORMATS) and not is_pattern:
        problem = f"time_format={time_format!r} is neither a name nor a pattern such as '%d/%m/%Y'"
        raise ValueError(unknown_name(problem, time_format, TIME_FORMATS))


def parse_times(column: pd.Series, time_format: str | None = None) -> np.ndarray:
    """Convert a time column to numbers or to datetime64."""
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    if types.is_datetime64_any_dtype(column):
        _require_times(column.notna().to_numpy(), column, "Give each row a date.")
        return naive_dates(column)

    codes, _, text = distinct_text(column)
    if "%" not in (time_format or "") and (has_remark := matches(text, _REMARK)).any():
        warn_user(f"The times {show_values(text[has_remark])} are read without their remarks.")
        text = text.str.replace(f"^{_REMARK}$", r"\1", regex=True)
    times = _read(_normalise(text), codes, column, time_format)
    if types.is_numeric_dtype(column) and times.dtype.kind != "M":
        return column.to_numpy(np.int64 if types.is_integer_dtype(column) else np.float64)
    return times[codes]


def join_time_columns(
    table: pd.DataFrame, names: Sequence[str], time_format: str | None
) -> tuple[pd.Series, str]:
    """Make one column of a year and a period, or of a year, a month and a day, and its format."""
    if time_format is None:
        names, time_format = _calendar_columns(names)
    parts = []
    for name in names:
        codes, _, text = distinct_text(table[name])
        parts.append(_normalise(text).take(codes).set_axis(table.index))
    joined = parts[0]
    for part in parts[1:]:
        joined = joined + "-" + part
    return joined.rename("-".join(names)), time_format


def _calendar_columns(names: Sequence[str]) -> tuple[Sequence[str], str]:
    """The columns that settle the time, from the year down, and the format that they make."""
    if season := next(filter(_SEASON.search, map(str, names)), None):
        remedy = "Name a column of calendar years, or if it is one, pass time_format=."
        raise ValueError(f"The periods of one {season!r} may lie in two years. {remedy}")
    units = [unit_named(str(name)) for name in names]
    named = dict(zip(units, names, strict=True))
    if None in named or len(named) < len(names):
        usual = (("year", None), ("month", None), ("day", None))
        if len(names) == 3 and all(unit in each for unit, each in zip(units, usual, strict=True)):
            return names, "year-first"
        if len(names) == 2 and units[1] in _PERIOD_FORMATS:
            return names, _PERIOD_FORMATS[units[1]]
    elif named.keys() == {"year", "month", "day"}:
        return [named[unit] for unit in ("year", "month", "day")], "year-first"
    elif "year" in named and "day" not in named:
        finest = next(unit for unit in _PERIOD_FORMATS if unit in named)
        return [named["year"], named[finest]], _PERIOD_FORMATS[finest]
    raise ValueError(
        "time= takes the year first and then the period, or a year, a month and a day, but it is "
        f"unclear what {names[-1]!r} counts. With two columns, pass time_format='iso-week', "
        "'epi-week', 'month' or 'quarter'; a pattern such as '%Y-%j' reads the columns joined by -."
    )


def is_unknown_period(column: pd.Series) -> np.ndarray:
    """Which entries name a year but no period of it, as 2021W99 does."""
    if not (types.is_string_dtype(column) or isinstance(column.dtype, pd.CategoricalDtype)):
        return np.zeros(len(column), dtype=bool)
    codes, _, text = distinct_text(column)
    return matches(text.str.lower(), _UNKNOWN_PERIOD)[codes]


def looks_like_time(text: pd.Series, time_format: str | None) -> np.ndarray:
    """Which of some column names are meant as times, even if mistyped."""
    text = _normalise(text)
    english = in_english(text)
    patterns = [r"-?\d.*", rf"{_COUNTER}\d+", *(reading.pattern for reading in READINGS)]
    is_time = np.any([matches(english, pattern) for pattern in patterns], axis=0)
    if time_format is not None and "%" in time_format:
        is_time |= ~np.isnat(_with_pattern(text, time_format))
    return is_time


def _normalise(text: pd.Series) -> pd.Series:
    return plain_signs(text).str.lower().str.replace(r"^(\d+)[.,]0$", r"\1", regex=True)


def _read(
    text: pd.Series, codes: np.ndarray, column: pd.Series, time_format: str | None
) -> np.ndarray:
    """The time of each distinct entry, under the one reading that fits them all."""
    readings = _readings(text, time_format)
    counts = np.bincount(codes)
    scores = [counts[np.isfinite(times)].sum() for _, times in readings]
    name, times = readings[int(np.argmax(scores))]
    is_valid = np.isfinite(times)
    if not is_valid.all():
        _require_times(is_valid[codes], column, _remedy(text, name, is_valid, time_format))
    for (other_name, other), score in zip(readings, scores, strict=True):
        # Of two readings with one name, the first is the usual one.
        if score == len(codes) and other_name != name and (other != times).any():
            first = np.flatnonzero(other != times)[0]
            one, another = (f"{pd.Timestamp(each[first]):%d %B %Y}" for each in (times, other))
            raise ValueError(
                f"The dates in {column.name!r} are ambiguous: {text[first]!r} is {one} with "
                f"time_format={name!r} and {another} with time_format={other_name!r}, and every "
                "date fits both. Pass the one that is right."
            )
    if name != "number":
        return times
    if time_format is None:
        refuse_disguised_dates(text, times, counts, column)
    is_whole = (times == np.round(times)).all() and np.abs(times).max() < 2**53
    return times.astype(np.int64) if is_whole else times


def _readings(text: pd.Series, time_format: str | None) -> list[tuple[str, np.ndarray]]:
    if time_format is not None and "%" in time_format:
        return [(time_format, _with_pattern(text, time_format))]
    is_iso = matches(text, _ISO_DATE)
    english = text if is_iso.all() else in_english(text)
    numbers = _as_numbers(english)
    if time_format == "number":
        return [("number", numbers)]
    if time_format == "excel":
        is_day = (numbers > 0) & (numbers < 3e6)
        seconds = np.round(np.where(is_day, numbers, np.nan) * 86_400)
        return [("excel", _EXCEL_EPOCH + seconds.astype("timedelta64[s]"))]

    iso = _iso_dates(text.where(is_iso))
    if not np.isnat(iso).any():
        return [("year-first", iso)]
    if time_format is None and matches(text, _YEAR_IN_THOUSANDS).all():
        return [("number", _as_numbers(text.str.replace(r"\D", "", regex=True)))]
    text = english.str.replace(r"\.$|(:\d\d) ?(?:utc|gmt|\+00)$", r"\1", regex=True)
    if time_format is not None:
        text = restore_last_zeros(text)
        return [(each.name, each.dates(text)) for each in READINGS if each.name == time_format]
    if (years := _fiscal_years(text)) is not None:
        return [("number", years)]
    # 20200106, 06012020 and 01.2020 are numbers too, but nobody means them so.
    is_date = is_iso | matches(text, _DOTTED_MONTH)
    dated = [(each.name, each.dates(text)) for each in READINGS if each.is_automatic]
    is_date |= matches(text, _COMPACT_DATE) & np.isfinite([dates for _, dates in dated]).any(axis=0)
    as_numbers = [("number", numbers)] if is_date.mean() <= 0.5 else []
    if as_numbers and np.isfinite(numbers).all():
        return as_numbers
    return [*as_numbers, ("year-first", iso), *dated]


def _as_numbers(text: pd.Series) -> np.ndarray:
    bare = text.str.replace(f"^{_COUNTER}", "", regex=True)
    point, comma = read_numbers(bare, "."), read_numbers(bare, ",")
    # 2,020 could be either, so it is left unread.
    point[matches(bare, ".*,.*") & ~np.isnan(comma)] = np.nan
    return comma if matches(bare, r"-?\d+(?:,(?:\d\d?|\d{4,}))?").all() else point


def _iso_dates(text: pd.Series) -> np.ndarray:
    def in_utc(text: pd.Series) -> np.ndarray:
        dates = pd.to_datetime(text.str.upper(), format="ISO8601", errors="coerce", utc=True)
        return naive_dates(dates)

    local = text.str.replace(_OFFSET, r"\1", regex=True)
    return in_utc(text) if local.equals(text) else local_or_utc(in_utc(local), in_utc(text))


def _with_pattern(text: pd.Series, pattern: str) -> np.ndarray:
    try:
        utc = naive_dates(pd.to_datetime(text, format=pattern, errors="coerce", utc=True))
    except ValueError as error:
        raise ValueError(f"time_format={pattern!r} is not a usable pattern: {error}") from None
    if "%z" not in pattern or np.isnat(utc).any():
        return utc
    local = [datetime.strptime(entry.upper(), pattern).replace(tzinfo=None) for entry in text]
    return local_or_utc(np.array(local, utc.dtype), utc)


def _fiscal_years(text: pd.Series) -> np.ndarray | None:
    """The first year of each span such as 2010/11, which would otherwise pass for a month."""
    if not matches(text, r"\d{4}[-/](?:\d\d){1,2}").all():
        return None
    first, last = (part.astype(np.int64).to_numpy() for part in (text.str[:4], text.str[5:]))
    is_span = (last == first + 1) | (last == (first + 1) % 100)
    return first.astype(np.float64) if is_span.all() and (len(text) > 1 or last[0] > 12) else None


def _remedy(text: pd.Series, name: str, is_valid: np.ndarray, time_format: str | None) -> str:
    unread = text[~is_valid]
    if (unread == "").all():
        return "Give each row a time, also where cells are merged, or delete these rows."
    if not matches(unread, r".*\d.*").any() and is_valid.any():
        return "Correct them, or delete rows that are not data, such as units or a second header."
    if name == "iso-week" and matches(unread, r"\d{4}\D*53|\D*53\D+\d{4}").any():
        return (
            "Not every year has an ISO week 53. If these are epidemiological weeks, which start "
            "on Sunday, pass time_format='epi-week'. If the first days of January are filed "
            "under week 53, they belong to the year before."
        )
    if time_format is not None:
        return f"They do not fit time_format={time_format!r}. Correct them, or change that."
    english = in_english(text)
    fitting = dict.fromkeys(
        repr(each.name) for each in READINGS if not np.isnat(each.dates(english)).any()
    )
    if fitting:
        return f"Correct them, or if all are of that kind pass time_format={' or '.join(fitting)}."
    return (
        "Write them all one way, such as ISO dates (YYYY-MM-DD), or describe them with a pattern, "
        "as in time_format='%d/%m/%Y'."
    )


def _require_times(is_valid: np.ndarray, column: pd.Series, remedy: str) -> None:
    if not is_valid.all():
        raise ValueError(
            f"Some times in {column.name!r} are missing or unreadable. {remedy}"
            f"{show_rows(column[~is_valid].to_frame())}"
        )
