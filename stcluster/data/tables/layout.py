"""Where a table starts and ends among titles and notes."""

import itertools
import re
from collections import Counter
from collections.abc import Container, Iterator, Mapping, Sequence

import pandas as pd

from stcluster.util.ids import id_key
from stcluster.util.spelling import fold

# How far from the top the header may be.
MARGIN = 100

Rows = Mapping[int, Sequence[object]]

_LABELLED_NOTE = re.compile(
    r"(?:data )?(?:sources?|(?:foot)?notes?|notas?|fontes?|fuentes?|quellen?|bron|anmerkung(?:en)?)"
    r"(?: \d+)? ?:",
    re.IGNORECASE,
)
RULE = re.compile(r"[-_=]{3,}")
_YEAR = r"(?:19|20)\d\d"
_NOTE_SIGNS = ("#", "*", "†", "©", "```")


def extent(row: Sequence[object]) -> int:
    """The length of a row without the empty cells at its end."""
    return next((end for end in range(len(row), 0, -1) if row[end - 1] != ""), 0)


def filled(row: Sequence[object]) -> list[str]:
    """The cells of a row that hold something, as text."""
    return [str(cell) for cell in row if cell != ""]


def has_names(row: Sequence[object], names: Sequence[str]) -> bool:
    """Whether a row could be the header of a table that has these columns."""
    return bool(names) and extent(row) > 1 and set(map(fold, names)) <= set(map(fold, row))


def find_header(rows: Rows, names: Sequence[str]) -> int | None:
    """The first line that is as wide as the table, preferring one that has `names`."""
    extents = Counter(extent(row) for row in rows.values() if extent(row) > 1)
    if not extents:
        return None
    usual = max(extents, key=lambda width: (extents[width], width))
    named = [line for line, row in rows.items() if has_names(row, names)]
    lines = named or list(rows)
    spanning = (n for n in lines if min(extent(rows[n]), 2 * len(filled(rows[n]))) >= usual)
    return next(spanning, named[0] if named else next(n for n in lines if extent(rows[n]) > 1))


def read_header(rows: Rows, line: int, names: Sequence[str]) -> tuple[int, list[str]]:
    """The header's last line and its names, with a wide table's years joined to their periods."""
    for top, end in (two for two in itertools.pairwise(rows) if line in two and len(names) == 1):
        cells = pd.DataFrame(itertools.zip_longest(rows[top], rows[end], fillvalue="")).map(id_key)
        above, below, years = cells[0], cells[1], cells[0].mask(cells[0] == "").ffill().astype(str)
        is_period = years.str.fullmatch(_YEAR) & ~below.str.fullmatch(r"|.*\d{4}.*")
        is_period &= not (pd.to_numeric(below[is_period], "coerce") > 53).any()  # A running count.
        is_stacked = ((below == "") | (below == above))[~is_period].all() and not years.is_unique
        if is_period.any() and (above.str.fullmatch(_YEAR).sum() > 1 if top < line else is_stacked):
            # A bare number gives 202001, which is not read until time_format= says what it counts.
            tails = (" " + below).where(below.str.contains(r"[^\d./-]"), below.str.zfill(2))
            return end, (years + tails).where(is_period, below.where(below != "", above)).tolist()
    return line, list(map(str, rows[line]))


def last_rows(cells: pd.DataFrame) -> Iterator[tuple[int, list[object]]]:
    """The rows with their lines, from the bottom up."""
    for end in range(len(cells), 0, -MARGIN):
        block = cells.iloc[max(end - MARGIN, 0) : end][::-1]
        yield from zip(block.index, block.to_numpy(object).tolist(), strict=True)


def drop_marked_notes(cells: pd.DataFrame, ragged: Container[int]) -> pd.DataFrame:
    """Drop closing footnotes, and a rule, 'Source:' or 'Notes:' with the remarks that follow it."""
    end = len(cells)
    for count, (line, row) in enumerate(last_rows(cells), start=1):
        texts = filled(row) or [""]
        is_remark = len(texts) == 1 or line in ragged
        is_last = end == len(cells) - count + 1
        is_footnote = is_last and is_remark and texts[0].startswith(_NOTE_SIGNS)
        is_rule = len(texts) == 1 and RULE.fullmatch(texts[0])
        if is_footnote or is_rule or _LABELLED_NOTE.match(texts[0]):
            end = len(cells) - count
        elif not is_remark:
            break
    return cells.iloc[:end]
