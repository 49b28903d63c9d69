"""A formula's response and its design matrix."""

import re
import unicodedata
import warnings
from dataclasses import dataclass

import formulaic
import numpy as np
import pandas as pd
import xarray as xr
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.parser.types import Factor
from pandas.api import types

from stcluster.data.cells import numeric_column, refuse_cells, require_variable
from stcluster.data.columns import spoiled_numbers
from stcluster.data.messages import show_values
from stcluster.data.spelling import fold
from stcluster.data.transforms import CONTEXT, check_code, columns_of

_EXAMPLE = "such as 'cases ~ poly(time, 3)' or 'cases ~ 1'"
# A column is collinear when the earlier ones leave less than this share of its length.
_COLLINEAR = 1e-9


@dataclass(frozen=True)
class ParsedFormula:
    """A formula whose `response` and right-hand `variables` are all in the panel."""

    text: str
    response: str
    variables: tuple[str, ...]
    terms: formulaic.SimpleFormula


def parse_formula(text: str, panel: xr.Dataset) -> ParsedFormula:
    """Split a formula into its two sides and check its names against the panel."""
    if not isinstance(text, str):
        raise ValueError(f"The formula must be text, {_EXAMPLE}, not {type(text).__name__}.")
    try:
        check_code(text)
        formula = formulaic.Formula(text)
    except (FormulaicError, SyntaxError, RecursionError, IndexError) as error:
        raise ValueError(
            f"The formula {text!r} cannot be parsed: {_first_line(error)} Write one {_EXAMPLE}, "
            "with backticks around a name that has spaces or punctuation."
        ) from None
    left, right = getattr(formula, "lhs", None), getattr(formula, "rhs", None)
    if not (isinstance(left, formulaic.SimpleFormula) and isinstance(right, type(left))):
        raise ValueError(f"The formula {text!r} must have the form 'response ~ terms', {_EXAMPLE}.")

    responses = _factors(left)
    if len(responses) != 1 or responses[0].eval_method is not Factor.EvalMethod.LOOKUP:
        raise ValueError(
            f"The left side of {text!r} must be the name of one column. To model a transformed "
            "response, add it to the panel; for successes out of trials, use trials=."
        )
    if not any(term == "1" for term in right):
        raise ValueError(
            f"The formula {text!r} removes the intercept, but each cluster always has its own. "
            "Take out the '- 1' or '0 +'."
        )
    response = responses[0].expr
    variables = sorted({name for each in _factors(right) for name in _variables(each, panel)})
    response_column, *columns = (
        require_variable(panel, name, named_by=f"The formula {text!r}")
        for name in (response, *variables)
    )
    if response_column in columns:
        raise ValueError(f"{response!r} is on both sides of {text!r}. Take it off the right.")
    return ParsedFormula(text, response, tuple(variables), right)


def _factors(terms: formulaic.SimpleFormula) -> list[Factor]:
    return [factor for term in terms for factor in term.factors]


def _variables(factor: Factor, panel: xr.Dataset) -> set[str]:
    """The columns that a factor reads."""
    if factor.eval_method is not Factor.EvalMethod.PYTHON:
        return {factor.expr} if factor.eval_method is Factor.EvalMethod.LOOKUP else set()
    return {name for name in columns_of(factor.expr) if name != "pi" or name in panel.variables}


def _first_line(error: Exception) -> str:
    return str(error).partition("\n")[0].rstrip(".") + "."


def build_design(
    formula: ParsedFormula, cells: pd.DataFrame, observed: np.ndarray
) -> tuple[np.ndarray, tuple[str, ...]]:
    """Evaluate the right side on each cell: a finite `(cells, p)` matrix and its column names.

    The intercept's column is left out.
    """
    data = covariate_table(formula, cells, observed)
    try:
        with np.errstate(all="ignore"):
            matrix = formula.terms.get_model_matrix(data, context=CONTEXT, na_action="ignore")
            matrix = matrix.drop(columns="Intercept")
            design = np.array(matrix, dtype=np.float64)
    except (FormulaicError, TypeError, ValueError) as error:
        raise ValueError(
            f"The formula {formula.text!r} cannot be evaluated: {_first_line(error)} "
            "Correct the term, or compute it beforehand as a column of the panel."
        ) from error

    names = tuple(str(name) for name in matrix.columns)
    for name, column in zip(names, design.T, strict=True):
        is_finite = np.isfinite(column)
        refuse_cells(
            observed & ~is_finite,
            cells,
            list(formula.variables),
            f"The term {name!r} is infinite or undefined in observed cells, as with the log of "
            "zero or a polynomial of too high a degree. Change the term or correct the values.",
        )
        column[~is_finite] = column[is_finite].mean()
    _require_full_rank(design[observed], names)
    return design, names


