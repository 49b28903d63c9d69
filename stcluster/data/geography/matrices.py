"""Adjacency matrices: arrays, labelled tables and bare numbers in a file."""

import re

import numpy as np
import pandas as pd
from scipy import sparse

from stcluster.util.ids import clean_ids, id_key, match_ids, require_unique_ids
from stcluster.util.messages import show_values

_WORDS = {"": "0", "false": "0", "true": "1"}


def matrix_pairs(matrix: np.ndarray | sparse.sparray, ids: np.ndarray | None = None) -> np.ndarray:
    """Positions `(pairs, 2)` of the entries off the diagonal that are not zero."""
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or matrix.shape[0] == 0:
        raise ValueError(
            f"An adjacency matrix is square, but this one has shape {matrix.shape}. If it is a "
            "list of edges, pass it as a DataFrame of two columns."
        )
    if matrix.dtype.kind not in "biuf":
        raise ValueError(
            f"An adjacency matrix holds numbers, not {matrix.dtype}. If it has labels or is a "
            "list of edges, pass it as a DataFrame."
        )
    entries = sparse.coo_array(matrix)
    is_link = (entries.data != 0) & (entries.row != entries.col)
    pairs, weights = np.column_stack(entries.coords)[is_link], entries.data[is_link]
    if (is_bad := ~(np.isfinite(weights) & (weights > 0))).any():
        places = pairs[is_bad] if ids is None else ids[pairs[is_bad]]
        raise ValueError(
            "The adjacency matrix has entries that are negative, missing or not numbers, at "
            f"{show_values(map(tuple, places.tolist()))}. Write 1 for neighbours and 0 otherwise."
        )
    size = matrix.shape[0]
    if size > 3 and len(pairs) == size * (size - 1) and np.ptp(weights.astype(float)) > 0:
        raise ValueError(
            "The matrix has no zero off its diagonal, so it seems to hold distances and would "
            "make all regions neighbours. Threshold it first, as in distances < 50."
        )
    return pairs


def bare_matrix(text: str) -> np.ndarray | None:
    """The matrix in a file that holds a square of numbers and nothing else."""
    lines = [line for line in text.splitlines() if line.strip(" \t,;") and line[0] != "#"]
    if not lines or len(re.findall(r"[^\s,;]+", lines[0])) != len(lines):
        return None
    try:
        matrix = np.loadtxt([re.sub('[,;"]', " ", line) for line in lines], ndmin=2)
    except ValueError:
        return None
    # Two lines of two numbers are more likely edges with no header.
    return None if len(matrix) < 3 and matrix.diagonal().any() else matrix


def labelled_matrix(table: pd.DataFrame, *, is_text: bool) -> tuple[np.ndarray, np.ndarray] | None:
    """The ids and pairs of a table that is laid out as a matrix, or else None."""
    size, width = table.shape
    if size < 2 or width not in (size, size + 1):
        return None
    if width > size:
        labels, table = list(table.iloc[:, 0]), table.iloc[:, 1:]
    elif is_text or isinstance(table.index, pd.RangeIndex):
        return _labelled_by_columns(table, is_text)
    else:
        labels = list(table.index)

    rows, columns = list(map(id_key, labels)), list(map(id_key, table.columns))
    if columns not in (_default_names(size), list(map(_r_name, rows))):
        if set(rows).isdisjoint(columns):
            return None
        require_unique_ids(rows, source="the matrix's rows", remedy="Keep one for each region.")
        names = "the matrix's rows", "its columns"
        table = table.iloc[:, match_ids(rows, columns, *names)]
    ids = clean_ids(labels, infer_integers=is_text)
    return ids, matrix_pairs(_numbers(table), ids)


def _labelled_by_columns(
    table: pd.DataFrame, is_text: bool
) -> tuple[np.ndarray, np.ndarray] | None:
    matrix = _numbers(table)
    is_numbered = list(map(id_key, table.columns)) == list(map(str, range(len(table))))
    # With no labels on the rows, only the shape and the diagonal tell it from a list of edges.
    if len(table) == 2 or (matrix.diagonal().any() and not is_numbered):
        return None
    ids = clean_ids(table.columns, infer_integers=is_text)
    if ids.tolist() == _default_names(len(ids)):
        ids = np.arange(1, len(ids) + 1)
    return ids, matrix_pairs(matrix, ids)


def _default_names(size: int) -> list[str]:
    """What R calls the columns of a matrix that names only its rows, as spdep's do."""
    return [f"V{number}" for number in range(1, size + 1)]


def _r_name(label: str) -> str:
    """What R's read.csv makes of a column's name."""
    return re.sub(r"^(?=\d)", "X", re.sub(r"[^\w.]", ".", label))


def _numbers(table: pd.DataFrame) -> np.ndarray:
    """Empty cells are 0, and unreadable ones NaN."""
    matrix = np.empty(table.shape)
    for position, (_, column) in enumerate(table.items()):
        codes, distinct = pd.factorize(column, use_na_sentinel=False)
        text = [id_key(entry).lower().replace(",", ".") for entry in distinct]
        numbers = pd.to_numeric([_WORDS.get(entry, entry) for entry in text], errors="coerce")
        matrix[:, position] = numbers[codes]
    return matrix
