"""What a user says about how a table writes its values."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from stcluster.util.messages import show_values
from stcluster.util.spelling import tidy

from .numerals import MARKS, TEXT, read_numbers


@dataclass(frozen=True)
class Notation:
    """How a table writes its values."""

    decimal: str | None = None  # None to tell the mark from the numbers
    replace: Mapping[str, float] = field(default_factory=dict)  # what some entries stand for
    delimiter: str | None = ","  # None for a workbook; tells how likely 1.234 is to be a fraction


def make_notation(
    decimal: str | None,
    missing: str | float | Iterable[str | float] | None,
    replace: Mapping[str, float] | None,
) -> Notation:
    """Check a reader's arguments about values."""
    if decimal not in (None, *MARKS):
        raise ValueError(f"decimal= is the decimal mark, '.' or ',', not {decimal!r}.")
    is_single = isinstance(missing, str) or not isinstance(missing, Iterable)
    entries: Any = [] if missing is None else [missing] if is_single else missing
    if isinstance(entries, Mapping) or not all(isinstance(e, str) or _is_real(e) for e in entries):
        raise ValueError(f"missing= is a list of entries, such as ['<5', -99], not {missing!r}.")
    if replace is None:
        replace = {}
    if not isinstance(replace, Mapping) or not all(map(_is_real, replace.values())):
        raise ValueError(f"replace= maps entries to numbers, as in {{'<5': 2}}, not {replace!r}.")
    gaps = {tidy(str(entry)): np.nan for entry in entries}
    numbers = {tidy(str(entry)): float(value) for entry, value in replace.items()}
    if both := sorted(gaps.keys() & numbers.keys()):
        raise ValueError(f"{show_values(both)} is in both missing= and replace=. Keep it in one.")
    return Notation(decimal, gaps | numbers)


def _is_real(value: object) -> bool:
    return types.is_integer(value) or types.is_float(value)


def replace_codes(numbers: np.ndarray, replace: Mapping[str, float]) -> np.ndarray:
    """Replace numeric codes, such as -99, however they were written."""
    replaced = numbers
    if replace:
        codes = read_numbers(pd.Series(list(replace), dtype=TEXT), ".")
        for code, value in zip(codes, replace.values(), strict=True):
            replaced = np.where(numbers == code, value, replaced)
    return replaced
