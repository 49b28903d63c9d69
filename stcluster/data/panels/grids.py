"""Long and wide tables laid out on the grid of regions and times."""

import math
import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from stcluster.data.limits import check_density, check_regions, check_size, check_stray_times
from stcluster.data.tables.columns import category_order, parse_variables
from stcluster.data.tables.notation import Notation
from stcluster.data.tables.numbered_times import count_through_new_year
from stcluster.data.tables.numerals import TEXT, matches
from stcluster.data.tables.remarks import TOTAL
from stcluster.data.tables.times import (
    is_unknown_period,
    join_time_columns,
    looks_like_time,
    parse_times,
)
from stcluster.util.ids import clean_ids, sorted_unique_ids, warn_of_doubtful_ids
from stcluster.util.messages import show_rows, show_values, warn_user
from stcluster.util.spelling import fold

from .strata import index_strata

DIMS = ("region", "time")


@dataclass(frozen=True)
class Request:
    """The checked arguments of `read_panel`. `times` is empty if `wide` is not."""

    region: str
    times: tuple[str, ...]
    wide: tuple[str, ...]
    time_format: str | None
    notation: Notation
    strata: tuple[str, ...] | None = None  # columns that tell apart the rows of one region and time


def from_long(table: pd.DataFrame, request: Request, *, is_text: bool) -> xr.Dataset:
    """Lay out a table that has a row for each region and time."""
    if (is_unknown := is_unknown_period(table[request.times[0]])).any():
        warn_user(
            f"These rows are of an unknown period, and are left out.{show_rows(table[is_unknown])}"
        )
        table = table[~is_unknown]
    regions, region_index = _index_regions(table, request.region, is_text)
    written, time_format = table[request.times[0]], request.time_format
    if len(request.times) > 1:
        written, time_format = join_time_columns(table, request.times, time_format)
    strata, stratum_index = index_strata(table, request.strata or ())
    series = region_index * len(strata) + stratum_index
    time_index, times = _index_times(written, time_format, series)
    columns = _variables(table, [request.region, *request.times, *strata])

    names = request.region, str(written.name)
    check_density(len(table), len(regions), len(times), *names)
    check_size(len(regions), len(times), len(columns) * len(strata), *names)
    cells = (region_index * len(times) + time_index) * len(strata) + stratum_index
    _refuse_repeats(cells, table, " and ".join(map(repr, [*names, *strata])), request)
    check_stray_times(times, time_index, written)
    sizes = {"region": len(regions), "time": len(times)}
    sizes |= {} if request.strata is None else {"stratum": len(strata)}
    dims, shape = tuple(sizes), tuple(sizes.values())
    variables = {
        str(name): (dims, _scatter(values, cells, shape), category_order(columns[name]))
        for name, values in parse_variables(columns, request.notation).items()
    }
    panel = xr.Dataset(variables, coords={"region": regions, "time": times})
    if request.strata is None:
        return panel
    panel["has_row"] = (dims, np.isfinite(_scatter(np.ones(len(cells)), cells, shape)))
    panel.attrs = {"strata": tuple(strata), "time": names[1], "time_format": request.time_format}
    return panel.assign_coords(
        {name: ("stratum", strata[name].to_numpy(object)) for name in strata}
    )


def from_wide(table: pd.DataFrame, request: Request, *, is_text: bool) -> xr.Dataset:
    """Lay out a table that has a row for each region and a column for each period."""
    regions, region_index = _index_regions(table, request.region, is_text)
    _refuse_repeats(region_index, table, repr(request.region), request)
    others = [name for name in table.columns if name != request.region]
    periods = {variable: period_columns(others, variable, request) for variable in request.wide}
    for variable, labels in periods.items():
        _require_periods(labels, variable, others, request)
    left_out = _columns_of_no_period(pd.concat(periods.values()), others)
    periods = {variable: each.drop(left_out, errors="ignore") for variable, each in periods.items()}
    labels = pd.concat(periods.values()).rename("the header")
    series = np.repeat(np.arange(len(periods)), [len(each) for each in periods.values()])
    time_index, times = _index_times(labels, request.time_format, series)
    constants = _variables(table, [request.region, *labels.index, *left_out])
    _warn_of_unread_periods(labels, list(constants))
    if clashes := [name for name in request.wide if name in (*constants, *DIMS)]:
        raise ValueError(f"wide= names {clashes[0]!r}, which is taken. Choose another name.")
    check_size(
        len(regions), len(times), len(periods) + len(constants), request.region, "the header"
    )
    check_stray_times(times, time_index, labels)

    shape, cells = (len(regions), len(times)), {}
    stacked: dict[Hashable, pd.Series] = {}
    for variable, names in periods.items():
        positions, time_index = np.split(time_index, [len(names)])
        if (is_repeated := pd.Index(positions).duplicated(keep=False)).any():
            raise ValueError(
                f"Several columns are for the same time: {show_values(names.index[is_repeated])}. "
                "Keep one of each."
            )
        stacked[variable] = pd.concat([table[name] for name in names.index]).rename(variable)
        cells[variable] = (region_index * len(times) + positions[:, None]).ravel()
    variables = {}
    for name, values in parse_variables(stacked | constants, request.notation).items():
        if name in cells:
            grid = _scatter(values, cells[str(name)], shape)
        else:
            grid = np.repeat(_scatter(values, region_index, (len(regions), 1)), len(times), axis=1)
        attrs = category_order(constants[name]) if name in constants else {}
        variables[str(name)] = (DIMS, grid, attrs)
    return xr.Dataset(variables, coords={"region": regions, "time": times})


