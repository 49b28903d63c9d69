"""Maps and tables that have a row for each region: their ids, and the order of the rows."""

import csv
import os
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd

from stcluster.data.tables import table as tables
from stcluster.data.tables.files import as_utf8, file_format, read_content
from stcluster.data.tables.remarks import observation_rows
from stcluster.data.tables.table import load_table, number_rows, refuse_arguments
from stcluster.util.ids import clean_ids, require_unique_ids
from stcluster.util.messages import show_rows, unknown_name
from stcluster.util.spelling import find_name, fold

from .map_files import is_map_file, read_map_file


@dataclass(frozen=True)
class FileOptions:
    """The readers' arguments that say how to open a file."""

    layer: str | None = None
    sheet: str | None = None
    encoding: str | None = None


@dataclass(frozen=True, eq=False)
class Rows:
    """A map or a table. If `is_text`, its cells are as typed, between `delimiter`s."""

    frame: pd.DataFrame
    is_text: bool = False
    delimiter: str | None = ","


def load_rows(
    source: str | os.PathLike[str] | pd.DataFrame, region: str, file: FileOptions
) -> Rows:
    """Open a map or a table that has the column `region`, leaving out totals and notes."""
    if isinstance(source, pd.DataFrame):
        refuse_arguments(f"a {type(source).__name__}", **vars(file))
        return Rows(source)
    path = Path(source).expanduser()
    if is_map_file(path):
        refuse_arguments("a map", sheet=file.sheet)
        return Rows(read_map_file(path, file.layer, file.encoding))
    refuse_arguments("a table", layer=file.layer)
    content = read_content(path)
    if file_format(content) == "parquet":
        return Rows(parquet_table(content, path, file))
    if file_format(content) == "text" and file.sheet is None:
        lines = as_utf8(content, path, file.encoding or "latin-1").decode().splitlines()
        if [fold(name) for name in next(csv.reader(lines), [])] == [fold(region)]:
            return Rows(_single_column(content, path, region, file.encoding), is_text=True)
    table = load_table(content, path, columns=[region], encoding=file.encoding, sheet=file.sheet)
    tables.require_unique_columns(table.cells)
    column = _id_column(table.cells.columns, region, str(path))
    return Rows(observation_rows(table, column, ()), True, table.delimiter)


def parquet_table(content: bytes, path: Path, file: FileOptions) -> pd.DataFrame:
    """The table in a Parquet file."""
    refuse_arguments("a Parquet file", **vars(file))
    return tables.read_parquet(content, path)


def _single_column(content: bytes, path: Path, region: str, encoding: str | None) -> pd.DataFrame:
    lines = as_utf8(content, path, encoding).decode().splitlines()
    return pd.DataFrame({region: [",".join(row) for row in csv.reader(lines[1:]) if row]})


def has_geometry(frame: object) -> bool:
    """Whether this is a map, as opposed to a plain table."""
    return isinstance(frame, gpd.GeoDataFrame) and frame.active_geometry_name is not None


def split_ids(rows: Rows, region: str, owner: str) -> tuple[np.ndarray, pd.DataFrame]:
    """Each row's cleaned id, and the other columns. `owner`, such as "The map", is for messages."""
    frame = rows.frame
    if len(frame) == 0:
        raise ValueError(f"{owner} has no rows. It needs one for each region or site.")
    tables.require_unique_columns(frame)
    level = find_name(region, [name for name in frame.index.names if name is not None])
    if level is not None and find_name(region, frame.columns) is None:
        frame = frame.reset_index(level)
    column = _id_column(frame.columns, region, owner)
    frame = frame if rows.is_text else number_rows(frame)
    ids = clean_ids(frame[column], infer_integers=rows.is_text)
    others = frame.drop(columns=column)
    if (is_blank := ids.astype(str) == "").any():
        shown = frame.select_dtypes(exclude="geometry")[is_blank]
        raise ValueError(
            f"{owner} has rows with no id in {column!r}. Fill them in or drop them."
            f"{show_rows(shown)}"
        )
    # As in a panel, whoever asks for 'region' in a file headed REGION expects 'elevation' too.
    if column != region == fold(region):
        uses = Counter(map(fold, others.columns))
        names = others.select_dtypes(exclude="geometry").columns
        others = others.rename(
            columns={name: fold(name) for name in names if uses[fold(name)] == 1}
        )
    return ids, others


def _id_column(columns: pd.Index, region: str, owner: str) -> str:
    if (column := find_name(region, columns)) is None:
        problem = f"{owner} has no column {region!r}; name its column of ids with region="
        raise ValueError(unknown_name(problem, region, columns))
    return columns[columns.get_loc(column)]


def ordered_ids(
    ids: str | os.PathLike[str] | Iterable[object], region: str, file: FileOptions
) -> np.ndarray:
    """Ids in the order given: as a list, or as the rows of a map or a table."""
    if isinstance(ids, str | os.PathLike | pd.DataFrame):
        rows = load_rows(ids, region, file)
    elif isinstance(ids, Iterable) and not isinstance(ids, set | frozenset | dict):
        rows = Rows(pd.DataFrame({region: np.asarray(list(ids), dtype=object)}))
    else:
        raise TypeError(
            f"ids= is a list of ids in order, or a map or table of them, not {type(ids).__name__}."
        )
    cleaned, _ = split_ids(rows, region, "ids=")
    require_unique_ids(cleaned, source="ids=", remedy="List each region once.")
    return cleaned
