"""The values of a formula's checked terms. They are worked out here, and never handed to eval."""

import ast
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues
from formulaic.transforms import TRANSFORMS
from formulaic.transforms.contrasts import TreatmentContrasts

from stcluster.data.limits import MAX_VALUES
from stcluster.util.messages import show_values, warn_user

from . import term_syntax as syntax
from .basis_options import choose_basis

_SUMMED_COMPARISONS = "it added comparisons as 'or', so that their sum stopped at 1"
_TIED_CYCLE = "its cc() gave the first and the last value of the cycle one effect"
_CURVES = ("poly", "bs", "ns", "cr")
SORTED_LEVELS = "it sorted the levels of a Categorical, which changed the reference level"


@dataclass
class Evaluator:
    """Evaluates terms on a table of cells."""

    table: pd.DataFrame  # the covariates, by the names that the terms' code has for them
    observed: np.ndarray | None  # the cells that are fitted, or None for new cells
    # The centres, knots and levels of each call. Those of a fit apply to new cells.
    states: dict[str, dict[str, Any]] = field(default_factory=dict)
    made_up: np.ndarray | bool = False  # cells that got another level, as no fitted cell has theirs
    corrections: set[str] = field(default_factory=set)  # why version 0.1 gave other values
    unseen: dict[str, np.ndarray] = field(default_factory=dict)  # new cells, by their new levels
    # By call: the range of its variable in the fitted cells, and the new cells that are beyond it.
    beyond: dict[str, tuple[tuple[float, float], np.ndarray]] = field(default_factory=dict)

    def factor(self, code: str, name: str) -> tuple[Any, int]:
        """A whole factor as formulaic takes it, and the fewest columns that it makes."""
        node = ast.parse(code, mode="eval").body
        values = self.value(node)
        state = self.states.setdefault(ast.unparse(node), {})
        if type(values) is pd.Series and values.dtype.kind == "O":
            values = self._categories(values, state)
        if "levels" in state:
            if len(state["levels"]) == 1 and self.observed is not None:
                warn_user(
                    f"{name!r} is constant over the observed cells, at {state['levels'][0]!r}, "
                    "so it adds no term. Take it out of the formula."
                )
            return values, max(len(state["levels"]) - 1, 1)
        if isinstance(values, dict):
            return values, len(values) - values.__formulaic_metadata__.spans_intercept  # type: ignore[attr-defined]
        if np.ndim(values) == 0:
            return np.full(len(self.table), float(values)), 1
        return values, np.shape(values)[1] if np.ndim(values) == 2 else 1

    def value(self, node: ast.expr) -> Any:
        match node:
            case ast.Name(id=name):
                return self.table[name] if name in self.table else syntax.CONSTANTS[name]
            case ast.Constant(value=constant):
                return constant
            case ast.Attribute():
                return np.pi
            case ast.UnaryOp(op=op, operand=operand):
                return -self._number(operand) if isinstance(op, ast.USub) else self._number(operand)
            case ast.BinOp(left, op, right) if type(op) in syntax.LOGIC:
                return syntax.LOGIC[type(op)](self._number(left) != 0, self._number(right) != 0)
            case ast.BinOp(left, op, right):
                sides = self.value(left), self.value(right)
                if isinstance(op, ast.Add) and all(map(_is_boolean, sides)):
                    self.corrections.add(_SUMMED_COMPARISONS)
                return syntax.ARITHMETIC[type(op)](*map(_as_number, sides))
            case ast.Compare(left, [ast.In()], [choices]):
                values, among = self.value(left), syntax.option_value(choices)
                return sum(self._compare(values, pd.Series.eq, each) for each in among) > 0
            case ast.Compare(left, [op], [right]):
                return self._compare(
                    self.value(left), syntax.COMPARISONS[type(op)], self.value(right)
                )
        assert isinstance(node, ast.Call)
        return self._call(node)

    def _number(self, node: ast.expr) -> Any:
        return _as_number(self.value(node))

    def _compare(self, left: Any, compare: Callable[[Any, Any], Any], right: Any) -> Any:
        for column, constant in ((left, right), (right, left)):
            if not isinstance(column, pd.Series) or isinstance(constant, pd.Series):
                continue
            if isinstance(column.iloc[0], str) != isinstance(constant, str):
                raise ValueError(
                    f"it compares {constant!r} with values such as {show_values(column[:1])}, "
                    "and text never equals a number."
                )
        if isinstance(left, pd.Series) and isinstance(right, pd.Series) and left.dtype.kind == "O":
            left, right = left.astype(object), right.astype(object)
        return compare(left, right)

    def _call(self, call: ast.Call) -> Any:
        name = syntax.function_name(call)
        if name in syntax.ELEMENTWISE:
            return syntax.ELEMENTWISE[name](*map(self._number, call.args))
        state = self.states.setdefault(ast.unparse(call), {})
        written = [*zip(syntax.OPTIONS[name], call.args[1:], strict=False)]
        written += [(str(each.arg), each.value) for each in call.keywords]
        options = {option: syntax.option_value(value) for option, value in written}
        if name in ("I", "offset"):
            return self.value(call.args[0])
        if name == "as_numeric":
            inner = self.value(call.args[0])
            order = self.states.get(ast.unparse(call.args[0]), {}).get("levels")
            if order is None and not isinstance(getattr(inner, "dtype", None), pd.CategoricalDtype):
                return _as_number(inner)
            return pd.Categorical(getattr(inner, "__wrapped__", inner), order).codes + 1.0
        if name == "C":
            return self._categories(pd.Series(self.value(call.args[0])), state, **options)
        if name == "relevel":
            inner = self.value(call.args[0])
            values = pd.Series(getattr(inner, "__wrapped__", inner))
            ref = options.get("ref")
            ref = float(ref) if ref and values.dtype.kind in "fi" else ref  # R writes ref='6'.
            return self._categories(values, state, TreatmentContrasts(ref))

        values = self._number(call.args[0])
        if max(options.get("df") or 0, options.get("degree") or 0) * len(self.table) > MAX_VALUES:
            raise ValueError(f"its columns would hold over {MAX_VALUES:,} values.")
        if name in _CURVES:
            self._note_range(ast.unparse(call), np.asarray(values))
        if name == "bs" and self.observed is None:
            options["extrapolation"] = "extend"
        if name == "ns":
            return _natural_spline(np.asarray(values), state, options)
        if name == "cc" and options.get("upper_bound") is None and not state:
            options["upper_bound"] = _end_of_cycle(np.asarray(values))
            self.corrections.add(_TIED_CYCLE)
        columns = TRANSFORMS[name](values, **options, _state=state)
        if name in ("cr", "cc") and options.get("constraints") is None:
            # Their columns sum to one, so formulaic has to drop one beside the intercept.
            return FactorValues(columns, spans_intercept=True, drop_field=1)
        return columns

    def _note_range(self, call: str, values: np.ndarray) -> None:
        state = self.states.setdefault(f"range of {call}", {})
        if self.observed is not None:
            seen = values[self.observed]
            state["ends"] = np.fmin.reduce(seen), np.fmax.reduce(seen)
        else:
            low, high = state["ends"]
            slack = 1e-6 * (high - low)
            self.beyond[call] = (low, high), (values < low - slack) | (values > high + slack)

    def _categories(
        self, values: pd.Series, state: dict[str, Any], contrasts: Any = None, levels: Any = None
    ) -> Any:
        """Only the levels of fitted cells get a term: nothing would estimate another's."""
        if self.observed is not None and "levels" not in state:
            state["levels"] = self._levels(values[self.observed], levels)
        is_other = ~values.isin(state["levels"]).to_numpy()
        if is_other.any():
            strays = values[is_other if self.observed is None else is_other & self.observed]
            levels = show_values(state["levels"])
            problem = f"{show_values(strays.unique())} is not among the levels {levels}."
            if self.observed is None:
                self.unseen[problem] = is_other
                values = values.astype(object).mask(is_other, state["levels"][0])
            elif len(strays):
                raise ValueError(problem)
            else:
                self.made_up = self.made_up | is_other
                values = values.mask(is_other, values[self.observed].mode().iloc[0])
        return TRANSFORMS["C"](values, contrasts, levels=state["levels"])

    def _levels(self, values: pd.Series, order: list[Any] | None) -> list[Any]:
        present = values.dropna().unique().tolist()
        if order is None and isinstance(values.dtype, pd.CategoricalDtype):
            order = values.cat.categories.tolist()
            if order != sorted(order):
                self.corrections.add(SORTED_LEVELS)
        known = set(present)
        return sorted(present) if order is None else [level for level in order if level in known]