def period_columns(names: Sequence[Hashable], variable: str, request: Request) -> pd.Series:
    """The time in the name of each column that holds a period of `variable`, by that name."""
    text = pd.Series([_label(name) for name in names], pd.Index(names, dtype=object), TEXT)
    escaped = re.escape(fold(variable))
    own = rf"^{escaped}[ _.]*|[ _.]+{escaped}$"
    labels = text.astype(object).str.replace(own, "", regex=True).astype(TEXT)
    is_own = (labels != text).to_numpy(bool) & looks_like_time(labels, request.time_format)
    if is_own.any() or len(request.wide) > 1:
        return labels[is_own]
    # R puts an X before a name that starts with a digit.
    labels = text.str.replace(r"^x(\d)", r"\1", regex=True)
    return labels[looks_like_time(labels, request.time_format)]


def _columns_of_no_period(labels: pd.Series, names: list[Hashable]) -> list[Hashable]:
    """Totals, years beside their own months or weeks, and unknown periods; each with a warning."""
    is_year = matches(labels, r"\d{4}")
    finer = " ".join(labels[~is_year])
    years = [name for name, year in labels[is_year].items() if finer.count(year) > 1]
    totals = [name for name in names if re.fullmatch(TOTAL, str(name))] + years
    if totals:
        warn_user(f"The column {show_values(totals)} looks like a total, and is left out.")
    if unknown := labels.index[is_unknown_period(labels)].tolist():
        warn_user(f"The column {show_values(unknown)} is of an unknown period, and is left out.")
    return totals + unknown


def _warn_of_unread_periods(labels: pd.Series, others: list[Hashable]) -> None:
    """Notice a name that is built like those of the periods, but is no time."""

    def pattern(label: str) -> str:
        return re.sub(r"\d+", "0", re.sub(r"[^\W\d_]+\.?", "a", label))

    patterns = {pattern(label) for label in labels}
    if unread := [name for name in others if pattern(_label(name)) in patterns]:
        warn_user(
            f"The columns {show_values(unread)} are not read as times, so each becomes a variable. "
            "If they are periods, correct their names, or write all as in 2021-03."
        )


def _index_times(
    written: pd.Series, time_format: str | None, series: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The position of each entry among the sorted times, and those times."""
    times = parse_times(written, time_format)
    if time_format is None:
        times = count_through_new_year(times, series, written.name)
    return pd.factorize(times, sort=True)


def _label(name: Hashable) -> str:
    return fold(name.start_time if isinstance(name, pd.Period) else name)


def _require_periods(
    labels: pd.Series, variable: str, others: list[Hashable], request: Request
) -> None:
    if labels.empty:
        examples = f"{variable}_2020" if len(request.wide) > 1 else f"2020-03 or {variable}_2020"
        raise ValueError(
            f"No column is named for a period of {variable!r}, such as {examples}: the columns "
            f"are {show_values(others, limit=10)}. Describe their names with time_format=, or "
            "leave wide= out if the table has a row for each time."
        )


def _index_regions(
    table: pd.DataFrame, region: str, is_text: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The sorted ids, and the position of each row among them."""
    if table.empty:
        raise ValueError("The panel has no rows. It needs one row for each region and time.")
    codes, distinct = pd.factorize(table[region], use_na_sentinel=False)
    check_regions(len(distinct), region)
    ids = clean_ids(distinct, infer_integers=is_text)
    if (is_blank := ids.astype(str) == "").any():
        hint = (
            "That includes the rows of a merged cell."
            if is_text
            else "(pandas reads the id NA as missing unless given keep_default_na=False.)"
        )
        raise ValueError(
            f"Some rows have no region id in {region!r}. Fill them in or drop them. {hint}"
            f"{show_rows(table[is_blank[codes]])}"
        )
    regions = sorted_unique_ids(ids)
    warn_of_doubtful_ids(regions, region)
    return regions, pd.Index(regions).get_indexer(ids)[codes]


def _variables(table: pd.DataFrame, used: Sequence[Hashable]) -> dict[Hashable, pd.Series]:
    names = table.columns.drop(list(dict.fromkeys(used)))
    # A first column with no name is the row numbering that pandas and R write.
    if "" in names and table.columns[0] != "":
        entries = table.loc[table[""] != "", ""]
        warn_user(f"A column with no name is left out. It holds {show_values(entries.head(3))}.")
    return {name: table[name] for name in names if name != ""}


def _refuse_repeats(keys: np.ndarray, table: pd.DataFrame, what: str, request: Request) -> None:
    is_repeated = np.bincount(keys)[keys] > 1
    if is_repeated.any():
        repeats = table[is_repeated].iloc[np.argsort(keys[is_repeated], kind="stable")]
        remedy = "add them up if they are parts of one count: stc.expected_counts does so for"
        remedy = remedy if request.strata is None else "add to strata= any further column, like"
        raise ValueError(
            f"The panel has duplicate rows for the same {what}. Check that region= names ids that "
            f"tell the regions apart. Then drop the repeats, or {remedy} age groups."
            f"{show_rows(repeats.iloc[:, :12])}"
        )


def _scatter(values: np.ndarray, cells: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    gap = np.datetime64("NaT") if values.dtype.kind == "M" else np.nan
    grid = np.full(math.prod(shape), gap, dtype=values.dtype)
    grid[cells] = values
    return grid.reshape(shape)
