"""What a user says about how a table writes its values."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from pandas.api import types

from stcluster.util.messages import show_values
from stcluster.util.spelling import tidy

from .numerals import MARKS, TEXT, read_numbers


@dataclass(frozen=True)
class Notation:
    """How a table writes its values.

    Attributes:
        decimal: The decimal mark, or None to tell it from the numbers.
        replace: The number, or NaN, that stands in for each of some entries.
        delimiter: The file's delimiter, or None for a workbook. It tells how far to trust that
            1.234 is a fraction.
    """

    decimal: str | None = None
    replace: Mapping[str, float] = field(default_factory=dict)
    delimiter: str | None = ","


def make_notation(
    decimal: str | None,
    missing: str | float | Iterable[str | float] | None,
    replace: Mapping[str, float] | None,
) -> Notation:
    """Check a reader's arguments about values."""
    if decimal not in (None, *MARKS):
        raise ValueError(f"decimal= is the decimal mark, '.' or ',', not {decimal!r}.")
    if missing is None:
        missing = []
    entries = (
        [missing] if isinstance(missing, str) or not isinstance(missing, Iterable) else missing
    )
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
