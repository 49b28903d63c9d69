"""Expected counts by indirect standardisation, from rows by region, time and stratum."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from stcluster.util.ids import id_key
from stcluster.util.messages import check_flag, show_rows, show_values, warn_user
from stcluster.util.spelling import find_name

from .design.cells import numeric_column, refuse_cells, require_variable
from .design.missing_codes import warn_of_missing_codes
from .panels.panel import DIMS, read_by_stratum
from .reference_rates import Reference, reference_rates

FROM_OWN_CASES = "internal"
_ADDED = ("expected", "smr", "smr_lower", "smr_upper")
_MOST_OVERALL_RATIO = 20


def expected_counts(
    source: str | os.PathLike[str] | pd.DataFrame,
    *,
    cases: str,
    population: str,
    strata: str | Sequence[str],
    region: str = "region",
    time: str | Sequence[str] = "time",
    reference: Reference | None = None,
    by_period: bool = False,
    rates_from: xr.DataArray | None = None,
    prob: float = 0.95,
    **reading: Any,
) -> xr.Dataset:
    """Add up rows by age, sex or any strata into a panel with expected counts.

    A cell's expected count is the sum over its strata of the population times the stratum's rate.
    If any of its strata lacks the cases, so does the cell, and it has no part in the rates.

    Args:
        source, region, time, reading: As in ``read_panel``, for a long table.
        cases, population, strata: The names of columns. ``strata`` may be empty.
        reference: Each stratum's rate for one person, in place of the data's own: a mapping, a
            Series, or a table or file with the strata's columns and either ``rate``, or cases and
            population. With a column of times, each period has its own.
        by_period: Take the data's own rates in each period, which removes the overall trend.
        rates_from: Over region, time or both: true in the cells whose cases may set the rates.
        prob: The probability of the raw ratios' exact Poisson intervals.

    Returns:
        A panel with the summed cases and population, ``expected``, ``smr``, ``smr_lower`` and
        ``smr_upper``, and every other column that is the same in all of a cell's rows.
    """
    rows = Stratified.read(source, cases, population, strata, region=region, time=time, **reading)
    return rows.panel(rows.rates(reference, by_period, rates_from), prob)


@dataclass(frozen=True)
class Stratified:
    """``counts`` and ``people`` are over (region, time, stratum), and 0 where a row is absent."""

    data: xr.Dataset
    cases: str
    population: str
    counts: np.ndarray
    people: np.ndarray

    @classmethod
    def read(
        cls,
        source: Any,
        cases: str,
        population: str,
        strata: str | Sequence[str],
        *,
        needs_cases: bool = True,
        **reading: Any,
    ) -> "Stratified":
        data = read_by_stratum(source, strata, **reading)
        if not needs_cases and find_name(cases, data.data_vars) is None:
            data[cases] = data["has_row"] * np.nan
        names = [
            str(require_variable(data, name, named_by=f"{argument}="))
            for argument, name in (("cases", cases), ("population", population))
        ]
        if names[0] == names[1] or set(names) & set(_ADDED):
            raise ValueError(
                f"cases= and population= must name two columns, other than {show_values(_ADDED)}."
            )
        table = data[names].to_dataframe([*DIMS, "stratum"]).reset_index()
        counts, people = (numeric_column(table, name) for name in names)
        shown = [*data.attrs["strata"], *names]
        for is_bad, problem in (
            ((counts < 0) | (counts % 1 > 0) | np.isinf(counts), "Cases must be whole, 0 or more"),
            ((people < 0) | np.isinf(people), "A population must be a number, 0 or more"),
            ((counts > 0) & (people == 0), "Some rows have cases but a population of 0"),
        ):
            refuse_cells(is_bad, table, shown, f"{problem}. Correct them, or leave them empty.")
        warn_of_missing_codes(counts, names[0])
        has_row = data["has_row"].to_numpy()
        if (is_absent := ~has_row & has_row.any(axis=2, keepdims=True)).any():
            absent = table.loc[is_absent.ravel(), [*DIMS, *data.attrs["strata"]]]
            warn_user(
                f"{len(absent):,} strata have no row in a region and period that has others. They "
                "count as having no people. If rows with few or no cases were left out, add them "
                f"with their population, or the expected counts are too low.{show_rows(absent)}"
            )
        counts, people = (
            np.where(is_absent, 0, a.reshape(has_row.shape)) for a in (counts, people)
        )
        return cls(data.drop_vars("has_row").where(~is_absent), names[0], names[1], counts, people)

    @property
    def strata(self) -> pd.DataFrame:
        names = self.data.attrs["strata"]
        return pd.DataFrame({n: self.data[n].values for n in names}, range(self.counts.shape[2]))

    def rates(
        self, reference: Reference | None, by_period: bool, rates_from: xr.DataArray | None
    ) -> xr.DataArray:
        """Over (time, stratum), or over stratum alone."""
        check_flag("by_period", by_period)
        if reference is not None:
            if rates_from is not None:
                raise ValueError("rates_from= is for the data's own rates. Give it or reference=.")
            return reference_rates(reference, self.data, self.cases, self.population, by_period)
        is_used = np.isfinite(self.counts + self.people).all(axis=2) & self._allowed(rates_from)
        if not is_used.any():
            raise ValueError(
                "No region and period that may set the rates has the cases and the population of "
                "all its strata. Give reference= rates, or say what suppressed counts stand for, "
                'as in replace={"<5": 2}.'
            )
        counts, people = (
            np.where(is_used[..., None], a, 0.0).sum(axis=0 if by_period else (0, 1))
            for a in (self.counts, self.people)
        )
        dims = ["time"] * by_period + ["stratum"]
        rates = xr.DataArray(counts / np.where(people > 0, people, np.nan), dims=dims)
        coords = {n: self.data[n] for n in (*self.data.attrs["strata"], *["time"] * by_period)}
        return rates.assign_coords(coords).assign_attrs(rates=FROM_OWN_CASES)

    def _allowed(self, rates_from: xr.DataArray | None) -> np.ndarray | bool:
        if rates_from is None:
            return True
        is_mask = isinstance(rates_from, xr.DataArray) and rates_from.dtype.kind == "b"
        if not (is_mask and set(rates_from.dims) <= set(DIMS) & set(rates_from.coords)):
            raise ValueError(
                "rates_from= takes true and false by region, time or both, such as "
                "panel.time <= 2019 or panel.cases.notnull()."
            )
        places = {"time": self.data["time"].values, "region": _keys(self.data)}
        if "region" in rates_from.dims:
            rates_from = rates_from.assign_coords(region=_keys(rates_from))
        mask = rates_from.reindex(
            {dim: places[str(dim)] for dim in rates_from.dims}, fill_value=False
        )
        return mask.variable.set_dims(DIMS).to_numpy()

    def panel(self, rates: xr.DataArray, prob: float = 0.95) -> xr.Dataset:
        """``rates`` may be those of other rows."""
        if not 0 < prob < 1:
            raise ValueError(f"prob must lie between 0 and 1, such as 0.95, but is {prob}.")
        per_person = self._aligned(rates)
        expected = np.where(self.people == 0, 0.0, self.people * per_person).sum(axis=2)
        counts = self.counts.sum(axis=2)
        is_known = np.isfinite(counts + expected)
        totals = counts[is_known].sum(), expected[is_known].sum()
        if totals[0] and not 1 / _MOST_OVERALL_RATIO < totals[1] / totals[0] < _MOST_OVERALL_RATIO:
            warn_user(
                f"The rates give {totals[1]:,.4g} expected cases, against {totals[0]:,.0f} "
                "observed. Check that they are for one person and one period, not for 100,000."
            )
        divisor = np.where(expected > 0, expected, np.nan)
        lower = np.where(counts == 0, 0.0, stats.gamma.ppf((1 - prob) / 2, counts))
        upper = stats.gamma.ppf((1 + prob) / 2, counts + 1)
        columns = {self.cases: counts, self.population: self.people.sum(axis=2)}
        ratios = (each / divisor for each in (counts, lower, upper))
        columns |= dict(zip(_ADDED, (expected, *ratios), strict=True))
        panel = xr.Dataset({name: (DIMS, values) for name, values in columns.items()})
        panel["expected"].attrs = dict(rates.attrs)
        panel = panel.assign_coords({dim: self.data[dim] for dim in DIMS})
        return panel.assign(self._shared_columns())

    def _aligned(self, rates: xr.DataArray) -> np.ndarray:
        own = self.strata
        if own.shape[1]:
            theirs = pd.MultiIndex.from_arrays([rates[name].values for name in own])
            rates = rates.drop_vars(list(own)).assign_coords(stratum=np.arange(len(theirs)))
            rates = rates.reindex(stratum=theirs.get_indexer(pd.MultiIndex.from_frame(own)))
        if "time" in rates.dims:
            rates = rates.reindex(time=self.data["time"])
        values = rates.transpose(..., "stratum").to_numpy()
        is_needed = (self.people > 0) & np.isnan(values)
        if "time" in rates.dims:  # A period with no cases yet may have no rates.
            is_needed &= np.isfinite(self.counts).all(axis=2, keepdims=True)
            is_needed &= rates.attrs["rates"] != FROM_OWN_CASES
        if is_needed.any():
            periods, strata = np.nonzero(is_needed.any(axis=0))
            lacking = own.iloc[strata].assign(time=self.data["time"].values[periods])
            lacking = lacking if "time" in rates.dims else own.iloc[np.unique(strata)]
            raise ValueError(
                "These strata have people but no rate. Give each a rate in reference=, spelt as in "
                f"the data, or merge it with another.{show_rows(lacking)}"
            )
        return values

    def _shared_columns(self) -> dict[str, xr.Variable]:
        shared = {}
        for name, column in self.data.drop_vars([self.cases, self.population]).items():
            values = column.to_numpy()
            is_given = pd.notna(values)
            first = np.take_along_axis(values, is_given.argmax(axis=2)[..., None], axis=2)
            if name in _ADDED:
                warn_user(f"The table's own column {name!r} is replaced. Rename it to keep it.")
            elif ((values == first) | ~is_given).all():
                shared[str(name)] = xr.Variable(DIMS, first[..., 0], column.attrs)
        return shared


def _keys(values: xr.Dataset | xr.DataArray) -> list[str]:
    return [id_key(each) for each in values["region"].values]
