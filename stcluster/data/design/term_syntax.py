"""What a formula may compute. Each term is checked here before any of it is worked out."""

import ast
import operator
import re
from collections.abc import Callable
from typing import Any

import numpy as np
from formulaic.transforms.contrasts import TreatmentContrasts

from stcluster.util.messages import unknown_name

from .formula_text import Respelled

_OF_ONE_VALUE = ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "sin", "cos", "floor")
ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in (*_OF_ONE_VALUE, "minimum", "maximum")},
    "ifelse": np.where,
}
_VALUES_TAKEN = {"minimum": "two values", "maximum": "two values", "ifelse": "three values"}
_SYNONYMS = {"factor": "C", "pmin": "minimum", "pmax": "maximum"}
CONSTANTS = {"pi": np.pi, "TRUE": True, "FALSE": False}
_FLAGS = {"TRUE": True, "T": True, "FALSE": False, "F": False}

_BOUNDS = ("knots", "lower_bound", "upper_bound")
# Each transform's options, in the order in which they may follow its data.
OPTIONS = {
    "I": (),
    "offset": (),
    "as_numeric": (),
    "C": ("contrasts", "levels"),
    "relevel": ("ref",),
    "center": (),
    "scale": ("center", "scale", "ddof"),
    "poly": ("degree", "raw"),
    "bs": ("df", "knots", "degree", "include_intercept", "lower_bound", "upper_bound"),
    "ns": ("df", "knots", "Boundary_knots"),
    "cr": ("df", *_BOUNDS, "constraints"),
    "cc": ("df", *_BOUNDS, "constraints"),
}
_REFUSED = {
    "s": "Write ns(x, df=4) for a smooth effect, or cc(x, df=4) for a cyclic one.",
    "cut": "Count the limits that a value passes, as in factor((x > 10) + (x > 20)).",
    "cbind": "Put the successes on the left, and name the trials with trials=.",
    "lag": "It would run from one region into the next; add a column made with .shift(time=1).",
}
Operators = dict[type, Callable[[Any, Any], Any]]
ARITHMETIC: Operators = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
}
LOGIC: Operators = {ast.BitAnd: operator.and_, ast.BitOr: operator.or_}
COMPARISONS: Operators = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
# formulaic's parser pastes a term into more code, which a quote or a backslash would escape.
_UNSAFE_IN_TEXT = re.compile(r"""['"`\\]""")
MAX_BASIS_SIZE = 1000


def columns_of(code: str, spelling: Respelled) -> set[str]:
    """The names that a factor reads, after checking that it does nothing else."""
    names = _Term(spelling.written(code)).names(ast.parse(code, mode="eval").body)
    return set(map(spelling.column, names))


def function_name(call: ast.Call) -> str:
    name = ast.unparse(call.func)
    if name.removeprefix("np.") in ELEMENTWISE:
        return name.removeprefix("np.")
    return _SYNONYMS.get(name, name)


def option_value(node: ast.expr) -> Any:
    """The value of a checked option."""
    match node:
        case ast.Name(id=flag):
            return _FLAGS[flag]
        case ast.Call(ast.Name(id="c"), entries) | ast.List(entries) | ast.Tuple(entries):
            return [option_value(entry) for entry in entries]
        case ast.BinOp(left, _, right):
            return option_value(left) * option_value(right)
        case ast.Call(_, [level]):
            return TreatmentContrasts(option_value(level))
    return ast.literal_eval(node)


