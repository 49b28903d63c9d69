"""Sources that state their neighbours outright: lists, matrices and other libraries' graphs."""

import sys
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
from scipy import sparse

from stcluster.data.tables.files import as_utf8, file_format
from stcluster.util.ids import clean_ids, require_unique_ids
from stcluster.util.messages import show_values, warn_user

from .edge_lists import edge_list
from .matrices import bare_matrix, labelled_matrix, matrix_pairs
from .neighbour_lists import SUFFIXES, is_neighbour_list, parse_neighbour_list
from .weights_files import read_weights, weights_format

# The regions' ids, and the positions `(pairs, 2)` of neighbours among them.
Links = tuple[np.ndarray, np.ndarray]


def links_of_text(content: bytes, path: Path, encoding: str | None) -> Links | None:
    """Read a file of neighbours or a bare matrix. None means that the file should be a table."""
    if kind := weights_format(content, path):
        is_text = kind in ("gwt", "geobugs_text", "mtx")
        return _mutual(
            *read_weights(as_utf8(content, path, encoding) if is_text else content, path, kind)
        )
    is_named = path.suffix.lower() in SUFFIXES
    if file_format(content) != "text":
        return None
    # Digits are the same in any encoding, so this look can neither fail on accents nor warn.
    text = as_utf8(content, path, encoding or "latin-1").decode()
    if not is_named and (matrix := bare_matrix(text)) is not None:
        return _mutual(np.arange(len(matrix)), matrix_pairs(matrix))
    if is_named or is_neighbour_list(text):
        return _mutual(*parse_neighbour_list(as_utf8(content, path, encoding).decode(), path))
    return None


def links_of_table(table: pd.DataFrame, path: Path | None) -> Links:
    """Read a labelled matrix or an edge list. `path` is the table's file, if it has one."""
    matrix = labelled_matrix(table, is_text=path is not None)
    return edge_list(table, path) if matrix is None else _mutual(*matrix)


def links_of_object(source: Any) -> Links:
    """Read a networkx or libpysal graph, or a NumPy or SciPy matrix."""
    if isinstance(source, nx.Graph):
        position = {node: index for index, node in enumerate(source)}
        pairs = np.array([(position[a], position[b]) for a, b in source.edges()], dtype=np.int64)
        return _checked(clean_ids(source)), pairs.reshape(-1, 2)
    if isinstance(source, np.ndarray) or sparse.issparse(source):
        pairs = matrix_pairs(source)
        return _mutual(np.arange(source.shape[0]), pairs)
    # libpysal takes seconds to import, and whoever holds one of its graphs has done so.
    if libpysal := sys.modules.get("libpysal"):
        if isinstance(source, libpysal.weights.W):
            return _mutual(clean_ids(source.id_order), np.transpose(source.sparse.nonzero()))
        if isinstance(source, libpysal.graph.Graph):
            return _mutual(clean_ids(source.unique_ids), np.transpose(source.sparse.nonzero()))
    raise TypeError(
        "read_graph takes the path of a file, a GeoDataFrame, a DataFrame, a NumPy or SciPy "
        "matrix, a networkx or libpysal graph, or a grid's (rows, columns), not "
        f"{type(source).__name__}."
    )


def name_positions(numbers: np.ndarray, ids: np.ndarray) -> np.ndarray:
    """Replace the numbers of regions, counted from 0 or from 1, with their `ids`."""
    if len(ids) != len(numbers):
        raise ValueError(
            f"ids= has {len(ids)} ids, but the graph has {len(numbers)} regions. Give one id for "
            "each, islands included, in the order from which the graph was made."
        )
    numbers = clean_ids(numbers, infer_integers=True)
    if numbers.dtype.kind != "i" or numbers.min() not in (0, 1) or np.ptp(numbers) != len(ids) - 1:
        raise ValueError(
            "ids= names regions that are numbered in turn from 0 or 1, but these have ids of "
            f"their own: {show_values(numbers)}. Leave ids= out."
        )
    return ids[numbers - numbers.min()]


def _checked(ids: np.ndarray) -> np.ndarray:
    if len(ids) == 0 or (ids.astype(str) == "").any():
        raise ValueError("The graph has no regions, or one with no id. Give each region an id.")
    require_unique_ids(ids, source="the graph", remedy="Merge or rename these regions.")
    return ids


def _mutual(ids: np.ndarray, pairs: np.ndarray) -> Links:
    """Warn if some pairs are given both ways and others one way. A triangle of a matrix is fine."""
    links = {(a, b) for a, b in pairs.tolist() if a != b}
    one_way = sorted((a, b) for a, b in links if (b, a) not in links)
    if 0 < len(one_way) < len(links):
        warn_user(
            f"The neighbours are not symmetric: {len(one_way)} pairs are given in one direction "
            f"only: {show_values(map(tuple, ids[np.array(one_way)].tolist()))}. They are read as "
            "neighbours in both. If that is wrong, correct the source."
        )
    return _checked(ids), pairs
