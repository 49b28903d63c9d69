"""How closely two partitions agree."""

import numpy as np
import xarray as xr
from sklearn.metrics import adjusted_rand_score, normalized_mutual_info_score

from stcluster.posterior.cell_joins import is_by_cell, match_cells
from stcluster.util.ids import match_ids

from .labels import Labels, ids_and_values

_FIRST, _SECOND = "the first partition", "the second partition"


def ari(a: Labels, b: Labels) -> float:
    """The adjusted Rand index: 1 for equal partitions, near 0 for unrelated ones.

    Regions are joined by id when both partitions carry ids, and by position otherwise. Two
    DataArrays over (region, time) are compared as partitions of the cells, joined by id and time.

    >>> ari([0, 0, 1, 1], ["x", "x", "y", "y"])
    1.0
    """
    return float(adjusted_rand_score(*_paired(a, b)))


def nid(a: Labels, b: Labels) -> float:
    """The normalised information distance: 0 for equal partitions, 1 for independent ones.

    It is one minus the mutual information over the mean of the two entropies. Regions are
    joined as in `ari`.

    >>> nid([0, 0, 1, 1], [0, 1, 0, 1])
    1.0
    """
    shared = normalized_mutual_info_score(*_paired(a, b), average_method="arithmetic")
    return max(0.0, 1.0 - float(shared))


def _paired(a: Labels, b: Labels) -> tuple[np.ndarray, np.ndarray]:
    if is_by_cell(a) and is_by_cell(b):
        a, b = _paired_cells(a, b)
    a_ids, a_values = ids_and_values(a, _FIRST)
    b_ids, b_values = ids_and_values(b, _SECOND)
    if a_ids is not None and b_ids is not None:
        match_ids(b_ids, a_ids, _SECOND, _FIRST)
        b_values = b_values[match_ids(a_ids, b_ids, _FIRST, _SECOND)]
    if len(a_values) != len(b_values):
        raise ValueError(
            f"The partitions have {len(a_values)} and {len(b_values)} regions. "
            "Compare partitions of the same regions."
        )
    return a_values, b_values


def _paired_cells(a: xr.DataArray, b: xr.DataArray) -> tuple[np.ndarray, np.ndarray]:
    if a.isnull().any() or b.isnull().any():
        raise ValueError("Some cells have no cluster. Drop their regions or times from both.")
    match_cells(b, a, _SECOND, _FIRST)
    cells = match_cells(a, b, _FIRST, _SECOND).ravel()
    first, second = (each.transpose("region", "time").to_numpy().ravel() for each in (a, b))
    return first, second[cells]
