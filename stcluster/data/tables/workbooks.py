"""One sheet of an Excel workbook, as the cells that a person sees in it."""

import contextlib
import datetime
import io
import itertools
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from stcluster.util.messages import show_values, unknown_name
from stcluster.util.spelling import find_name

from .layout import MARGIN, Rows, extent, find_header, has_names, read_header

_ZERO_PADDED = re.compile("00+")

Row = list[str | float]


def read_sheet(
    content: bytes, path: Path, kind: str, names: Sequence[str], sheet: str | None
) -> pd.DataFrame:
    """The cells below a sheet's header, indexed by row number and without blank rows.

    Fractions stay floats, so that no decimal mark is read into them. All else is trimmed text.
    """
    with _reading(path):
        book = _Xlsx(content) if kind == "xlsx" else _Xls(content)
        heads = {
            title: dict(itertools.islice(_numbered(book.rows(title)), 2 * MARGIN))
            for title in book.titles
        }
    title = _choose_sheet(heads, book.hidden, path, names, sheet)
    header_line = find_header(heads[title], names)
    if header_line is None:
        raise ValueError(f"The sheet {title!r} of {path} has no table of two or more columns.")
    header_line, header = read_header(heads[title], header_line, names)
    with _reading(path):
        rows = {line: row for line, row in _numbered(book.rows(title)) if line >= header_line}
        rows[header_line] = list(header)
        is_uncalculated = book.is_uncalculated(title)
    if is_uncalculated:
        raise ValueError(
            f"The sheet {title!r} of {path} has formulas whose results were never saved. "
            "Open it in a spreadsheet program and save it again."
        )
    # Only the columns in use, since one stray cell can be thousands of columns to the right.
    used = sorted({at for row in rows.values() for at, cell in enumerate(row) if cell != ""})
    padded = [[row[at] if at < len(row) else "" for at in used] for row in rows.values()]
    cells = pd.DataFrame(padded, pd.Index(list(rows), name="row"), dtype=object)
    return cells.iloc[1:].set_axis([str(name) for name in cells.iloc[0]], axis=1)


@contextlib.contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            # They are about styles and extensions, which do not affect the values.
            warnings.filterwarnings("ignore", module="openpyxl")
            yield
    except (ImportError, MemoryError):
        raise
    except Exception as error:  # Both libraries let their parsers' many errors through.
        raise ValueError(
            f"{path} cannot be read as an Excel workbook ({error}). It may be damaged, cut short, "
            "locked with a password, or another kind of archive. Save the table as .xlsx or CSV."
        ) from error


def _numbered(rows: Iterable[Row]) -> Iterator[tuple[int, Row]]:
    for line, row in enumerate(rows, start=1):
        if end := extent(row):
            yield line, row[:end]


def _choose_sheet(
    heads: dict[str, dict[int, Row]],
    hidden: set[str],
    path: Path,
    names: Sequence[str],
    sheet: str | None,
) -> str:
    if sheet is not None:
        title = find_name(sheet, heads)
        if title is None:
            problem = f"{path} has no sheet {sheet!r}; give its name with sheet="
            raise ValueError(unknown_name(problem, sheet, heads))
        return str(title)
    shown: dict[str, Rows] = {title: rows for title, rows in heads.items() if title not in hidden}
    tables = [title for title, rows in shown.items() if find_header(rows, names) is not None]
    named = [title for title in tables if any(has_names(r, names) for r in shown[title].values())]
    if not tables:
        raise ValueError(f"{path} is empty: no sheet has a table of two or more columns.")
    if len(named or tables) > 1:
        raise ValueError(
            f"{path} has a table on several sheets: {show_values(named or tables, limit=20)}. "
            "Choose one with sheet=."
        )
    return (named or tables)[0]


def _as_shown(value: Any, number_format: str | None) -> str | float:
    if value is None:
        return ""
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(value, float) and not value.is_integer():
        return value
    if isinstance(value, int | float):
        # The format 00000 is how a sheet keeps an id's leading zeros.
        padding = _ZERO_PADDED.fullmatch(number_format or "")
        return str(int(value)).zfill(padding.end() if padding else 0)
    return str(value).strip()


class _Xlsx:
    def __init__(self, content: bytes) -> None:
        self._content = content
        self._book = self._open(results=True)
        self.titles = [sheet.title for sheet in self._book.worksheets]
        self.hidden = {name for name in self.titles if self._book[name].sheet_state != "visible"}
        self._valueless: dict[str, set[tuple[int, int]]] = {}

    def _open(self, *, results: bool) -> Any:
        import openpyxl  # Slow to import, and most files do without it.

        book = openpyxl.load_workbook(io.BytesIO(self._content), read_only=True, data_only=results)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # Some programs record a wrong size.
        return book

    def rows(self, title: str) -> Iterator[Row]:
        valueless = self._valueless.setdefault(title, set())
        for row in self._book[title].iter_rows():
            valueless.update(
                (cell.row, cell.column)
                for cell in row
                if cell.value is None and cell.data_type == "n" and hasattr(cell, "row")
            )
            yield [_as_shown(cell.value, cell.number_format) for cell in row]

    def is_uncalculated(self, title: str) -> bool:
        """Whether a cell that `rows` found stored with no value has a formula."""
        valueless = self._valueless[title]
        return bool(valueless) and any(
            cell.data_type == "f" and (cell.row, cell.column) in valueless
            for row in self._open(results=False)[title].iter_rows()
            for cell in row
        )


class _Xls:
    def __init__(self, content: bytes) -> None:
        import xlrd

        self._book = xlrd.open_workbook(
            file_contents=content, formatting_info=True, logfile=io.StringIO()
        )
        self.titles = self._book.sheet_names()
        self.hidden = {sheet.name for sheet in self._book.sheets() if sheet.visibility}

    def rows(self, title: str) -> Iterator[Row]:
        for row in self._book.sheet_by_name(title).get_rows():
            yield [self._shown(cell) for cell in row]

    def is_uncalculated(self, title: str) -> bool:
        """Never: this format stores a result with each formula."""
        return False

    def _shown(self, cell: Any) -> str | float:
        import xlrd

        if cell.ctype == xlrd.XL_CELL_DATE:
            return _as_shown(xlrd.xldate_as_datetime(cell.value, self._book.datemode), None)
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return _as_shown(bool(cell.value), None)
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        if cell.ctype == xlrd.XL_CELL_NUMBER:
            style = self._book.format_map.get(self._book.xf_list[cell.xf_index].format_key)
            return _as_shown(cell.value, style and style.format_str)
        return _as_shown(cell.value, None)
