"""The ways to write a day, a week, a month or a quarter. Each period becomes its first day."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .languages import ENGLISH_MONTHS
from .numerals import matches

DATE = np.dtype("datetime64[us]")

_MONTHS = {name: str(number) for number, name in enumerate(ENGLISH_MONTHS, start=1)}
# The shorthand of the templates below. Text meets them in lower case, its months in English.
_PARTS = {
    "Y": r"(?P<year>\d{4})",
    "Z": r"(?P<short_year>\d\d)",
    "M": r"(?P<month>\d\d?)",
    "B": f"(?P<month>{'|'.join(_MONTHS)})",
    "D": r"(?P<day>\d\d?)",
    # With no separator, all parts but the first have a fixed width.
    "X": r"(?P<year>(?:19|20)\d\d)",
    "N": r"(?P<month>\d\d)",
    "E": r"(?P<day>\d\d)",
    "W": r"(?P<week>\d\d?)",
    "K": r"(?:week|wk|kw|w)",
    "Q": r"0?(?P<quarter>\d)",
    # KW is a quarter in Dutch and a week in German, so both are tried.
    "T": r"(?:quarter|kw|[qtk])",
    "C": r"(?:[ t,:]+(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d))? ?(?P<half>[ap]m)?)?",
    "-": r"[-/._, ]+",
    "~": r"[-/._, ]*",
}


@dataclass(frozen=True)
class Reading:
    """One way to write a period."""

    name: str  # the value of time_format= that asks for it
    template: str  # in the shorthand of `_PARTS`
    is_automatic: bool = True  # whether it is tried when time_format= is not given

    @property
    def pattern(self) -> str:
        return "".join(_PARTS.get(part, part) for part in self.template)

    def dates(self, text: pd.Series) -> np.ndarray:
        """The first day of each entry, or NaT if it is written another way or does not exist."""
        dates = np.full(len(text), "NaT", DATE)
        fits = matches(text, self.pattern)
        if fits.any():
            parts = text[fits].astype(object).str.extract(re.compile(f"^{self.pattern}$"))
            dates[fits] = _assemble(parts, weeks_start_on_sunday=self.name == "epi-week")
        return dates


_WEEKS = ("Y~K~W", "K~W-Y", "W~K~Y")
_BARE_WEEKS = ("X~W", "W~X", "Y~W", "W-Y", "Y~(?:se|[suv])~W", "(?:se|[suv])~W-Y")
READINGS = (
    *(Reading("day-first", template) for template in ("D-M-YC", "D-M-ZC", "D~B~YC", "D-B-ZC")),
    *(Reading("month-first", template) for template in ("M-D-YC", "M-D-ZC", "B~D-YC")),
    *(Reading("year-first", template) for template in ("Y-M-DC", "Z-M-DC", "Y-B-DC")),
    Reading("day-first", "DNX"),
    Reading("month-first", "MEX"),
    Reading("day-first", "DNZ", is_automatic=False),
    Reading("month-first", "MEZ", is_automatic=False),
    Reading("year-first", "ZNE", is_automatic=False),
    *(Reading("month", template) for template in ("Y-M", "M-Y", "Y~(?:month|mm?)~M", "Y~B", "B~Y")),
    # Jan-20 is also how a spreadsheet shows the 20th of January.
    *(Reading("month", template, is_automatic=False) for template in ("XM", "MX", "YM", "B~Z")),
    *(Reading("quarter", template) for template in ("Y~T~Q", "T~Q-Y", "Q~T~Y", "Y-Q~T")),
    Reading("quarter", "Y~Q", is_automatic=False),
    *(Reading("iso-week", template) for template in _WEEKS),
    *(Reading("iso-week", template, is_automatic=False) for template in _BARE_WEEKS),
    *(Reading("epi-week", template, is_automatic=False) for template in _WEEKS + _BARE_WEEKS),
)


def _assemble(parts: pd.DataFrame, *, weeks_start_on_sunday: bool) -> np.ndarray:
    def part(name: str, default: int) -> np.ndarray:
        if name not in parts:
            return np.full(len(parts), default)
        return parts[name].replace(_MONTHS).fillna(str(default)).astype(np.int64).to_numpy()

    year = part("year", 0) if "year" in parts else _with_century(part("short_year", 0))
    if "week" in parts:
        first, following = (_first_week(each, weeks_start_on_sunday) for each in (year, year + 1))
        days = first + 7 * (part("week", 1) - 1)
        return np.where((first <= days) & (days < following), days, np.datetime64("NaT"))

    month = 3 * part("quarter", 1) - 2 if "quarter" in parts else part("month", 1)
    months = (12 * (year - 1970) + month - 1).astype("datetime64[M]")
    days = months.astype("datetime64[D]") + (part("day", 1) - 1)
    hour, minute, second = (part(name, 0) for name in ("hour", "minute", "second"))
    if "half" in parts:
        hour = np.where(parts["half"].isna(), hour, hour % 12 + 12 * (parts["half"] == "pm"))
    exists = (month >= 1) & (month <= 12) & (days.astype("datetime64[M]") == months)
    exists &= (60 * hour + minute <= 24 * 60) & (minute < 60) & (second < 60)
    clock = (3600 * hour + 60 * minute + second).astype("timedelta64[s]")
    return np.where(exists, days + clock, np.datetime64("NaT"))


def _with_century(years: np.ndarray) -> np.ndarray:
    """From 1969 to 2068, unless that would tear a series such as 65 to 72 apart."""
    distinct = np.unique(years)
    first = distinct[np.diff(distinct, prepend=distinct[-1] - 100).argmax()]
    return years + np.where(years < (first if distinct[-1] >= 69 else 69), 2000, 1900)


def _first_week(year: np.ndarray, weeks_start_on_sunday: bool) -> np.ndarray:
    """In both calendars, week 1 is the one that holds the 4th of January."""
    fourth = (year - 1970).astype("datetime64[Y]").astype("datetime64[D]") + 3
    weekday = "Sun" if weeks_start_on_sunday else "Mon"
    return np.busday_offset(fourth, 0, roll="backward", weekmask=weekday)
