"""Text with commas, semicolons, tabs or bars, split into cells."""

import contextlib
import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from stcluster.util.messages import warn_user

from .layout import MARGIN, extent, find_header, has_names, read_header

# On a tie the earlier wins, since commas also occur inside numbers and names.
_DELIMITERS = ("\t", ";", ",", "|")
_TEXT = pd.StringDtype("pyarrow")
_BATCH = 100_000

Record = tuple[int, list[str]]


def split_text(
    content: bytes, path: Path, names: Sequence[str]
) -> tuple[pd.DataFrame, dict[int, list[str]], str]:
    """Split UTF-8 text below its header.

    Returns:
        The trimmed cells, indexed by line and without blank rows; the fields of each line that
        does not fit the header; and the delimiter.
    """
    # R's write.table puts spaces between quoted names.
    delimiters = (" ",) if re.match(rb'"[^"]*"( "[^"]*")+[\r\n]', content) else _DELIMITERS
    heads = {delimiter: _head(content, delimiter) for delimiter in delimiters}
    delimiter = max(heads, key=lambda each: _fitness(heads[each], names))
    head = heads[delimiter]
    # R writes no name above its row names, which are distinct and by default quoted.
    top, *rows = [row for row in head.values() if len(row) > 1] or [[]]
    firsts = {row[0] for row in rows if len(row) == len(top) + 1}
    is_sure = delimiter == " " or re.match(rb'".*[\r\n]+"\d+"', content)
    is_header = is_sure or has_names(top, names) or all(k.isdigit() or k in top for k in firsts)
    if is_header and all(top) and len(firsts) == len(rows) and any(row[-1] for row in rows):
        top.insert(0, "")
        if not is_sure:
            warn_user(f"{path} is one name short. Add it, unless the first column is row names.")
    header_line = find_header(head, names)
    if header_line is None:
        raise _no_header(content, path, delimiter)
    header_line, header = read_header(head, header_line, names)
    lengths = Counter(len(row) for line, row in head.items() if line > header_line)
    # Rows may all end in a delimiter that the header lacks.
    width = max([len(header), *(n for n in lengths if 2 * lengths[n] > lengths.total())])

    parts, records = _split_body(content, path, delimiter, header_line, width)
    ragged = {}
    while batch := list(itertools.islice(records, _BATCH)):
        fitting = range(extent(header), width + 1)
        ragged.update({line: row for line, row in batch if len(row) not in fitting})
        padded = [(row + [""] * width)[:width] for _, row in batch]
        parts.append(pd.DataFrame(padded, [line for line, _ in batch], dtype=_TEXT))
    cells = pd.concat(parts).sort_index().rename_axis("line")
    overflowing = cells[(cells.iloc[:, len(header) :] != "").any(axis=1)].head(MARGIN + 1)
    ragged = dict(zip(overflowing.index, overflowing.to_numpy().tolist(), strict=True)) | ragged
    return cells.iloc[:, : len(header)].set_axis(header, axis=1), ragged, delimiter


def _lines(content: bytes) -> Iterable[str]:
    return io.TextIOWrapper(io.BytesIO(content), encoding="utf-8", newline="")


def _head(content: bytes, delimiter: str) -> dict[int, list[str]]:
    reader = csv.reader(_lines(content), delimiter=delimiter, skipinitialspace=True)
    head = {}
    # The wrong delimiter can make nonsense of quotes; with the right one, _records reports it.
    with contextlib.suppress(csv.Error):
        for fields in reader:
            if any(row := [field.strip() for field in fields]):
                head[reader.line_num] = row
            if len(head) == 2 * MARGIN:
                break
    return head


def _fitness(head: dict[int, list[str]], names: Sequence[str]) -> tuple[bool, int]:
    """Whether a delimiter reveals the wanted columns, and how many rows it splits alike."""
    lengths = Counter(len(row) for row in head.values() if len(row) > 1)
    return any(has_names(row, names) for row in head.values()), max(lengths.values(), default=0)


def _no_header(content: bytes, path: Path, delimiter: str) -> ValueError:
    first = next((line.strip() for line in _lines(content) if line.strip(f" \r\n{delimiter}")), "")
    if not first:
        return ValueError(f"{path} is empty. It needs a header and at least one row.")
    return ValueError(
        f"{path} has no header of two or more columns; it starts with {first[:80]!r}. "
        "Separate the columns with commas, semicolons or tabs."
    )


def _split_body(
    content: bytes, path: Path, delimiter: str, header_line: int, width: int
) -> tuple[list[pd.DataFrame], Iterator[Record]]:
    """The rows that Arrow splits, and those left to Python's slower and stricter reader."""
    line_ends = re.finditer(rb"\r\n?|\n|\Z", content)
    start = next(itertools.islice(line_ends, header_line - 1, None)).end()
    # The blank last line gives away a quote that is never closed.
    body = content[start:] + b"\n\n"
    if split := _split_with_arrow(body, delimiter, width, header_line):
        cells, others = split
        rows = (_records([text], path, delimiter, line - 1) for line, text in others.items())
        return [cells], itertools.chain.from_iterable(rows)
    nothing = pd.DataFrame(index=pd.RangeIndex(0), columns=range(width), dtype=_TEXT)
    return [nothing], _records(_lines(body), path, delimiter, header_line)


def _records(lines: Iterable[str], path: Path, delimiter: str, offset: int) -> Iterator[Record]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    line = offset + 1
    try:
        for fields in reader:
            if any(row := [field.strip() for field in fields]):
                yield line, row
            line = offset + reader.line_num + 1
    except csv.Error as error:
        raise ValueError(
            f"Line {line} of {path} is not valid CSV ({error}). Close each quote, and check that "
            "the file is not cut short."
        ) from None


def _split_with_arrow(
    body: bytes, delimiter: str, width: int, offset: int
) -> tuple[pd.DataFrame, dict[int, str]] | None:
    """The rows of `width` fields and the text of the others, or None if the quoting is unusual."""
    others = {}

    def set_aside(row: pyarrow.csv.InvalidRow) -> str:
        others[offset + row.number] = row.text
        return "skip"

    # Arrow does not see a quote that follows a space.
    if b' "' in body and re.search(rb'(?:^|[\r\n%b]) +"' % re.escape(delimiter.encode()), body):
        return None
    names = [str(position) for position in range(width)]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(body),
            # Only a single thread numbers the rows.
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=2**24),
            pyarrow.csv.ParseOptions(
                delimiter=delimiter,
                newlines_in_values=True,
                ignore_empty_lines=False,
                invalid_row_handler=set_aside,
            ),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string())),
        )
    except pa.ArrowInvalid:
        return None
    n_rows = len(table) + len(others)
    # Fewer rows than lines means a line break inside quotes, which Arrow lets stay unclosed.
    if n_rows != body.count(b"\n") + body.count(b"\r") - body.count(b"\r\n"):
        return None
    columns = [pc.utf8_trim_whitespace(column) for column in table.columns]
    is_filled = np.zeros(len(table), dtype=bool)
    for column in columns:
        is_filled |= pc.binary_length(column).to_numpy() > 0
    lines = np.delete(np.arange(n_rows), [line - offset - 1 for line in others]) + offset + 1
    cells = pd.DataFrame(dict(enumerate(map(pd.arrays.ArrowStringArray, columns))), lines)
    return (cells if is_filled.all() else cells[is_filled]), others
