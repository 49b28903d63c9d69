"""CSV files as tables of text, so that no id is mistaken for a number or a missing value."""

import codecs
import csv
import gzip
import io
import zlib
from collections import Counter
from pathlib import Path

import pandas as pd

from stcluster.data.messages import show_values

_USE_PANDAS = "or load it with pandas and pass the DataFrame"


def read_text_table(path: Path) -> pd.DataFrame:
    """Read a comma-separated file into trimmed text cells, indexed by line number."""
    rows = _split_rows(_read_text(path), path)
    if not rows:
        raise ValueError(f"{path} is empty. It needs a header and at least one row.")
    header_line = next(iter(rows))
    header = rows.pop(header_line)
    if len(header) == 1:
        raise ValueError(
            f"Line {header_line} of {path} is not a comma-separated header: {header[0][:80]!r}. "
            f"Save the file with commas and with the column names first, {_USE_PANDAS}."
        )
    for line, row in rows.items():
        if len(row) != len(header):
            raise ValueError(
                f"Line {line} of {path} has {len(row)} fields where the header has "
                f"{len(header)}: {show_values(row, limit=10)}. Give each row one field for each "
                "column, leaving a missing value empty and quoting text that holds a comma."
            )
    table = pd.DataFrame(
        list(rows.values()), index=pd.Index(list(rows), name="line"), columns=header, dtype=object
    )
    is_padding = [not name and (column == "").all() for name, column in table.items()]
    return table.loc[:, [not padding for padding in is_padding]]


def number_rows(frame: pd.DataFrame) -> pd.DataFrame:
    """Index a user's table by position, which is how messages refer to its rows."""
    return frame.set_axis(pd.RangeIndex(len(frame), name="row"))


def require_unique_columns(table: pd.DataFrame) -> None:
    """Raise a ValueError if two columns share a name."""
    repeated = [name for name, count in Counter(table.columns).items() if count > 1]
    if repeated:
        raise ValueError(
            f"More than one column is called {show_values(repeated)}. "
            "Give each column its own name in the first line, with no title above it."
        )


def _read_text(path: Path) -> str:
    content = path.read_bytes()
    if content.startswith(b"\x1f\x8b"):
        try:
            content = gzip.decompress(content)
        except (OSError, EOFError, zlib.error) as error:
            raise ValueError(f"{path} is a damaged gzip file ({error}). Write it again.") from None
    is_utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    remedy = f"Save it as CSV in UTF-8, {_USE_PANDAS}."
    try:
        text = content.decode("utf-16" if is_utf16 else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise ValueError(f"Line {line} of {path} is not UTF-8 text. {remedy}") from None
    if "\0" in text:
        raise ValueError(f"{path} is not UTF-8 text. {remedy}")
    return text


def _split_rows(text: str, path: Path) -> dict[int, list[str]]:
    """Map line numbers to trimmed fields, leaving out blank rows."""
    reader = csv.reader(io.StringIO(text, newline=""), skipinitialspace=True, strict=True)
    rows = {}
    try:
        for fields in reader:
            row = [field.strip() for field in fields]
            if any(row):
                rows[reader.line_num] = row
    except csv.Error as error:
        raise ValueError(
            f"Line {reader.line_num} of {path} is not valid CSV ({error}). "
            f"Check its quotes and separators, {_USE_PANDAS}."
        ) from None
    return rows