def covariate_table(
    formula: ParsedFormula, cells: pd.DataFrame, observed: np.ndarray
) -> pd.DataFrame:
    """The variables that the right side reads."""
    columns = {name: _covariate(name, formula, cells, observed) for name in formula.variables}
    return pd.DataFrame(columns, index=cells.index)


def design_at(formula: ParsedFormula, fitted: pd.DataFrame, cells: pd.DataFrame) -> np.ndarray:
    """The design of new cells, with the centres, knots and levels of the `fitted` covariates."""
    new = covariate_table(formula, cells, np.zeros(len(cells), bool))
    options: dict = {"context": CONTEXT, "na_action": "ignore"}
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("error", DataMismatchWarning)
            spec = formula.terms.get_model_matrix(fitted, **options).model_spec
            design = np.array(
                spec.get_model_matrix(new, **options).drop(columns="Intercept"), float
            )
    except (FormulaicError, DataMismatchWarning, TypeError, ValueError) as error:
        raise ValueError(
            f"The formula {formula.text!r} cannot be evaluated at the new places: "
            f"{_first_line(error)} Keep their covariates within what the fit has seen."
        ) from error
    message = "A term is infinite or undefined at the new places. Correct their covariates."
    refuse_cells(~np.isfinite(design).all(axis=1), cells, list(formula.variables), message)
    return design


def _covariate(
    name: str, formula: ParsedFormula, cells: pd.DataFrame, observed: np.ndarray
) -> pd.Series:
    """One variable as the formula sees it, with its gaps in unobserved cells filled."""
    column = cells[name].infer_objects()
    if name == "time":
        return _time_steps(column)
    if name == "region":
        return column.astype("category")
    refuse_cells(
        observed & column.isna().to_numpy(),
        cells,
        [formula.response, name],
        f"The covariate {name!r} is missing where {formula.response!r} is observed. Fill it in, "
        f"select the times that have it, or leave {formula.response!r} empty in these cells.",
    )
    if column.dtype.kind == "O":
        if not _is_marked_categorical(name, formula):
            _check_categories(column, name)
        return column.fillna(column.mode().iloc[0]).astype(str).astype(object)

    values = numeric_column(cells, name)
    is_finite = np.isfinite(values)
    message = f"The covariate {name!r} has infinite values. Correct them."
    refuse_cells(observed & ~is_finite, cells, [name], message)
    # The mean of a code would be a level of its own.
    known = pd.Series(values[is_finite])
    fill = known.mode().iloc[0] if _is_marked_categorical(name, formula) else known.mean()
    return pd.Series(np.where(is_finite, values, fill))


def _time_steps(times: pd.Series) -> pd.Series:
    """Numeric times as they are; dates as the number of median steps since the first."""
    if not types.is_datetime64_any_dtype(times):
        return times.astype(np.float64)
    distinct = times.drop_duplicates()
    step = distinct.diff().median() if len(distinct) > 1 else pd.Timedelta(days=1)
    return (times - distinct.iloc[0]) / step


def _is_marked_categorical(name: str, formula: ParsedFormula) -> bool:
    return re.search(rf"\bC\(\s*`?{re.escape(name)}`?\s*[,)]", formula.text) is not None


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


def _require_full_rank(design: np.ndarray, names: tuple[str, ...]) -> None:
    """Name the first column that the intercept and the earlier columns already span."""
    n_cells, n_columns = design.shape
    if n_cells <= n_columns:
        raise ValueError(
            f"The formula has {n_columns + 1} coefficients but only {n_cells} cells are observed. "
            "Use fewer terms."
        )
    centred = design - design.mean(axis=0)
    lengths = np.linalg.norm(centred, axis=0)
    for name, column in zip(names, design.T, strict=True):
        if np.ptp(column) <= 1e-12 * np.abs(column).max():
            raise ValueError(
                f"The term {name!r} is constant over the observed cells, so it cannot be told "
                "from the intercept. Take it out of the formula."
            )
    triangle = np.linalg.qr(centred / lengths).R
    for index, name in enumerate(names):
        if abs(triangle[index, index]) < _COLLINEAR:
            weights = np.linalg.solve(triangle[:index, :index], triangle[:index, index])
            partners = [names[each] for each in np.flatnonzero(np.abs(weights) > 1e-6)]
            raise ValueError(
                f"The term {name!r} is collinear with {show_values(partners)} over the observed "
                "cells. Take one of them out of the formula; for powers of a variable, use poly()."
            )
