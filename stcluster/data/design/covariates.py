"""The variables that a formula reads, checked, and with their gaps in unobserved cells filled."""

import unicodedata

import numpy as np
import pandas as pd

from stcluster.data.tables.columns import spoiled_numbers
from stcluster.data.time_axis import TimeAxis
from stcluster.util.messages import show_values
from stcluster.util.spelling import fold

from .cells import numeric_column, refuse_cells
from .formula import ParsedFormula


def covariate_table(
    formula: ParsedFormula, cells: pd.DataFrame, observed: np.ndarray
) -> pd.DataFrame:
    """The variables that the right side reads."""
    columns = {name: _covariate(name, formula, cells, observed) for name in formula.variables}
    return pd.DataFrame(columns, index=cells.index)


def is_filled(formula: ParsedFormula, cells: pd.DataFrame, names: set[str]) -> np.ndarray:
    """The cells in which `covariate_table` makes up a value for one of `names`."""
    given = cells[[name for name in formula.variables if name in names]].infer_objects()
    return (given.isna() | given.isin([np.inf, -np.inf])).any(axis=1).to_numpy()


def _covariate(
    name: str, formula: ParsedFormula, cells: pd.DataFrame, observed: np.ndarray
) -> pd.Series:
    column = cells[name].infer_objects()
    if name == "time":
        codes, times = pd.factorize(column.to_numpy(), sort=True)
        return pd.Series(TimeAxis.of(times).positions[codes])
    if name == "region":
        return column.astype("category")
    refuse_cells(
        observed & column.isna().to_numpy(),
        cells,
        [formula.response, name],
        f"The covariate {name!r} is missing where {formula.response!r} is observed. Fill it in, "
        f"select the times that have it, or leave {formula.response!r} empty in these cells.",
    )
    if column.dtype.kind == "O" or name in formula.levels:
        if name not in formula.categorical and name not in formula.levels:
            _check_categories(column, name)
        return column.fillna(column.mode().iloc[0]).astype(str).astype(object)

    values = numeric_column(cells, name)
    is_finite = np.isfinite(values)
    message = f"The covariate {name!r} has infinite values. Correct them."
    refuse_cells(observed & ~is_finite, cells, [name], message)
    # The mean of a code would be a level of its own.
    known = pd.Series(values[is_finite])
    fill = known.mode().iloc[0] if name in formula.categorical else known.mean()
    return pd.Series(np.where(is_finite, values, fill))


def _check_categories(column: pd.Series, name: str) -> None:
    """Refuse text whose levels are more likely typing slips than categories."""
    if spoilers := spoiled_numbers(column):
        raise ValueError(
            f"The covariate {name!r} looks numeric but holds text: {show_values(spoilers)}. "
            f"Correct these values, or write C({name}) if they are categories."
        )
    levels = column.dropna().drop_duplicates().astype(str)
    spellings = levels.map(lambda level: fold(unicodedata.normalize("NFKC", level)).rstrip("."))
    if alike := sorted(levels[spellings.duplicated(keep=False)]):
        raise ValueError(
            f"The covariate {name!r} has levels that are spelled almost alike: "
            f"{show_values(alike)}. Spell each one way, or write C({name}) to keep them apart."
        )
