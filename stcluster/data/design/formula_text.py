"""A formula's text, respelled so that formulaic's parser keeps its meaning."""

import keyword
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from formulaic.parser.algos.sanitize_tokens import sanitize_tokens
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import Token

from stcluster.util.spelling import find_name

MAX_INTERACTION_ORDER = 5
_PIECE = re.compile(r"""'[^']*'|"[^"]*"|`[^`]+`|%/%|%%|%in%|\^|splines::|[\w.]+""")
_STAND_IN = re.compile(r"_column\d+_")
_RANGE = re.compile(r"(%in%|levels *=) *(\d{1,4}):(\d{1,4})\b")
_R_SPELLINGS = {
    "%in%": " in ",
    "^": "**",
    "%%": "%",
    "%/%": "//",
    "splines::": "",
    "as.factor": "factor",
    "as.numeric": "as_numeric",
    "Boundary.knots": "Boundary_knots",
}


@dataclass(frozen=True)
class Respelled:
    """`text` has a plain identifier in place of each name in `columns`.

    formulaic makes its own stand-ins for names in backticks, but gives `a <1` and `a >1` the same.
    """

    text: str
    columns: dict[str, str]

    def column(self, name: str) -> str:
        return self.columns.get(name, name)

    def written(self, code: str) -> str:
        """Part of `text`, with the names put back."""
        return _STAND_IN.sub(lambda name: f"`{self.column(name[0])}`", code)

    def tokens(self) -> list[Token]:
        return list(sanitize_tokens(tokenize(self.text)))


def respell(text: str, names: Collection[str]) -> Respelled:
    """Translate R's spellings, and replace names that Python could not read as they are."""
    stand_ins: dict[str, str] = {}

    def replace(match: re.Match[str]) -> str:
        piece, name = match[0], match[0].strip("`")
        is_plain = name.isascii() and name.isidentifier() and not keyword.iskeyword(name)
        if is_plain and not _STAND_IN.fullmatch(name):
            return name
        if piece != name or (not name[0].isdigit() and find_name(name, names) is not None):
            return stand_ins.setdefault(name, f"_column{len(stand_ins)}_")
        if piece == "%in%" and not re.match(r" *c?\(", match.string[match.end() :]):
            return ":"  # formulaic's own %in% would add the outer term's main effect.
        return _R_SPELLINGS.get(piece, piece)

    def replace_unless_text(match: re.Match[str]) -> str:
        return match[0] if match[0][0] in "'\"" else replace(match)

    flat, count = re.sub("`[^`]+`", "_", text), 1
    while count:  # R takes %% and %/% before * and /, where Python goes from left to right.
        if re.search(r"[*/][ -]*[\w.^ ]+%/?%", flat):
            raise ValueError(f"In {text!r}, write a * (b %% c), as R reads it, or (a * b) %% c.")
        flat, count = re.subn(r"\([^()]*\)", "_", flat)
    listed = _RANGE.sub(lambda m: f"{m[1]} c{tuple(range(int(m[2]), int(m[3]) + 1))}", text)
    respelled = _PIECE.sub(replace_unless_text, listed)
    return Respelled(respelled, {stand_in: name for name, stand_in in stand_ins.items()})


def check_operators(formula: str, tokens: Sequence[Token]) -> None:
    """Refuse the arithmetic that a formula's own operators would drop, as in x^2 and x*x."""
    words = [token.token for token in tokens]
    for position, word in enumerate(words[1:-1], start=1):
        before, after = words[position - 1], words[position + 1]
        if word == "**" and after not in map(str, range(MAX_INTERACTION_ORDER + 1)):
            problem = f"asks for interactions, of an order from 1 to {MAX_INTERACTION_ORDER}"
        elif word == "**" and not _closes_a_sum(words[:position]):
            problem = "asks for interactions, and one term has none with itself"
        elif word in ("*", ":") and before == after:
            problem = "asks for an interaction, and one term has none with itself"
        elif word == "in":
            raise ValueError(f"In {formula!r}, write x:a:b to nest, or I(x %in% c(1, 2)) to test.")
        elif word == "|":
            raise ValueError(
                f"The formula {formula!r} cannot have '|'. The models bring their own random "
                "effects, so take out a term such as (1 | region); for 'or', use I((a) | (b))."
            )
        else:
            continue
        raise ValueError(
            f"In {formula!r}, {word.replace('**', '** or ^')} {problem}. For a power, write "
            "I(x**2) or poly(x, 2)."
        )


def _closes_a_sum(words: Sequence[str]) -> bool:
    depth = 0
    for word in reversed(words):
        depth += (word == ")") - (word == "(")
        if depth <= 0:
            return False
        if word in ("+", "*", "/"):
            return True
    return False
