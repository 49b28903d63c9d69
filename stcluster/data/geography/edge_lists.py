"""Tables with a row for each pair of neighbours."""

import itertools
import re
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

from stcluster.util.ids import clean_ids, id_key, warn_of_doubtful_ids
from stcluster.util.messages import show_values, warn_user
from stcluster.util.spelling import fold

from .matrices import matrix_pairs

_WEIGHT = re.compile(r"w|wt|wij|weights?|dist(?:ance)?(?:[ _].*)?|length(?:[ _].*)?")


def edge_list(table: pd.DataFrame, path: Path | None) -> tuple[np.ndarray, np.ndarray]:
    """The ids, and the positions `(pairs, 2)` of each row's two. `path` is the table's file."""
    is_dash = table.map(lambda cell: not id_key(cell).strip("-\u2013\u2014_=.")).to_numpy(bool)
    table, weights = _ends_and_weights(table.astype(object).mask(is_dash, ""))
    # A column with no name is the row numbering that pandas and R write.
    if table.shape[1] == 3 and table.columns[0] == "":
        table = table.iloc[:, 1:]
    if table.shape[1] != 2:
        raise ValueError(
            f"This table has {len(table)} rows and {table.shape[1]} columns: "
            f"{show_values(table.columns)}. An edge list has two columns of ids and maybe a "
            "weight, a matrix has the same ids along both sides, and a grid has its ids (region=) "
            "beside x and y, lon and lat, or row and col. Make it one of these, or pass a map."
        )
    cells = _with_lists_split(pd.DataFrame(_with_repeats_filled(table.to_numpy(object))))
    rows = [[end for end in row if id_key(end)] for row in cells.to_numpy(object)]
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
    pairs = positions.reshape(-1, 2)
    if weights is not None:
        entries = weights[cells.index[[bool(row) for row in rows]]], tuple(pairs.T)
        pairs = matrix_pairs(sparse.coo_array(entries, shape=(len(ids),) * 2), ids)
    return ids, pairs


def _ends_and_weights(table: pd.DataFrame) -> tuple[pd.DataFrame, np.ndarray | None]:
    """Set aside weights, remarks, and the names where each end has a name and a code."""
    weights = None
    is_weight = np.array([bool(_WEIGHT.fullmatch(fold(name))) for name in table.columns])
    if table.shape[1] > 2 and is_weight.sum() == 1:
        text = table.iloc[:, is_weight.argmax()].map(id_key).str.replace(",", ".")
        table, weights = table.loc[:, ~is_weight], pd.to_numeric(text, "coerce").to_numpy(float)
        if not fold(text.name).startswith("w"):  # A distance or a border of 0 is still a contact.
            weights = np.where(weights == 0, 1e-9, weights)
    if table.shape[1] == 4:
        is_code = [column.map(id_key).str.fullmatch(r"\d*").all() for _, column in table.items()]
        if is_code in ([True, False] * 2, [False, True] * 2):
            table = table.loc[:, is_code]
    if table.shape[1] == 3 and table.columns[0] != "":
        *ends, last = (set(column.map(id_key)) - {""} for _, column in table.items())
        has_number = pd.to_numeric(pd.Series(list(last)), "coerce").notna().any()
        if ends[0] & ends[1] and not last & (ends[0] | ends[1]) and not has_number:
            warn_user(f"The edge list's column {table.columns[2]!r} holds no ids, and is not used.")
            table = table.iloc[:, :2]
    return table, weights


def _with_repeats_filled(cells: np.ndarray) -> np.ndarray:
    """A region that is named once, above its further neighbours, is not a row of islands."""
    first, second = (np.array([id_key(end) for end in ends], dtype=str) for ends in cells.T)
    # The columns may stand the other way round, if the ids beside the blanks are no islands.
    if (first != "").all() and np.isin(first[second == ""], second).any():
        mirrored = second[_rows_named(second)]
        if set(zip(first, mirrored, strict=True)) == set(zip(mirrored, first, strict=True)):
            return np.column_stack([cells[:, 0], cells[_rows_named(second), 1]])
    above = _rows_named(first)
    is_open = (first == "") & (second != "") & (above >= 0)
    if not is_open.any():
        return cells
    names, uses = np.unique([first, second], return_counts=True)
    if not np.isin(second[is_open], names[uses > 1]).any():
        warn_user(
            f"The edge list's first cell is empty beside {show_values(second[is_open])}, so these "
            "are read as islands. If they are neighbours of the region above, fill in its id; if "
            "they are islands, name them in the first column."
        )
        return cells
    filled = cells.copy()
    filled[is_open, 0] = cells[above[is_open], 0]
    links = set(zip(np.where(is_open, first[above], first), second, strict=True))
    if any(
        (end, start) not in links
        for start, end in zip(first[above][is_open], second[is_open], strict=True)
    ):
        warn_user(
            f"In {is_open.sum()} rows of the edge list the first cell is empty, and is filled with "
            "the id above. If any of these rows is an island, name it in the first column."
        )
    return filled


def _with_lists_split(cells: pd.DataFrame) -> pd.DataFrame:
    """A name may hold a comma too, so a column lists neighbours only if a cell has just ids."""
    ids, doubts = [set(cells[side].map(id_key)) - {""} for side in (0, 1)], set()
    for side, mark in itertools.product((1, 0), ";|, "):
        own, other, known = ids[side] - ids[1 - side], "".join(ids[1 - side]), ids[0] | ids[1]
        lists = {key: list(map(id_key, key.strip(mark).split(mark))) for key in own if mark in key}
        if any(map(known.issuperset, lists.values())):
            cells[side] = [lists.get(id_key(cell), cell) for cell in cells[side]]
            return cells.explode(side)
        doubts |= {k for k in lists if mark not in other and (mark != " " or known & {*lists[k]})}
    if shown := show_values(sorted(doubts)):
        warn_user(f"Each of {shown} is read as one region. If it is a list, give each pair a row.")
    return cells


def _rows_named(keys: np.ndarray) -> np.ndarray:
    """For each row, the last one up to it that has an id, or -1."""
    return np.maximum.accumulate(np.where(keys != "", np.arange(len(keys)), -1))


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
