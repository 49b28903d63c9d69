"""Rows of a panel's file that are not observations: units, totals and unmarked notes."""

import dataclasses
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from stcluster.util.messages import show_rows, warn_user

from .layout import RULE, filled, last_rows
from .numerals import TEXT, matches
from .table import Table

TOTAL = (
    r"(?i:(?:grand |sub-?)?(?:total[set]?|totaal)(?: geral| general| nacional)?|(?:ins)?gesamt"
    r"|summe|i alt|yhteensä|ogółem|razem|celkem|összesen|ukupno|toplam|всего|итого|合[计計]|総数):?"
)
_NUMBER = re.compile(r"[-+\u2212]?[.,]?\d")
_SENTENCE = re.compile(r".*(?:: |\w \w.* \w.*\.$)")


def observation_rows(table: Table, region: str, times: Sequence[str]) -> pd.DataFrame:
    """The table's cells without notes and totals. `times` is empty for a wide table."""
    cells = table.cells
    # Notes below a rule lack an id or a time, whatever column was filled down beside them.
    last = np.flatnonzero((cells[[region, *times]] != "").all(axis=1)).max(initial=0)
    unused = cells.iloc[last:].loc[:, (cells.iloc[last : last + 1] == "").all()]
    if rules := [n for n, row in enumerate(unused.values) if any(map(RULE.fullmatch, filled(row)))]:
        table = dataclasses.replace(table, cells=(cells := cells.iloc[: last + rules[0]]))
    end = _end_of_long(table, times) if times else _end_of_wide(table)
    dataclasses.replace(table, cells=cells.iloc[:end]).require_full_rows()
    is_dropped = np.arange(len(cells)) >= end
    for name in (region, *times):
        is_dropped |= _is_total(cells[name])
    # A total may also leave its region or time empty, and say what it is in another column.
    lacking = np.flatnonzero((cells[[region, *times]] == "").any(axis=1))
    for _, column in cells.iloc[lacking].items():
        is_dropped[lacking] |= _is_total(column)
    is_dropped[:1] |= _gives_units(cells.iloc[:1], region)
    if not is_dropped.any():
        return cells
    warn_user(
        f"These rows of {table.path} look like units, totals or notes, and are left out. Delete "
        f"them if they are; if not, the file may be cut short.{show_rows(cells[is_dropped])}"
    )
    return cells[~is_dropped]


def _gives_units(row: pd.DataFrame, region: str) -> bool:
    """Whether the row below the header has no region, and no cell that starts as a number does."""
    cells = filled(row.to_numpy(object).ravel().tolist())
    return bool((row[region] == "").all()) and not any(map(_NUMBER.match, cells))


def _is_total(column: pd.Series) -> np.ndarray:
    distinct = pd.Series(column.unique()).astype(TEXT)
    totals = distinct[matches(distinct, TOTAL)].tolist()
    return column.isin(totals).to_numpy(bool) if totals else np.zeros(len(column), dtype=bool)


def _end_of_long(table: Table, times: Sequence[str]) -> int:
    """A note is a remark by itself, or a row of words that has no time."""
    end = len(table.cells)
    position = table.cells.columns.get_loc(times[0])
    for line, row in last_rows(table.cells):
        has_time = any(map(str.isdigit, str(row[position])))
        has_value = any(map(_NUMBER.match, filled(row)))
        is_remark = filled(row[:1]) == filled(row) or not (has_time or has_value)
        is_sentence = line in table.ragged and _SENTENCE.match(str(row[0]))
        # Some other row's start, which is all that a file cut short keeps of its last line.
        is_cut = line in table.ragged and not is_sentence and " " not in str(row[0])
        if is_cut or not (is_remark or is_sentence):
            break
        end -= 1
    return end


def _end_of_wide(table: Table) -> int:
    """A row with no values may be a region, so a note must be a sentence or stand apart."""
    cells = table.cells
    end = len(cells)
    for count, (line, row) in enumerate(last_rows(cells), start=1):
        is_sentence = _SENTENCE.match(str(row[0])) and line in table.ragged
        if any(map(_NUMBER.match, filled(row)[1:])) and not is_sentence:
            break
        above = cells.index[-count - 1] if count < len(cells) else line
        is_alone = len(filled(row)) == 1
        is_note = is_sentence or (is_alone and _SENTENCE.match(filled(row)[0]))
        if is_note or (is_alone and line - above > 1):
            end = len(cells) - count
    return end
