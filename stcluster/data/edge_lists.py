"""Tables with a row for each pair of neighbours."""

from pathlib import Path

import numpy as np
import pandas as pd

from stcluster.data.ids import clean_ids, id_key, warn_of_doubtful_ids
from stcluster.data.messages import show_values, warn_user


def edge_list(table: pd.DataFrame, path: Path | None) -> tuple[np.ndarray, np.ndarray]:
    """The ids, and the positions `(pairs, 2)` of each row's two. `path` is the table's file."""
    # A column with no name is the row numbering that pandas and R write.
    if table.shape[1] == 3 and table.columns[0] == "":
        table = table.iloc[:, 1:]
    if table.shape[1] != 2:
        raise ValueError(
            f"This table has {len(table)} rows and {table.shape[1]} columns: "
            f"{show_values(table.columns)}. An edge list has just two columns of region ids, a "
            "matrix has the same ids along both sides, and a grid has its ids (region=) beside "
            "x and y, lon and lat, or row and col. Make it one of these, or pass a map of polygons."
        )
    rows = ([end for end in row if id_key(end)] for row in table.itertuples(index=False))
    # An island's row has one id, and becomes a loop that the graph leaves out.
    ends = [end for row in rows if row for end in (row[0], row[-1])]
    if not ends:
        raise ValueError("The edge list has no rows. It needs one for each pair of neighbours.")
    ids, positions = np.unique(
        clean_ids(ends, infer_integers=path is not None), return_inverse=True
    )
    if path is not None:
        _require_header(list(table.columns), ids, path)
    warn_of_doubtful_ids(ids, " and ".join(map(str, table.columns)))
    _warn_of_words_among_codes(ids)
    return ids, positions.reshape(-1, 2)


def _warn_of_words_among_codes(ids: np.ndarray) -> None:
    """R writes NA in an island's empty cell, which would make all islands its neighbours."""
    keys = ids.astype(str).tolist()
    words = [key for key in keys if not any(map(str.isdigit, key))]
    if 0 < len(words) <= 2 < len(keys) - len(words):
        warn_user(
            f"Among the edge list's codes, {show_values(words)} is read as a region. If it marks "
            "an island's missing neighbour, leave the cell empty."
        )


def _require_header(names: list[str], ids: np.ndarray, path: Path) -> None:
    keys = set(map(id_key, ids))
    if any(not key or key in keys or key.isdigit() for key in map(id_key, names)):
        raise ValueError(
            f"The first line of {path} ({show_values(names)}) looks like an edge, not a header. "
            "Start the file with two column names that are not ids, such as from,to."
        )
