"""How large a panel may be, and the slips that make one far larger or longer than was meant."""

import numpy as np
import pandas as pd

from stcluster.util.messages import show_rows, warn_user

MAX_REGIONS = 100_000
MAX_CELLS = 50_000_000
MAX_VALUES = 500_000_000
# Below this many cells a grid is harmless, so a suspect one draws only a warning.
_SMALL_GRID = 1_000_000


def check_regions(n_regions: int, region: str) -> None:
    """Raise a ValueError if the column `region` has more ids than a panel may."""
    if n_regions > MAX_REGIONS:
        raise ValueError(
            f"{region!r} has {n_regions:,} different values, and the limit is {MAX_REGIONS:,} "
            "regions. Check that region= names the column of region ids, not a record number or "
            "a measurement, or merge the regions into larger ones."
        )


def check_size(n_regions: int, n_times: int, n_variables: int, region: str, time: str) -> None:
    """Raise a ValueError, before anything is allocated, if a panel would be over a limit."""
    check_regions(n_regions, region)
    n_cells = n_regions * n_times
    shape = f"{n_regions:,} regions in {region!r} and {n_times:,} times in {time!r}"
    if n_cells > MAX_CELLS:
        raise ValueError(
            f"The panel's {shape} make {n_cells:,} cells, and the limit is {MAX_CELLS:,}. Check "
            "that region= and time= name the right columns, or use fewer or longer periods."
        )
    if n_cells * n_variables > MAX_VALUES:
        raise ValueError(
            f"The panel's {n_variables:,} variables of {n_cells:,} cells are over the limit of "
            f"{MAX_VALUES:,} values. Keep only the variables that the model needs."
        )


def check_rows(n_rows: int, n_columns: int, source: object) -> None:
    """Raise a ValueError, before it is read, if a long table is over a limit."""
    if n_rows > MAX_CELLS or n_rows * n_columns > MAX_VALUES:
        raise ValueError(
            f"{source} has {n_rows:,} rows of {n_columns:,} columns, and the limits are "
            f"{MAX_CELLS:,} rows and {MAX_VALUES:,} values. Keep only what the model needs."
        )


def check_density(n_rows: int, n_regions: int, n_times: int, region: str, time: str) -> None:
    """Notice a column of ids or times that has a new value in nearly every row."""
    n_cells = n_regions * n_times
    if n_rows < 20 or 2 * n_rows > n_cells or n_rows >= 2 * max(n_regions, n_times):
        return
    if n_regions >= n_times:
        cause = (
            f"{region!r} has {n_regions:,} different values in {n_rows:,} rows, so it is probably "
            "a record number or a measurement. Name the column of region ids with region=."
        )
    else:
        cause = (
            f"{time!r} has {n_times:,} different values in {n_rows:,} rows, so it is probably a "
            "time stamp or a measurement. Name the column of periods with time=, or add the rows "
            "up by period."
        )
    message = f"The panel would have {n_cells:,} cells, most of them empty. {cause}"
    if n_cells > _SMALL_GRID:
        raise ValueError(message)
    warn_user(message)


def check_stray_times(times: np.ndarray, positions: np.ndarray, written: pd.Series) -> None:
    """Notice a few times that lie years away from all the others.

    `times` are the sorted distinct times, and `positions` place each row of `written` among them.
    """
    years = _in_years(times)
    if years is None or len(times) < 3:
        return
    counts = np.bincount(positions)
    gaps = np.diff(years)
    centre = np.searchsorted(np.cumsum(counts), len(positions) / 2)
    widest = int(np.argmax(gaps))
    is_stray = (np.arange(len(times)) <= widest) != (centre <= widest)
    gap, step = gaps[widest], np.median(np.delete(gaps, widest))
    span = max(np.ptp(years[~is_stray]), step)
    is_thin = 3 * counts[is_stray].max() <= np.median(counts[~is_stray])
    is_few = is_stray.sum() <= max(2, len(times) / 20) and 3 * is_stray.sum() <= len(times)
    is_far = gap > 0.5 and (gap > 10 * span or (is_thin and gap > 5 * step))
    is_absurd = gap > max(50, span) and is_thin and 4 * counts[is_stray].sum() < len(positions)
    if not (is_absurd or (is_few and is_far)):
        return
    rows = show_rows(written[is_stray[positions]].to_frame())
    message = (
        f"Some times in {written.name!r} lie {round(gap, 1):,g} years from all the others, "
        f"so the year is probably mistyped. Correct or delete them.{rows}"
    )
    if is_absurd:
        raise ValueError(message)
    warn_user(message)


def _in_years(times: np.ndarray) -> np.ndarray | None:
    if times.dtype.kind == "M":
        return times.astype("datetime64[D]").astype(np.float64) / 365.25
    return times.astype(np.float64) if np.mean((times > 1800) & (times < 2200)) >= 0.5 else None
