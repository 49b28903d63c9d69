"""A column of text read once for each distinct entry, which keeps long columns fast."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from stcluster.util.messages import show_rows, show_values, warn_user
from stcluster.util.spelling import tidy

from .notation import Notation, replace_codes
from .numerals import MARKS, TEXT, matches, plain_signs, read_numbers, with_entries

_MISSING_TEXT = ["", "na", "n/a", "#n/a", "n.a.", "#na", "<na>", "nan", "-nan", "null", "\\n"]
# Among words these may be a category, so they are missing only among numbers.
_MISSING_NUMBER = (
    r"(?i:none|missing|unknown|unreliable|no data|not available|not applicable|n[./]?d\.?|s/d"
    r"|\[[xz]\]|\.{1,3}|…|:(?: ?@?[a-z]{1,3})?|\?)"
)
# A remark on a value's quality: '153 p' (provisional), ': c', '12 [e]', '7*', '1.2 (Unreliable)'.
_FLAG = r"(?i: [bcdefinprsuz]{1,3}| ?\[[a-z ,]+\]| ?\((?:[a-z]|unreliable)\)| ?[*†‡]+)"
_FLAGGED = rf"(:|-?[0-9](?:[0-9., ]*[0-9])?){_FLAG}"
# Statistical offices use a dash for zero as often as for a missing value.
_DASH = "-{1,3}|\u2014"
_SHEET_ERROR = r"#(?:DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!)"
_SUPPRESSED = r"(?:[<>]=?|[≤≥]) ?[0-9][0-9., ]*|\*+|(?i:suppressed|\[c\])"
# A number with decoration, such as '<5', '(12)' or '12 %', but not a date.
_NUMBER_LIKE = r"[^\pL_]*\d[^\pL_]*"
_DATE_LIKE = r"\d{4}-\d{2}|\d+[-/]\d+[-/]\d+.*|\d\d?\.\d\d?\.\d+"


def distinct_text(column: pd.Series) -> tuple[np.ndarray, pd.Index, pd.Series]:
    """Each cell's position among the distinct entries, those entries, and their tidied text.

    A missing entry's text is empty.
    """
    try:
        codes, distinct = pd.factorize(column, use_na_sentinel=False)
    except (TypeError, NotImplementedError):  # Cells that hold lists.
        codes, distinct = pd.factorize(column.map(str))
    as_text = distinct if isinstance(distinct.dtype, pd.StringDtype) else distinct.astype(object)
    text = pd.Series(as_text).astype(TEXT).fillna("")
    is_untidy = ~matches(text, "(?:[!-~]+(?: [!-~]+)*)?")
    return codes, distinct, with_entries(text, is_untidy, list(map(tidy, text[is_untidy])))


class Entries:
    """The distinct entries of a column of text, read under each decimal mark."""

    def __init__(self, column: pd.Series, replace: Mapping[str, float]) -> None:
        self.column = column
        self.codes, distinct, self.text = distinct_text(column)
        signed = plain_signs(self.text).str.replace(r"^([0-9][0-9.,]*)-$", r"-\1", regex=True)
        self.is_replaced = self.text.isin(list(replace)).to_numpy(bool)
        self.is_flagged = matches(signed, _FLAGGED) & ~self.is_replaced
        if self.is_flagged.any():
            signed = signed.str.replace(f"^{_FLAGGED}$", r"\1", regex=True)
        self.readings = {mark: read_numbers(signed, mark) for mark in MARKS}
        if distinct.dtype == object:
            self._keep_typed_numbers(distinct)
        self.replacements = [replace[entry] for entry in self.text[self.is_replaced]]
        self.fits = {mark: ~np.isnan(self.readings[mark]) & ~self.is_replaced for mark in MARKS}

        words = signed[~(self.fits["."] | self.fits[","] | self.is_replaced)]
        self.is_missing = self._among(words, words.str.lower().isin(_MISSING_TEXT).to_numpy(bool))
        self.is_doubtful = self._among(words, matches(words, f"{_DASH}|{_SHEET_ERROR}"))
        is_gap = self._among(words, matches(words, _MISSING_NUMBER))
        self.is_settled = self.is_missing | is_gap | self.is_doubtful | self.is_replaced
        self.is_suppressed = self._among(words, matches(words, _SUPPRESSED))
        is_decorated = matches(words, _NUMBER_LIKE) & ~matches(words, _DATE_LIKE)
        is_numeric = self.fits["."] | self.fits[","] | self._among(words, is_decorated)
        counts = np.bincount(self.codes, minlength=len(self.text))
        self.is_mostly_numeric = 2 * counts[is_numeric].sum() >= counts[~self.is_settled].sum()

    def _keep_typed_numbers(self, distinct: pd.Index) -> None:
        """A cell that is stored as a number has no decimal mark to read."""
        is_float = np.array([isinstance(entry, float) for entry in distinct], dtype=bool)
        for numbers in self.readings.values():
            numbers[is_float] = distinct[is_float].to_numpy(np.float64)

    def _among(self, words: pd.Series, is_chosen: np.ndarray) -> np.ndarray:
        mask = np.zeros(len(self.text), dtype=bool)
        mask[words.index[is_chosen]] = True
        return mask

    def _only(self, mark: str) -> np.ndarray:
        return self.fits[mark] & ~(self.fits["."] & self.fits[","])

    @property
    def marks(self) -> set[str]:
        """The decimal marks that some number needs."""
        return {mark for mark in MARKS if self.is_mostly_numeric and self._only(mark).any()}

    def spoilers(self, mark: str) -> list[str]:
        return self.text[~(self.fits[mark] | self.is_settled)].drop_duplicates().tolist()

    def values(self, notation: Notation, table_marks: set[str]) -> np.ndarray:
        is_word = ~(self.fits["."] | self.fits[","] | self.is_settled)
        has_numbers = self.fits["."].any() or self.fits[","].any()
        if not is_word.any():
            return self._numbers(self._decimal_mark(notation, table_marks), notation)
        if has_numbers and self.is_suppressed[is_word].all():
            raise self._suppressed()
        if self.is_mostly_numeric:
            warn_user(
                f"Column {self.column.name!r} is read as text because of "
                f"{show_values(self.text[is_word])}. If it holds numbers, correct these, list them "
                "in missing=, or give their values with replace=."
            )
        text = self.text.mask(self.is_missing).to_numpy(object, na_value=np.nan)
        is_declared_missing = np.isnan(np.array(self.replacements, dtype=float))
        text[np.flatnonzero(self.is_replaced)[is_declared_missing]] = np.nan
        return text[self.codes]

    def _numbers(self, mark: str, notation: Notation) -> np.ndarray:
        if (is_misfit := ~(self.fits[mark] | self.is_settled)).any():
            raise ValueError(
                f"Some numbers in {self.column.name!r} do not fit decimal={mark!r}. Correct them, "
                f"or leave decimal= out to judge each column by itself.{self._rows(is_misfit)}"
            )
        if self.is_doubtful.any():
            entries = self.text[self.is_doubtful].drop_duplicates().tolist()
            warn_user(
                f"In {self.column.name!r}, {show_values(entries)} is read as missing. Confirm that "
                f"with missing={entries}, or if it means zero pass replace={{{entries[0]!r}: 0}}."
            )
        if self.is_flagged.any():
            warn_user(
                f"In {self.column.name!r}, {self.is_flagged[self.codes].sum():,} values are read "
                f"without their flags: {show_values(self.text[self.is_flagged])}. Look up what the "
                "flags mean, and list in missing= any entries that should not be used."
            )
        numbers = replace_codes(self.readings[mark], notation.replace)
        numbers[self.is_replaced] = self.replacements
        return numbers[self.codes]

    def _decimal_mark(self, notation: Notation, table_marks: set[str]) -> str:
        if notation.decimal is not None:
            return notation.decimal
        if len(self.marks) == 2:
            examples = [self.text[self._only(mark)].iloc[0] for mark in MARKS]
            raise ValueError(
                f"Column {self.column.name!r} mixes decimal points and decimal commas: "
                f"{show_values(examples)}. Write its numbers one way; decimal= shows the rows "
                "that differ."
            )
        # In a comma-separated file, a lone column of '1,2' may as well be a list of codes.
        is_doubted = table_marks == {","} and notation.delimiter == ","
        if self.marks or (len(table_marks) == 1 and not is_doubted):
            return next(iter(self.marks or table_marks))
        is_ambiguous = self.fits["."] & (self.readings["."] != self.readings[","])
        is_plain = not is_doubted and self._has_plain_fractions(is_ambiguous, notation.delimiter)
        if is_plain or not is_ambiguous.any():
            return "."
        first = np.flatnonzero(is_ambiguous)[0]
        point, comma = (f"{self.readings[mark][first]:.10g}" for mark in MARKS)
        raise ValueError(
            f"The numbers in {self.column.name!r} are ambiguous: {self.text[first]!r} is {point} "
            f"with decimal='.' and {comma} with decimal=','. Pass the one that is right."
            f"{self._rows(is_ambiguous)}"
        )

    def _has_plain_fractions(self, is_ambiguous: np.ndarray, delimiter: str | None) -> bool:
        """Whether the doubt is only about points, as in 1.234, in a table that gives no cause."""
        if delimiter == ";" or self.text[is_ambiguous].str.contains(",", regex=False).any():
            return False
        # Counts with a point for thousands look like this: 987 beside 1.234.
        return delimiter in (",", " ") or not (self.fits["."] & ~is_ambiguous).any()

    def _suppressed(self) -> ValueError:
        entries = self.text[self.is_suppressed].drop_duplicates().tolist()
        return ValueError(
            f"Column {self.column.name!r} has suppressed values: {show_values(entries)}. Pass "
            f"missing={entries[:5]} to leave these cells out, which biases the rest if they hide "
            f"small counts, or give each a value, as in replace={{{entries[0]!r}: 2}}."
            f"{self._rows(self.is_suppressed)}"
        )

    def _rows(self, is_chosen: np.ndarray) -> str:
        return show_rows(self.column[is_chosen[self.codes]].to_frame())
