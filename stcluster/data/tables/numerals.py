"""Numbers written with a decimal point or a decimal comma, and with or without thousands."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

TEXT = pd.StringDtype("pyarrow")
MARKS = (".", ",")

_PLAIN = r"(?i:[+-]?(?:(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[+-]?[0-9]+)?|inf|infinity))"
_GROUPED = {
    # The second is the Indian grouping, 12,34,567.
    ".": r"[+-]?(?:[1-9][0-9]{0,2}(?:[, '][0-9]{3})+|[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3})"
    r"(?:\.[0-9]*)?",
    ",": r"[+-]?[1-9][0-9]{0,2}(?:[. '][0-9]{3})+(?:,[0-9]*)?",
}
_TYPOGRAPHY = str.maketrans(
    {
        **dict.fromkeys("\u2212\u2010\u2011\u2012\u2013", "-"),
        "\u2019": "'",
        **{chr(code): chr(code - 0xFEE0) for code in range(0xFF0B, 0xFF1A)},  # Full-width digits.
    }
)


def matches(text: pd.Series, pattern: str) -> np.ndarray:
    """Which entries are matched in full by a pattern in the syntax of RE2."""
    if text.empty:
        return np.zeros(0, dtype=bool)
    found = pc.match_substring_regex(pa.array(text.array), f"^(?:{pattern})$")
    return np.asarray(found.fill_null(False))


def plain_signs(text: pd.Series) -> pd.Series:
    """Replace typographic minus signs, apostrophes and full-width digits with ASCII ones."""
    is_fancy = ~matches(text, "[ -~]*")
    return with_entries(text, is_fancy, [entry.translate(_TYPOGRAPHY) for entry in text[is_fancy]])


def with_entries(text: pd.Series, is_chosen: np.ndarray, entries: list[str]) -> pd.Series:
    """The text with some entries replaced. Assigning them fails in pandas 3.0 if there is one."""
    if not entries:
        return text
    values = text.to_numpy(object)
    values[is_chosen] = entries
    return pd.Series(values, text.index, TEXT, text.name)


def read_numbers(text: pd.Series, mark: str) -> np.ndarray:
    """Each entry as float64 with `mark` as the decimal mark, or NaN if it is no such number."""
    numbers = np.full(len(text), np.nan)
    is_plain = matches(text, _PLAIN.replace(r"\.", f"[{mark}]"))
    numbers[is_plain] = _cast(text[is_plain], mark)
    if not is_plain.all() and (is_grouped := matches(text, _GROUPED[mark])).any():
        digits = text[is_grouped].str.replace(f"[^0-9{mark}-]", "", regex=True)
        numbers[is_grouped] = _cast(digits, mark)
    return numbers


def _cast(text: pd.Series, mark: str) -> np.ndarray:
    if mark == ",":
        text = text.str.replace(",", ".", regex=False)
    return np.asarray(pa.array(text, pa.large_string()).cast(pa.float64()))
