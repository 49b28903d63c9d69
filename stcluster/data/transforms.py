"""What a formula may compute. formulaic hands terms to eval, so each is checked here first."""

import ast
import re

import numpy as np
from formulaic.parser.algos.sanitize_tokens import sanitize_tokens
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import Token
from formulaic.utils.code import sanitize_variable_names

from stcluster.data.messages import unknown_name

_ELEMENTWISE = ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "sin", "cos")
_PAIRWISE = ("minimum", "maximum")
# The names that a formula sees beside the columns and formulaic's own.
CONTEXT = {name: getattr(np, name) for name in (*_ELEMENTWISE, *_PAIRWISE, "pi")}

_BOUNDS = ("knots", "lower_bound", "upper_bound")
# Each transform's options, in the order in which they may follow its data.
_OPTIONS = {
    "I": (),
    "C": ("contrasts", "levels"),
    "center": (),
    "scale": ("center", "scale", "ddof"),
    "poly": ("degree", "raw"),
    "bs": ("df", "knots", "degree", "include_intercept", "lower_bound", "upper_bound"),
    "cr": ("df", *_BOUNDS, "constraints"),
    "cc": ("df", *_BOUNDS, "constraints"),
}
_REFUSED = {
    "offset": "Name the column of expected counts with expected= instead.",
    "lag": "It would run from one region into the next; add a column made with .shift(time=1).",
}
_OPERATORS = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow)
_LOGICAL_OPERATORS = (ast.BitAnd, ast.BitOr)
_COMPARISONS = (ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE)
# formulaic pastes a term into more code, which a quote or a backslash in its text would escape.
_UNSAFE_IN_TEXT = re.compile(r"""['"`\\]""")
MAX_BASIS_SIZE = 1000
MAX_INTERACTION_ORDER = 5


def check_code(formula: str) -> None:
    """Raise a ValueError unless a formula holds only columns, arithmetic and known transforms.

    This must come before formulaic parses it, since parsing evaluates parts of the left side.
    """
    tokens = list(sanitize_tokens(tokenize(formula)))
    for before, token in zip([None, *tokens], tokens, strict=False):
        if token.kind is Token.Kind.PYTHON:
            columns_of(token.token)
        is_order = before is not None and before.token in ("**", "^")
        if is_order and token.token not in map(str, range(MAX_INTERACTION_ORDER + 1)):
            raise ValueError(
                f"In {formula!r}, {before} asks for interactions, of an order from 1 to "
                f"{MAX_INTERACTION_ORDER}. For a power, write I(x**2) or poly(x, 2)."
            )


def columns_of(term: str) -> set[str]:
    """The names that a computed term reads, after checking that it does nothing else."""
    aliases: dict[str, str] = {}
    tree = ast.parse(sanitize_variable_names(term, {}, aliases), mode="eval")
    return {aliases.get(name, name) for name in _Term(term).names(tree.body)}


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
            case ast.BinOp(left, op, right) if isinstance(op, _OPERATORS + _LOGICAL_OPERATORS):
                names = self.names(left) | self.names(right)
                # Python would work a tower such as 9**9**9 out to the last digit.
                if isinstance(op, ast.Pow) and not (names or _is_small_power(left, right)):
                    raise self.refuse("write this power of a constant as a number, such as 1e6.")
                return names
            case ast.Compare(left, [op], [right]) if isinstance(op, _COMPARISONS):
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
        written = ast.unparse(call.func)
        if written in _REFUSED:
            raise ValueError(f"A formula cannot use {written}(). {_REFUSED[written]}")
        if (name := written.removeprefix("np.")) in _ELEMENTWISE + _PAIRWISE:
            # NumPy would take one argument more as the place to write its result.
            count = 2 if name in _PAIRWISE else 1
            if len(call.args) != count or call.keywords:
                raise self.refuse(f"{name}() takes {'two values' if count == 2 else 'one value'}.")
            return set().union(*map(self.names, call.args))
        if written not in _OPTIONS:
            problem = f"a formula has no transform {written!r}"
            raise self.refuse(
                unknown_name(problem, written, [*_OPTIONS, *_ELEMENTWISE, *_PAIRWISE])
            )

        allowed = _OPTIONS[written]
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
            case ast.Call(func, [level], []) if ast.unparse(func) == "contr.treatment":
                self._check_constant(option, level)
            case ast.List(entries) | ast.Tuple(entries):
                for entry in entries:
                    self._check_constant(option, entry)
            case _:
                self._check_constant(option, value)

    def _check_constant(self, option: str, node: ast.expr) -> None:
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


def _is_small_power(base: ast.expr, exponent: ast.expr) -> bool:
    return (
        isinstance(base, ast.Constant)
        and isinstance(exponent, ast.Constant)
        and isinstance(exponent.value, int | float)
        and exponent.value <= 100
    )
