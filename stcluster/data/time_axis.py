"""A panel's time axis: its unit, its steps and its gaps, for everything that counts in time."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

_CALENDAR_UNITS = {"year": 12, "quarter": 3, "month": 1}
_CLOCK_UNITS = {"week": 604_800, "day": 86_400, "hour": 3_600, "minute": 60, "second": 1}
# Monthly stamps may wander this share of a month, as its middle or its first Monday does.
_WANDER = 0.25
_STRETCH = 1 / 3  # of a step, by which a later time may be off it, as a week of nine days is


@dataclass(frozen=True, eq=False)
class TimeAxis:
    """Increasing times, measured in the unit that they were taken in.

    Attributes:
        times: Numbers or dates.
        unit: From "year" down to "second", or "unit" for plain numbers.
        lengths: The units from each time to the next.
        step: The usual length.
        positions: What a formula calls ``time``: numbers as they are, and dates as steps from 0.
    """

    times: np.ndarray
    unit: str
    lengths: np.ndarray
    step: float
    positions: np.ndarray

    @classmethod
    def of(cls, times: np.ndarray) -> "TimeAxis":
        """Describe increasing numbers or dates.

        >>> axis = TimeAxis.of(np.array(["2021-01", "2021-02", "2021-03", "2021-06"], "M8[D]"))
        >>> axis.unit, axis.positions, axis.runs
        ('month', array([0., 1., 2., 5.]), array([0, 0, 0, 1]))
        """
        if times.dtype.kind != "M":
            numbers = times.astype(np.float64)
            are_years = ((numbers % 1 == 0) & (numbers > 1800) & (numbers < 2200)).all()
            lengths = np.diff(numbers)
            return cls(times, "year" if are_years else "unit", lengths, _usual(lengths), numbers)
        if (months := _whole_months(times)) is not None:
            whole_step = np.gcd.reduce(months)
            unit = next(name for name, size in _CALENDAR_UNITS.items() if whole_step % size == 0)
            lengths = np.diff(months) / _CALENDAR_UNITS[unit]
            return cls(times, unit, lengths, _usual(lengths), months / whole_step)
        seconds = (times - times[:1]) / np.timedelta64(1, "s")
        step = _usual(np.diff(seconds))
        unit = next((name for name, size in _CLOCK_UNITS.items() if step % size == 0), "second")
        size = _CLOCK_UNITS[unit]
        return cls(times, unit, np.diff(seconds) / size, step / size, seconds / step)

    @property
    def is_calendar(self) -> bool:
        """Whether the unit is a month, a quarter or a year, whose length in days varies."""
        return self.unit in _CALENDAR_UNITS

    @property
    def is_gap(self) -> np.ndarray:
        """Which steps are not the usual one. A week of nine days at a year's end is usual."""
        if self.is_calendar:
            return self.lengths != self.step
        return np.abs(self.lengths - self.step) >= self.step / 2

    @property
    def runs(self) -> np.ndarray:
        """For each time, the number of its run of usual steps."""
        return np.concatenate([[0], np.cumsum(self.is_gap)])

    def positions_of(self, times: np.ndarray) -> np.ndarray:
        """What a formula calls ``time``, at any times of this axis's kind."""
        if self.times.dtype.kind != "M":
            return times.astype(np.float64)
        if self.is_calendar:
            own, months = (_months_from(self.times[0], each) for each in (self.times, times))
            return months / np.gcd.reduce(own)
        seconds = (times - self.times[0]) / np.timedelta64(1, "s")
        return seconds / (self.step * _CLOCK_UNITS[self.unit])

    def steps_to(self, times: np.ndarray) -> np.ndarray:
        """The index of each increasing time, on this axis continued at its usual step.

        It is -1 for a time that is not on it.
        """
        steps, is_later = pd.Index(self.times).get_indexer(times), times > self.times[-1]
        positions = np.r_[self.positions[-1], self.positions_of(times[is_later])]
        lengths = np.diff(positions) / _usual(np.diff(self.positions))
        is_whole = (lengths > 0.5) & (np.abs(lengths - lengths.round()) < _STRETCH)
        steps[is_later] = np.where(is_whole, len(self.times) - 1 + lengths.round().cumsum(), -1)
        return steps

    def following(self, count: int) -> np.ndarray:
        """The next times, at the usual step."""
        last, lengths = self.times[-1], self.step * np.arange(1, count + 1)
        if self.times.dtype.kind != "M":
            return (last + lengths).astype(self.times.dtype)
        if not self.is_calendar:
            return last + (lengths * _CLOCK_UNITS[self.unit]).astype("timedelta64[s]")
        months = pd.offsets.MonthEnd if pd.DatetimeIndex(self.times).is_month_end.all() else _months
        later = [pd.Timestamp(last) + months(int(n * _CALENDAR_UNITS[self.unit])) for n in lengths]
        return np.array(later, self.times.dtype)

    def span(self, length: float) -> str:
        """A length in words, such as '5 years'."""
        return f"{length:.4g} {self.unit}{'' if length == 1 else 's'}"

    def sources(self, lags: np.ndarray) -> np.ndarray:
        """For each time and lag, the position of the time that many steps earlier, or -1."""
        runs = self.runs
        earlier = np.arange(len(runs))[:, None] - lags
        return np.where((earlier >= 0) & (runs[earlier.clip(0)] == runs[:, None]), earlier, -1)


def coordinate_text(place: object) -> str:
    """One coordinate value as text, a date without its midnight."""
    if isinstance(place, np.datetime64):
        return str(pd.Timestamp(place)).removesuffix(" 00:00:00")
    return str(place)


def _usual(lengths: np.ndarray) -> float:
    return float(np.quantile(lengths, 0.5, method="lower")) if len(lengths) else 1.0


def _months(count: int) -> pd.DateOffset:
    return pd.DateOffset(months=count)


def _months_from(first: np.datetime64, dates: np.ndarray) -> np.ndarray:
    return (dates.astype("datetime64[M]") - first.astype("datetime64[M]")).astype(np.int64)


def _whole_months(dates: np.ndarray) -> np.ndarray | None:
    """The months since the first date, if each date has a month of its own and one place in it."""
    months = dates.astype("datetime64[M]")
    counts = (months - months[:1]).astype(np.int64)
    if len(dates) < 2 or (np.diff(counts) == 0).any():
        return None
    start, end = (each.astype("datetime64[D]") for each in (months, months + 1))
    # Three periods of four weeks also lie in months of their own, but their steps are equal.
    is_fixed = len(dates) > 2 and _usual(np.diff(dates) / np.timedelta64(1, "D")) == 28
    if is_fixed and not (np.diff(dates) % np.timedelta64(28, "D")).any():
        return None
    return counts if np.ptp((dates - start) / (end - start)) <= _WANDER else None
