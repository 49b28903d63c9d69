"""CSV files and sheets as tables of text, so that no id is taken for a number or for missing."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd
import pyarrow as pa

from stcluster.data.limits import check_rows
from stcluster.util.messages import show_values
from stcluster.util.spelling import find_name, tidy

from .delimited import split_text
from .files import as_utf8, file_format
from .layout import drop_marked_notes
from .workbooks import read_sheet


@dataclass(frozen=True, eq=False)
class Table:
    """A file's table, without its title, blank rows, empty margins and marked notes."""

    cells: pd.DataFrame  # trimmed text, indexed by line; a workbook's fractions are floats
    path: Path
    delimiter: str | None = None  # None in a workbook
    ragged: dict[int, list[str]] = field(default_factory=dict)  # lines of too few or many fields

    def require_full_rows(self) -> None:
        """Raise a ValueError if a row of `cells` had too few or too many fields."""
        for line in sorted(self.ragged):
            if line in self.cells.index:
                row = self.ragged[line]
                raise ValueError(
                    f"Line {line} of {self.path} has {len(row)} fields where the header has "
                    f"{self.cells.shape[1]}: {show_values(row, limit=10)}. Give each row one field "
                    "for each column, leaving a missing value empty and quoting text that holds "
                    f"{self.delimiter!r}, and check that the file is not cut short."
                )


def load_table(
    content: bytes, path: Path, *, columns: Sequence[str], encoding: str | None, sheet: str | None
) -> Table:
    """Find the table in the content of a text file or a workbook."""
    kind = file_format(content)
    if kind in ("xlsx", "xls"):
        refuse_arguments("an Excel workbook", encoding=encoding)
        cells, delimiter = read_sheet(content, path, kind, columns, sheet), None
        ragged: dict[int, list[str]] = {}
    elif kind == "text":
        refuse_arguments("a text file", sheet=sheet)
        cells, ragged, delimiter = split_text(as_utf8(content, path, encoding), path, columns)
    else:
        raise ValueError(f"{path} is a {kind} file. Save this table as CSV or Excel.")
    cells = drop_marked_notes(cells, ragged)
    cells = cells.set_axis([tidy(name) for name in cells.columns], axis=1)
    is_used = [bool(name) or (cells.iloc[:, n] != "").any() for n, name in enumerate(cells.columns)]
    return Table(cells.loc[:, is_used], path, delimiter, ragged)


def split_joined_keys(table: pd.DataFrame, wanted: str) -> pd.DataFrame:
    r"""Split a column such as ``sex,unit,geo\time`` if one of its parts is `wanted`."""
    if find_name(wanted, table.columns) is not None:
        return table
    for position, joined in enumerate(table.columns):
        names = str(joined).partition("\\")[0].split(",")
        if find_name(wanted, names) is not None:
            parts = (
                table.iloc[:, position].astype(str).str.split(",", n=len(names) - 1, expand=True)
            )
            if parts.shape[1] == len(names):
                others = table.loc[:, table.columns != joined]
                return pd.concat([parts.fillna("").set_axis(names, axis=1), others], axis=1)
    return table


def refuse_arguments(source: str, **arguments: object) -> None:
    """Raise a ValueError if any of these arguments, which `source` has no use for, is given."""
    for name, value in arguments.items():
        if value is not None:
            raise ValueError(f"{name}= does not apply to {source}. Leave it out.")


def number_rows(frame: pd.DataFrame) -> pd.DataFrame:
    """Index a user's table by position, which is how messages refer to its rows."""
    return frame.set_axis(pd.RangeIndex(len(frame), name="row"))


def require_unique_columns(table: pd.DataFrame) -> None:
    """Raise a ValueError if two columns share a name."""
    repeated = [name for name, count in Counter(table.columns).items() if count > 1]
    if repeated:
        raise ValueError(
            f"More than one column is called {show_values(repeated)}. "
            "Give each column its own name, in a header of one row."
        )


def read_parquet(content: bytes, path: Path) -> pd.DataFrame:
    from pyarrow.parquet import ParquetFile  # Slow to import, and most files do without it.

    try:
        file = ParquetFile(pa.BufferReader(content))
        check_rows(file.metadata.num_rows, file.metadata.num_columns, path)
        return file.read().to_pandas(date_as_object=False)
    except (pa.ArrowException, OSError) as error:
        raise ValueError(
            f"{path} cannot be read as Parquet ({error}). It may be cut short; write it again."
        ) from error