class _Term:
    def __init__(self, text: str) -> None:
        self.text = text

    def refuse(self, reason: str) -> ValueError:
        return ValueError(f"The term {self.text!r} cannot be evaluated: {reason}")

    def names(self, node: ast.expr) -> set[str]:
        match node:
            case ast.Name(id=name):
                return {name}
            case ast.Constant(value=int() | float()):
                return set()
            case ast.Attribute(value=ast.Name(id="np"), attr="pi"):
                return set()
            case ast.UnaryOp(op=ast.USub() | ast.UAdd(), operand=operand):
                return self.names(operand)
            case ast.BinOp(left, op, right) if type(op) in ARITHMETIC | LOGIC:
                names = self.names(left) | self.names(right)
                # Python would work a tower such as 9**9**9 out to the last digit.
                if isinstance(op, ast.Pow) and not (names or _is_small_power(left, right)):
                    raise self.refuse("write this power of a constant as a number, such as 1e6.")
                return names
            case ast.Compare(left, ops, others) if len(ops) > 1 or _has_logic(left, *others):
                raise self.refuse("put each comparison in parentheses, as in (a > 1) & (a < 5).")
            case ast.Compare(left, [ast.In()], [ast.Call(ast.Name(id="c")) as choices]):
                self._check_option("what follows %in%", choices)
                return self.names(left)
            case ast.Compare(left, [op], [right]) if type(op) in COMPARISONS:
                sides = (side for side in (left, right) if not self._is_text(side))
                return set().union(*map(self.names, sides))
            case ast.Call():
                return self._call(node)
        raise self.refuse(
            f"a formula can use only columns, numbers, arithmetic, comparisons and the documented "
            f"transforms, not {ast.unparse(node)!r}. Put backticks around a name that has spaces "
            "or punctuation, and compute anything else beforehand as a column of the panel."
        )

    def _call(self, call: ast.Call) -> set[str]:
        written = function_name(call)
        if written in _REFUSED:
            raise ValueError(f"A formula cannot use {written}(). {_REFUSED[written]}")
        if written in ELEMENTWISE:
            # NumPy would take one argument more as the place to write its result.
            taken = _VALUES_TAKEN.get(written, "one value")
            count = ("one value", "two values", "three values").index(taken) + 1
            if len(call.args) != count or call.keywords:
                raise self.refuse(f"{written}() takes {taken}.")
            return set().union(*map(self.names, call.args))
        if written not in OPTIONS:
            problem = f"a formula has no transform {written!r}"
            raise self.refuse(unknown_name(problem, written, [*OPTIONS, *ELEMENTWISE]))

        allowed = OPTIONS[written]
        if not 1 <= len(call.args) <= 1 + len(allowed):
            raise self.refuse(f"write {written}({', '.join(['column', *allowed])}).")
        options = list(zip(allowed, call.args[1:], strict=False))
        for option, value in options + [(str(each.arg), each.value) for each in call.keywords]:
            if option not in allowed:
                choices = ", ".join(allowed) or "none"
                raise self.refuse(f"{written}() has no option {option!r}. It has: {choices}.")
            self._check_option(option, value)
        return self.names(call.args[0])

    def _check_option(self, option: str, value: ast.expr) -> None:
        match value:
            case ast.Constant(value=int(size)) if option in ("df", "degree"):
                if size > MAX_BASIS_SIZE:
                    raise self.refuse(f"{option} can be at most {MAX_BASIS_SIZE}.")
            case ast.BinOp(ast.Constant(int()), ast.Mult(), ast.Constant(int())):
                self._check_option(option, ast.Constant(option_value(value)))
            case ast.Call(func, [level], []) if ast.unparse(func) == "contr.treatment":
                self._check_constant(option, level)
            case ast.List(entries) | ast.Tuple(entries) | ast.Call(ast.Name(id="c"), entries, []):
                for entry in entries:
                    self._check_constant(option, entry)
            case _:
                self._check_constant(option, value)

    def _check_constant(self, option: str, node: ast.expr) -> None:
        if isinstance(node, ast.Name) and node.id in _FLAGS:
            return
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
            node = node.operand
        if not (self._is_text(node) or isinstance(node, ast.Constant)):
            raise self.refuse(f"{option} must be written out as a number, text or a list of them.")

    def _is_text(self, node: ast.expr) -> bool:
        if not (isinstance(node, ast.Constant) and isinstance(node.value, str | bytes)):
            return False
        text = node.value
        if not isinstance(text, str) or _UNSAFE_IN_TEXT.search(text) or not text.isprintable():
            raise self.refuse("its text cannot hold quotes, backslashes or control characters.")
        return True


def _has_logic(*sides: ast.expr) -> bool:
    """Python reads a > 1 & b as a > (1 & b), where R reads (a > 1) & b."""
    return any(
        isinstance(side, ast.BinOp)
        and type(side.op) in LOGIC
        and not (isinstance(side.left, ast.Compare) and isinstance(side.right, ast.Compare))
        for side in sides
    )


def _is_small_power(base: ast.expr, exponent: ast.expr) -> bool:
    power = exponent.value if isinstance(exponent, ast.Constant) else None
    return isinstance(base, ast.Constant) and isinstance(power, int | float) and power <= 100
