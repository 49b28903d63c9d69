"""A formula's design matrix and offset."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor, Term
from jaxtyping import Bool, Float

from stcluster.data.limits import MAX_VALUES
from stcluster.data.time_axis import TimeAxis
from stcluster.util.messages import show_values, warn_user

from .cells import refuse_cells
from .covariates import covariate_table, is_filled
from .formula import ParsedFormula, first_line
from .missing_codes import warn_of_missing_codes
from .term_syntax import MAX_BASIS_SIZE, columns_of
from .transforms import Evaluator

# A column is collinear when the earlier ones leave less than this share of its length.
_COLLINEAR = 1e-9
_DRIFTING_MONTHS = "its `time` counted months, quarters or years by their days, and drifted"


class ExtrapolationWarning(UserWarning):
    pass


@dataclass(frozen=True)
class Design:
    """A formula's right side on each cell."""

    matrix: Float[np.ndarray, "cell column"]  # finite, and without the intercept
    names: tuple[str, ...]
    offset: Float[np.ndarray, " cell"]  # summed; NaN in an unobserved cell that lacks one
    made_up: Bool[np.ndarray, " cell"]  # its row holds a value that the data did not give
    corrections: tuple[str, ...]  # why version 0.1 made another matrix, if it did
    terms: "FittedTerms"


@dataclass(frozen=True)
class FittedTerms:
    """A formula's right side, with the centres, knots and levels that the fitted cells gave it."""

    formula: ParsedFormula
    states: dict[str, dict[str, Any]]
    example: dict[str, Any]  # an observed cell's covariates

    def at(self, table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray, Evaluator]:
        """The matrix and the offset of other cells, and what their evaluation came across."""
        evaluator = Evaluator(_in_code(self.formula, table), None, self.states)
        offsets = (_offset(self.formula, evaluator, code) for code in self.formula.offsets)
        return _matrix(self.formula, evaluator)[0], sum(offsets, np.zeros(len(table))), evaluator


def build_design(formula: ParsedFormula, cells: pd.DataFrame, observed: np.ndarray) -> Design:
    """Evaluate the right side on each cell, with the levels that the `observed` ones have."""
    table = covariate_table(formula, cells, observed)
    for name in table.columns.difference([*formula.categorical, "time"]):
        if table[name].dtype.kind == "f":
            warn_of_missing_codes(table[name].to_numpy()[observed], name)
    evaluator = Evaluator(_in_code(formula, table), observed)
    matrix, names = _matrix(formula, evaluator)
    codes = _codes(formula)
    read = {name for code in codes for name in columns_of(code, formula.spelling)}
    made_up = is_filled(formula, cells, read) | evaluator.made_up
    for name, column in zip(names, matrix.T, strict=True):
        is_finite = np.isfinite(column)
        _refuse_undefined(observed & ~is_finite, name, formula, cells)
        column[~is_finite] = column[is_finite].mean()
        made_up |= ~is_finite
    _require_full_rank(matrix[observed], names)

    offset = np.zeros(len(cells))
    for code in formula.offsets:
        values = _offset(formula, evaluator, code)
        _refuse_undefined(observed & ~np.isfinite(values), code, formula, cells)
        is_lacking = is_filled(formula, cells, columns_of(code, formula.spelling))
        offset += np.where(is_lacking, np.nan, values)
    times = np.unique(cells["time"].to_numpy()) if "time" in read else np.zeros(0)
    if times.dtype.kind == "M" and TimeAxis.of(times).is_calendar:
        evaluator.corrections.add(_DRIFTING_MONTHS)
    example = {str(name): column.iloc[observed.argmax()] for name, column in table.items()}
    terms = FittedTerms(formula, evaluator.states, example)
    return Design(matrix, names, offset, made_up, tuple(sorted(evaluator.corrections)), terms)


def design_at(
    formula: ParsedFormula, fitted: pd.DataFrame, observed: np.ndarray, new: pd.DataFrame
) -> tuple[np.ndarray, set[str]]:
    """The design of `new` covariates, with the centres, knots and levels of the `fitted` ones.

    Also why version 0.1 made another of the same covariates, if it did.
    """
    first = Evaluator(_in_code(formula, fitted), observed)
    _matrix(formula, first)
    matrix, _, evaluator = FittedTerms(formula, first.states, {}).at(new)
    for problem in evaluator.unseen:
        raise ValueError(
            f"The formula {formula.text!r} cannot be evaluated at the new places: {problem} Keep "
            "their covariates within what the fit has seen."
        )
    warn_of_extrapolation(formula, evaluator, np.ones(len(new), bool))
    return matrix, first.corrections