def _is_boolean(values: Any) -> bool:
    return isinstance(values, bool) or getattr(values, "dtype", None) == np.dtype(bool)


def _as_number(values: Any) -> Any:
    if isinstance(values, pd.Series) and values.dtype.kind == "O":
        words = values.astype(str).str.upper()
        if not words.isin(["TRUE", "FALSE"]).all():
            raise ValueError(f"{values.name!r} is text. Compare it, as in ({values.name} == 'a').")
        values = words == "TRUE"
    return values * 1.0 if _is_boolean(values) else values


def _natural_spline(values: np.ndarray, state: dict[str, Any], options: dict[str, Any]) -> Any:
    """The columns of R's ``splines::ns``."""
    if "basis" not in state:
        named = {name.replace("_", "."): value for name, value in options.items()}
        finite = values[np.isfinite(values)]
        state["basis"] = choose_basis({"fun": "ns", **named}, finite, of_lag=False, argument="ns()")
    return FactorValues(dict(enumerate(state["basis"](values).T, start=1)), kind="numerical")


def _end_of_cycle(values: np.ndarray) -> float:
    """One step past the highest value, since January follows December and is not December."""
    distinct = np.unique(values[np.isfinite(values)].round(9))
    return float(distinct[-1] + (np.median(np.diff(distinct)) if len(distinct) > 1 else 0))
