"""Times that are written as numbers but do not sort or subtract as numbers."""

import numpy as np
import pandas as pd

from stcluster.util.messages import warn_user

from .calendars import DATE, READINGS
from .numerals import matches

_YEAR_AND_PERIOD = r"(?:19|20)\d\d\.?(?:0[1-9]|[1-4]\d|5[0-3])"
_PLAUSIBLE_DATES = np.array(["1900", "2100"], "datetime64[us]")
# The days from 1954 to 2064.
_EXCEL_DAYS = (20_000, 60_000)
_PATTERNS = {"%y": r"\d\d", "%Y%j": r"\d{7}", "%Y%m%d%H": r"\d{10}", "%Y%m%d%H%M": r"\d{12}"}
# The highest count before each kind of period starts again.
_CYCLES = {12: "months", 52: "weeks", 53: "weeks", 365: "days", 366: "days"}


def refuse_disguised_dates(
    text: pd.Series, numbers: np.ndarray, counts: np.ndarray, column: pd.Series
) -> None:
    """Raise a ValueError if distinct `numbers`, each in `counts` rows, are probably dates."""

    def is_usual(is_so: np.ndarray) -> bool:
        return counts[is_so].sum() > 0.9 * counts.sum()

    if is_usual(matches(restore_last_zeros(text), _YEAR_AND_PERIOD)):
        kind, remedy = "a year and its period", "'month', 'quarter', 'iso-week' or 'epi-week'"
    elif remedy := " or ".join(map(repr, _formats_with_evener_steps(text, numbers))):
        kind = "dates or periods of a year, and are unevenly spaced as numbers"
    elif is_usual((numbers >= _EXCEL_DAYS[0]) & (numbers <= _EXCEL_DAYS[1])):
        kind, remedy = "Excel's serial numbers for dates", "'excel' to read them as dates"
    else:
        return
    raise ValueError(
        f"The times in {column.name!r}, such as {text[0]}, look like {kind}. Pass "
        f"time_format={remedy}, or time_format='number' if they are plain numbers."
    )


def _formats_with_evener_steps(text: pd.Series, numbers: np.ndarray) -> list[str]:
    candidates = [
        (pattern, pd.to_datetime(text, format=pattern, errors="coerce").to_numpy(DATE))
        for pattern, digits in _PATTERNS.items()
        if matches(text, digits).all() and (pattern != "%y" or {"99", "00"} <= set(text))
    ]
    if matches(text, r"\d{5,6}|\d{4}[.,]\d\d?").all():
        candidates = [(each.name, each.dates(restore_last_zeros(text))) for each in READINGS]
    formats = []
    for name, dates in candidates if len(text) > 2 else []:
        is_plausible = (dates >= _PLAUSIBLE_DATES[0]) & (dates < _PLAUSIBLE_DATES[1])
        if is_plausible.all() and 1.2 * _unevenness(dates) < _unevenness(numbers):
            formats.append(name)
    return list(dict.fromkeys(formats))


def _unevenness(times: np.ndarray) -> float:
    steps = np.diff(np.sort(times)).astype(np.float64)
    return steps.max() / steps.min() if steps.min() > 0 else np.inf


def restore_last_zeros(text: pd.Series) -> pd.Series:
    """Week 2020.10, once it has been a number, is 2020.1. Its neighbours tell it from week 1."""
    if not matches(text, r"\d{4}[.,]\d\d?").all():
        return text
    padded = text.str.pad(7, "right", "0")
    hundredths = np.sort(padded.str.replace("[.,]", "", regex=True).astype(np.int64))
    is_consecutive = len(text) > 1 and (np.diff(hundredths) == 1).all()
    return padded if is_consecutive or matches(text, r".*[.,]0\d").any() else text


def count_through_new_year(times: np.ndarray, series: np.ndarray, name: object) -> np.ndarray:
    """Go on counting where each series runs through one season, as from week 40 to week 20.

    `series` tells the regions of rows that are in the order of the table.
    """
    if times.dtype.kind != "i" or times.min() < 1 or (last := int(times.max())) not in _CYCLES:
        return times
    order = np.argsort(series, kind="stable")
    for rows in (order, order[::-1]):
        listed, is_same_series = times[rows], np.diff(series[rows]) == 0
        has_fallen = is_same_series & (np.diff(listed) < 0)
        falls = np.cumsum(np.concatenate([[0], has_fallen]))
        starts = np.flatnonzero(np.concatenate([[True], ~is_same_series]))
        is_next_year = falls > np.repeat(falls[starts], np.diff([*starts, len(rows)]))
        if not has_fallen.any() or len(np.unique(times)) < 4:
            continue
        end = listed[is_next_year].max()
        counted = np.where(times <= end, times + last, times)
        if (np.diff(counted[rows])[is_same_series] > 0).all():
            warn_user(
                f"The {_CYCLES[last]} in {name!r} start again after {last}, so those up to {end} "
                f"are taken for the next year's and numbered on, to {end + last}. To have dates, "
                "give each its year; to sort them as they are, pass time_format='number'."
            )
            return counted
    return times
