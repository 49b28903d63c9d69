"""A formula's response, terms and offsets, with its names checked against the panel."""

import ast
from dataclasses import dataclass

import formulaic
import pandas as pd
import xarray as xr
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor, Term, Token

from stcluster.data.tables.columns import category_order

from .cells import require_variable
from .formula_text import Respelled, check_operators, respell
from .term_syntax import CONSTANTS, columns_of, function_name

_EXAMPLE = "such as 'cases ~ poly(time, 3)' or 'cases ~ 1'"


@dataclass(frozen=True)
class ParsedFormula:
    """A formula whose `response` and right-hand `variables` are all in the panel."""

    text: str
    response: str
    variables: tuple[str, ...]
    terms: list[Term]  # in the code of `spelling`, like the offsets
    offsets: list[str]
    spelling: Respelled
    levels: dict[str, list[str]]  # in order, of the variables that have an order
    categorical: frozenset[str]  # the variables that stand alone in a C()


def parse_formula(text: str, panel: xr.Dataset) -> ParsedFormula:
    """Split a formula into its two sides and check its names against the panel."""
    if not isinstance(text, str):
        raise ValueError(f"The formula must be text, {_EXAMPLE}, not {type(text).__name__}.")
    spelling = respell(text, [str(name) for name in panel.variables])
    response, right = _sides(text, spelling)
    codes = {f.expr for term in right for f in term.factors if f.eval_method.value != "literal"}
    used = {name for code in codes for name in columns_of(code, spelling)}
    variables = sorted(name for name in used if name not in CONSTANTS or name in panel.variables)
    response_column, *columns = (
        require_variable(panel, name, named_by=f"The formula {text!r}")
        for name in (response, *variables)
    )
    if response_column in columns:
        raise ValueError(f"{response!r} is on both sides of {text!r}. Take it off the right.")
    _refuse_vanished(text, spelling, {response, *used})

    nodes = (node for code in codes for node in ast.walk(ast.parse(code)))
    calls = [node for node in nodes if isinstance(node, ast.Call)]
    offsets = [term for term in right if len(term.factors) == 1 and _is_offset(term.factors[0])]
    if any("offset(" in str(term) for term in right if term not in offsets):
        raise ValueError(f"In {text!r}, offset() must be a term of its own, added with +.")
    levels = {name: _levels(panel[each]) for name, each in zip(variables, columns, strict=True)}
    return ParsedFormula(
        text=text,
        response=response,
        variables=tuple(variables),
        terms=[term for term in right if term not in offsets],
        offsets=[term.factors[0].expr for term in offsets],
        spelling=spelling,
        levels={name: order for name, order in levels.items() if order},
        categorical=frozenset(
            spelling.column(call.args[0].id)
            for call in calls
            if function_name(call) in ("C", "relevel") and isinstance(call.args[0], ast.Name)
        ),
    )


def first_line(error: BaseException) -> str:
    return str(error).partition("\n")[0].rstrip(".") + "."


def _sides(text: str, spelling: Respelled) -> tuple[str, list[Term]]:
    try:
        tokens = spelling.tokens()
        check_operators(text, tokens)
        # Parsing evaluates parts of the left side, so all code is checked before it.
        for token in tokens:
            if token.kind is Token.Kind.PYTHON:
                columns_of(token.token, spelling)
        formula = formulaic.Formula(spelling.text)
    except (FormulaicError, SyntaxError, RecursionError, IndexError) as error:
        raise ValueError(
            f"The formula {text!r} cannot be parsed: {spelling.written(first_line(error))} Write "
            f"one {_EXAMPLE}, with comparisons in I() and names with punctuation in backticks."
        ) from None
    left, right = getattr(formula, "lhs", None), getattr(formula, "rhs", None)
    if not (isinstance(left, formulaic.SimpleFormula) and isinstance(right, type(left))):
        raise ValueError(f"The formula {text!r} must have the form 'response ~ terms', {_EXAMPLE}.")
    responses = [factor for term in left for factor in term.factors]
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
    return spelling.column(responses[0].expr), list(right)


def _refuse_vanished(text: str, spelling: Respelled, used: set[str]) -> None:
    """In 'y ~ high - low', the minus takes away a term that was never there."""
    tokens = spelling.tokens()
    for position, token in enumerate(tokens[1:], start=1):
        is_new = token.token not in [each.token for each in tokens[:position]]
        is_subtracted = tokens[position - 1].token == "-" and token.kind is not Token.Kind.VALUE
        if not (is_new and is_subtracted) or token.token == "(":
            continue
        if not columns_of(token.token, spelling) <= used:
            raise ValueError(
                f"In {text!r}, the minus takes away {spelling.written(token.token)!r}, which is "
                "not one of the terms. For a difference, write I(a - b)."
            )


def _is_offset(factor: Factor) -> bool:
    node = ast.parse(factor.expr, mode="eval").body
    return isinstance(node, ast.Call) and function_name(node) == "offset"


def _levels(variable: xr.DataArray) -> list[str]:
    if isinstance(variable.dtype, pd.CategoricalDtype):
        return category_order(pd.Series(dtype=variable.dtype))["levels"]
    levels = variable.attrs.get("levels", [])
    return [levels] if isinstance(levels, str) else [str(level) for level in levels]
