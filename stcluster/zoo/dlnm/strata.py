"""The strata of a case time series, within which days are compared."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Bool, Float, Int

from stcluster.data.design.cells import cell_table
from stcluster.util.arrays import Numbers
from stcluster.util.messages import unknown_name
from stcluster.util.spelling import find_name

_OF_DATES: dict[str, Callable[[pd.DatetimeIndex], Any]] = {
    "year": lambda dates: dates.year,
    "month": lambda dates: dates.month,
    "weekday": lambda dates: dates.day_of_week,
}


class Strata(NamedTuple):
    """Those with a case: the others have a likelihood of 1. Each is padded to the longest."""

    cells: Int[Numbers, "stratum slot"]  # flat positions
    is_cell: Bool[Numbers, "stratum slot"]
    regions: Int[Numbers, " stratum"]
    totals: Float[Numbers, " stratum"]

    def mean_of(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Over (region, time), each cell's stratum's weighted mean, or 0 outside all strata."""
        own = np.ravel(weights)[self.cells] * self.is_cell
        means = (np.ravel(values)[self.cells] * own).sum(axis=1) / own.sum(axis=1)
        result = np.zeros(values.size)
        result[self.cells[self.is_cell]] = np.repeat(means, self.is_cell.sum(axis=1))
        return result.reshape(values.shape)


def stratum_numbers(names: Sequence[str], panel: xr.Dataset, regions: np.ndarray) -> np.ndarray:
    """Over (region, time), and -1 where a variable is missing. No stratum spans two regions."""
    columns = [name for name in names if find_name(name, panel.data_vars) is not None]
    cells = cell_table(panel, regions, columns)
    for name in (name for name in names if name not in cells):
        if name not in _OF_DATES or panel["time"].dtype.kind != "M":
            known = [*panel.data_vars, *(_OF_DATES if panel["time"].dtype.kind == "M" else ())]
            problem = (
                f"strata= names {name!r}, which is no column of the panel or part of its dates"
            )
            raise ValueError(unknown_name(problem, name, known))
        cells[name] = _OF_DATES[name](pd.DatetimeIndex(cells["time"]))
    numbers = cells.groupby(list(dict.fromkeys(["region", *names])), sort=False).ngroup()
    return numbers.fillna(-1).to_numpy(int).reshape(len(regions), -1)


def strata_of(numbers: np.ndarray, y: np.ndarray, observed: np.ndarray) -> Strata:
    cells = np.flatnonzero(observed)
    own = numbers.ravel()[cells]
    totals, lengths = np.bincount(own, y.ravel()[cells]), np.bincount(own)
    if not ((totals > 0) & (lengths > 1)).any():
        raise ValueError(
            "No stratum has a case and two usable periods to compare. Name fewer or coarser "
            "variables, as in strata=['year', 'month']."
        )
    cells, has_cases = cells[np.argsort(own, kind="stable")], totals > 0
    starts, lengths = (lengths.cumsum() - lengths)[has_cases], lengths[has_cases]
    slots = np.arange(lengths.max())
    padded = cells[starts[:, None] + np.minimum(slots, lengths[:, None] - 1)]
    return Strata(padded, slots < lengths[:, None], padded[:, 0] // y.shape[1], totals[has_cases])


def require_variation_within(strata: Strata, columns: np.ndarray, names: Sequence[str]) -> None:
    """Refuse the first of the (column, region, time) that the strata and the earlier ones span."""
    values = columns.reshape(len(columns), -1)[:, strata.cells]
    differences = (values - values[..., :1])[:, strata.is_cell]
    lengths = np.linalg.norm(differences, axis=1)
    is_constant = lengths <= 1e-10 * np.linalg.norm(values[:, strata.is_cell], axis=1)
    scaled = differences / np.where(is_constant, np.inf, lengths)[:, None]
    left = np.abs(np.diag(np.linalg.qr(scaled.T, mode="r")))
    for position in np.flatnonzero(np.pad(left, (0, len(names) - len(left))) < 1e-9).tolist():
        how = "is constant" if is_constant[position] else "follows from the earlier terms"
        raise ValueError(
            f"Within each stratum {names[position]!r} {how}, so its effect cannot be estimated. "
            "The strata already adjust for it: take it out, or use coarser strata."
        )
