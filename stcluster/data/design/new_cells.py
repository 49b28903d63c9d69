"""The cells to predict, with the design and the exposure that a fit's formula gives them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Bool, Float, Int

from stcluster.data.time_axis import TimeAxis, coordinate_text
from stcluster.util.arrays import STATIC, Numbers
from stcluster.util.messages import show_values
from stcluster.util.spelling import find_name

from .cells import cell_table, numeric_column, refuse_cells
from .matrix import warn_of_extrapolation
from .observations import Observations

MOST_STEPS_AHEAD = 10_000


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class NewCells:
    """What a model's body takes. All is finite, also in the cells that cannot be predicted."""

    rows: Int[Numbers, " region"]  # among the fit's regions
    columns: Int[Numbers, " time"]  # among its times, continued both ways
    design: Float[Numbers, "covariate region time"]
    exposure: Float[Numbers, "region time"]
    ahead: int = field(metadata=STATIC)  # how many steps the columns reach past the fit's times
    behind: int = field(default=0, metadata=STATIC)  # and before them
    own: Any = None  # whatever else one model needs


@dataclass(frozen=True)
class Wanted:
    regions: np.ndarray
    times: np.ndarray
    horizon: Int[np.ndarray, " time"]  # steps after the last period in which something was observed
    cells: NewCells
    response: Float[np.ndarray, "region time"]  # NaN where it is not given
    lacking: Mapping[str, Bool[np.ndarray, "region time"]]  # by what they lack

    @property
    def is_incomplete(self) -> np.ndarray:
        return np.any([np.zeros(self.response.shape, bool), *self.lacking.values()], axis=0)


def wanted_cells(
    data: Observations, panel: xr.Dataset, regions: np.ndarray, rows: np.ndarray
) -> Wanted:
    """``panel`` has increasing times. ``regions`` are its ids, spelt as the fit spells them."""
    times, axis = panel["time"].to_numpy(), TimeAxis.of(data.times)
    columns, shape = _columns(axis, times), (len(regions), len(times))
    needed = [*data.terms.formula.variables, *filter(None, [data.denominator])]
    for name in needed:
        if name not in panel.variables and find_name(name, panel.data_vars) is None:
            raise ValueError(
                f"The model needs {name!r}, which the new data lack; they have "
                f"{show_values(panel.data_vars) or 'no variables'}. Give it in each cell."
            )
    has_response = find_name(data.response, panel.data_vars) is not None
    table = cell_table(panel, regions, [*needed, *[data.response] * has_response])
    covariates, lacking = _covariates(data, table, np.tile(axis.positions_of(times), len(regions)))
    matrix, offset, evaluator = data.terms.at(covariates)
    lacking |= {f"a level that the fit has seen: {p[:-1]}": c for p, c in evaluator.unseen.items()}
    exposure = _exposure(data, table)
    lacking[f"a value of {data.denominator!r}"] = np.isnan(exposure)
    with np.errstate(over="ignore"):
        exposure = exposure * np.exp(offset)
    is_lacking = np.any(list(lacking.values()), axis=0)
    is_defined = np.isfinite(matrix).all(axis=1) & np.isfinite(exposure)
    lacking["a finite value of each term of the formula"] = ~is_defined & ~is_lacking
    is_used = is_defined & ~is_lacking
    warn_of_extrapolation(data.terms.formula, evaluator, is_used)

    cells = NewCells(
        rows,
        columns,
        np.where(is_used, matrix.T, 0.0).reshape(matrix.shape[1], *shape),
        np.where(is_used, exposure, 1.0).reshape(shape),
        max(int(columns.max()) + 1 - len(data.times), 0),
    )
    response = numeric_column(table, data.response) if has_response else np.full(shape, np.nan)
    horizon = columns - np.flatnonzero(data.observed.any(axis=0))[-1]
    lacking = {what: where.reshape(shape) for what, where in lacking.items() if where.any()}
    return Wanted(regions, times, horizon, cells, response.reshape(shape), lacking)


def check_kind_of_times(fitted: np.ndarray, times: np.ndarray) -> None:
    if (fitted.dtype.kind == "M") != (times.dtype.kind == "M"):
        raise ValueError(
            f"The fit has times such as {coordinate_text(fitted[-1])}, and the new data such as "
            f"{coordinate_text(times[-1])}. Give both as dates or both as numbers."
        )


def _columns(axis: TimeAxis, times: np.ndarray) -> np.ndarray:
    last = coordinate_text(axis.times[-1])
    if len(axis.times) == 1 and (times != axis.times[0]).any():
        raise ValueError(
            f"The fit has only the period {last}, which says nothing of change over time. "
            "Predict that period, or fit several."
        )
    columns = axis.steps_to(times)
    if (columns < 0).any():
        raise ValueError(
            f"The times {show_values(map(coordinate_text, times[columns < 0]))} are neither the "
            f"fit's nor whole steps of {axis.span(axis.step)} after its last, {last}. Date the "
            "new periods as the fitted ones are dated."
        )
    if (ahead := columns[-1] + 1 - len(axis.times)) > MOST_STEPS_AHEAD:
        raise ValueError(
            f"{coordinate_text(times[-1])} is {ahead:,} steps after the fit's last time, {last}, "
            f"and the limit is {MOST_STEPS_AHEAD:,}. Check that both are written the same way."
        )
    return columns


def _covariates(
    data: Observations, table: pd.DataFrame, positions: np.ndarray
) -> tuple[pd.DataFrame, dict[str, np.ndarray]]:
    """With a fitted cell's values in the gaps, and where those are."""
    columns, lacking = {}, {}
    for name, example in data.terms.example.items():
        if name == "time":
            columns[name] = pd.Series(positions)
        elif name == "region":
            columns[name] = table[name].astype("category")
        else:
            is_text = isinstance(example, str)
            column = table[name] if is_text else pd.Series(numeric_column(table, name))
            is_gap = column.isna() if is_text else ~np.isfinite(column)
            lacking[f"a value of {name!r}"] = is_gap.to_numpy()
            column = column.astype(object).mask(is_gap, example)
            columns[name] = column.astype(str).astype(object) if is_text else column.astype(float)
    return pd.DataFrame(columns, index=table.index), lacking


def _exposure(data: Observations, table: pd.DataFrame) -> np.ndarray:
    if (name := data.denominator) is None:
        return np.ones(len(table))
    values = numeric_column(table, name)
    is_bad = (values < 0) | np.isinf(values)
    if data.family.has_trials:
        is_bad |= values - np.floor(np.where(is_bad, 0.0, values)) > 0
    what = "a whole number, 0 or more" if data.family.has_trials else "a number, 0 or more"
    refuse_cells(is_bad, table, [name], f"{name!r} must be {what}. Correct these cells.")
    return values