def warn_of_extrapolation(formula: ParsedFormula, evaluator: Evaluator, used: np.ndarray) -> None:
    for call, ((low, high), is_beyond) in evaluator.beyond.items():
        if count := int((is_beyond & used).sum()):
            warn_user(
                f"{formula.spelling.written(call)} is extrapolated in {count:,} of the "
                f"{used.sum():,} cells: it was fitted from {low:.6g} to {high:.6g}. Beyond that "
                "range, its shape comes from the basis and not from the data.",
                ExtrapolationWarning,
            )


def _offset(formula: ParsedFormula, evaluator: Evaluator, code: str) -> np.ndarray:
    with _evaluating(formula):
        return np.asarray(evaluator.factor(code, code)[0], float).reshape(len(evaluator.table))


def _in_code(formula: ParsedFormula, table: pd.DataFrame) -> pd.DataFrame:
    """The covariates under the names that the terms use, and with their levels in order."""
    table = table.copy()
    for name, order in formula.levels.items():
        others = sorted(set(table[name]) - set(order))
        table[name] = pd.Categorical(table[name], [*order, *others], ordered=True)
    return table.rename(columns={name: code for code, name in formula.spelling.columns.items()})


def _codes(formula: ParsedFormula) -> list[str]:
    factors = (factor for term in formula.terms for factor in term.factors)
    return list(dict.fromkeys(f.expr for f in factors if f.eval_method.value != "literal"))


def _matrix(formula: ParsedFormula, evaluator: Evaluator) -> tuple[np.ndarray, tuple[str, ...]]:
    names, values, widths = _factor_names(formula), {}, {}
    with _evaluating(formula):
        for code, name in names.items():
            values[name], widths[code] = evaluator.factor(code, name)
    if evaluator.observed is not None:
        _check_width(formula, widths, evaluator.observed)
    terms = [
        Term(Factor(names[f.expr], eval_method="lookup") if f.expr in names else f for f in factors)
        for factors in (term.factors for term in formula.terms)
    ]
    with _evaluating(formula):
        matrix = formulaic.SimpleFormula(terms).get_model_matrix(
            evaluator.table[[]], context=values, na_action="ignore"
        )
        matrix = matrix.drop(columns="Intercept")
        return np.array(matrix, dtype=np.float64), tuple(map(str, matrix.columns))


def _factor_names(formula: ParsedFormula) -> dict[str, str]:
    """Each factor as the user knows it. A lone column sheds its backticks unless they tell."""
    written = {code: formula.spelling.written(code) for code in _codes(formula)}
    taken = {"Intercept", "1", *(name for code, name in written.items() if not code.isidentifier())}
    columns = {code: formula.spelling.column(code) for code in written if code.isidentifier()}
    return written | {code: f"`{n}`" if n in taken else n for code, n in columns.items()}


@contextmanager
def _evaluating(formula: ParsedFormula) -> Iterator[None]:
    try:
        with np.errstate(all="ignore"):
            yield
    except (FormulaicError, TypeError, ValueError, AttributeError, ArithmeticError) as error:
        raise ValueError(
            f"The formula {formula.text!r} cannot be evaluated: {first_line(error)} "
            "Correct the term, or compute it beforehand as a column of the panel."
        ) from error


def _refuse_undefined(
    is_bad: np.ndarray, term: str, formula: ParsedFormula, cells: pd.DataFrame
) -> None:
    refuse_cells(
        is_bad,
        cells,
        list(formula.variables),
        f"The term {formula.spelling.written(term)!r} is infinite or undefined in observed cells, "
        "as with the log of zero or a polynomial of too high a degree. Change the term or correct "
        "the values.",
    )


def _check_width(formula: ParsedFormula, widths: dict[str, int], observed: np.ndarray) -> None:
    """Refuse a matrix that could fill the memory, before it is built."""
    sizes = {term: math.prod(widths.get(f.expr, 1) for f in term.factors) for term in formula.terms}
    total, widest = sum(sizes.values()), max(sizes, key=sizes.__getitem__)
    is_saturated = total > MAX_BASIS_SIZE and 2 * total > observed.sum()
    if is_saturated or total * len(observed) > MAX_VALUES:
        raise ValueError(
            f"The formula has {total:,} coefficients, which is too many for {observed.sum():,} "
            f"observed cells; {formula.spelling.written(str(widest))!r} has {sizes[widest]:,}. Use "
            "fewer terms, and no C() around a measurement."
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
