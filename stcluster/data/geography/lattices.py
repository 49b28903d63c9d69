"""Neighbours among the cells of a regular grid."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from stcluster.data.limits import MAX_REGIONS


def full_grid(shape: Sequence[object]) -> np.ndarray:
    """The row and column of each cell of a grid, row by row."""
    sizes = [int(size) for size in shape if isinstance(size, int | np.integer) and size > 0]
    if len(shape) != 2 or len(sizes) != 2:
        raise ValueError(
            "A list or tuple is read as a grid's numbers of rows and columns, such as (10, 12). "
            "Pass a matrix as a NumPy array, and an edge list as a DataFrame."
        )
    if sizes[0] * sizes[1] > MAX_REGIONS:
        raise ValueError(
            f"A grid of {sizes[0]} by {sizes[1]} is over the limit of {MAX_REGIONS:,} regions. "
            "Use larger cells."
        )
    return np.indices(sizes).reshape(2, -1).T


def centre_pairs(centres: np.ndarray, contiguity: str, *, in_degrees: bool) -> np.ndarray:
    """Positions `(pairs, 2)` of the neighbours among cells' centres `(cells, 2)`."""
    longitudes = np.unique(centres[:, 0])
    if not in_degrees or np.ptp(longitudes) < 180:
        return _pairs(_cells(centres), contiguity)
    gaps = np.diff(longitudes, append=longitudes[0] + 360)
    if gaps.max() > 1.5 * gaps.min():
        # Longitudes start again in the widest gap, wherever the seam is.
        start = longitudes[(gaps.argmax() + 1) % len(gaps)]
        centres = np.column_stack([(centres[:, 0] - start) % 360, centres[:, 1]])
        return _pairs(_cells(centres), contiguity)
    cells = _cells(centres)
    first = np.flatnonzero(cells[:, 0] == 0)
    twins = cells[first] + [len(longitudes), 0]
    return np.append(np.arange(len(cells)), first)[_pairs(np.vstack([cells, twins]), contiguity)]


def _cells(centres: np.ndarray) -> np.ndarray:
    """The whole-number place of each cell in its grid, from centres `(cells, 2)`."""
    cells = np.column_stack([_steps(axis) for axis in centres.T])
    if len(np.unique(cells, axis=0)) < len(cells):
        raise _irregular()
    # Scattered points with rounded coordinates also lie on a grid, but seldom side by side.
    if len(np.unique(_pairs(cells, "rook"))) < len(cells) // 2:
        raise _irregular()
    return cells


def _pairs(cells: np.ndarray, contiguity: str) -> np.ndarray:
    """Positions `(pairs, 2)` of the cells that share a side (rook) or also a corner (queen)."""
    return KDTree(cells).query_pairs(1.5 if contiguity == "queen" else 1.1, output_type="ndarray")


def _steps(axis: np.ndarray) -> np.ndarray:
    values, inverse = np.unique(axis, return_inverse=True)
    gaps = np.diff(values)
    is_step = gaps > 1e-6 * np.ptp(values)
    if not is_step.any():
        return np.zeros(len(axis), dtype=np.int64)
    steps = np.where(is_step, gaps / gaps[is_step].min(), 0)
    # Coordinates are rounded in files, and the error grows with the width of a gap.
    if (np.abs(steps - steps.round()) > 0.1 * steps).any():
        raise _irregular()
    return np.append(0, steps.round().cumsum()).astype(np.int64)[inverse]


def _irregular() -> ValueError:
    return ValueError(
        "These points are not the centres of a regular grid, one to a cell, so they have no "
        "neighbours. Pass polygons or an edge list, or read monitoring sites with read_sites."
    )
