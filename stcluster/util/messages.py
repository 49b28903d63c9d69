"""Pieces of error messages: short lists, offending rows and near misses."""

import difflib
import inspect
import warnings
from collections.abc import Iterable

import numpy as np
import pandas as pd

SHOWN = 5


def show_values(values: Iterable[object], limit: int = SHOWN) -> str:
    """List the first few values, with text in quotes so that '01' and 1 look different."""
    plain = [value.item() if isinstance(value, np.generic) else value for value in values]
    shown = ", ".join(repr(value) for value in plain[:limit])
    return shown if len(plain) <= limit else f"{shown} and {len(plain) - limit} more"


def show_rows(rows: pd.DataFrame) -> str:
    """Print the first few rows below a message. An index is shown only if it has a name."""
    head = rows.head(SHOWN)
    if head.index.name is not None:
        head = head.reset_index(allow_duplicates=True)
    more = f"\n... and {len(rows) - SHOWN} more" if len(rows) > SHOWN else ""
    return f"\n{head.to_string(index=False)}{more}"


def unknown_name(problem: str, name: object, choices: Iterable[object]) -> str:
    """Follow `problem` with the choice nearest to `name`, if one is near, and all the choices."""
    choices = list(choices)
    by_folded_name = {str(choice).casefold(): choice for choice in choices}
    near = difflib.get_close_matches(str(name).casefold(), by_folded_name, n=1)
    suggestion = f" Did you mean {by_folded_name[near[0]]!r}?" if near else ""
    return f"{problem}.{suggestion} Choose from: {show_values(choices, limit=20)}."


def check_flag(name: str, value: object, *, or_none: bool = False) -> None:
    """Raise a ValueError for what is only true or false by accident, such as "no"."""
    is_flag = isinstance(value, bool | int | np.bool_ | np.integer) and value in (0, 1)
    if not (is_flag or (or_none and value is None)):
        choices = "True, False or None" if or_none else "True or False"
        raise ValueError(f"{name}={value!r} is unknown. Use {choices}.")


def check_choice(name: str, value: object, choices: Iterable[object]) -> None:
    if value not in (choices := list(choices)):
        raise ValueError(unknown_name(f"{name}={value!r} is unknown", value, choices))


def check_count(name: str, value: object, least: int, most: float = np.inf) -> None:
    is_whole = isinstance(value, int | np.integer) and not isinstance(value, bool)
    if not (is_whole and least <= value <= most):  # type: ignore[operator]
        bounds = f", {least} or more" if most == np.inf else f" from {least} to {most}"
        raise ValueError(f"{name}={value!r} must be a whole number{bounds}.")


def warn_user(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the line that called into the package, however deep the caller is."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("stcluster."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
