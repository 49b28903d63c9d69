"""Check a TOML table against the signature of the function that it stands for."""

import inspect
import os
import types
import typing
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from stcluster.util.messages import unknown_name

from .spellings import SPELLINGS

_WORDS = {
    bool: "true or false",
    int: "a whole number",
    float: "a number",
    str: "text in quotes",
    list: "a list",
    dict: "a table",
}


def keys_of(function: Callable, without: Collection[str] = ()) -> dict[str, inspect.Parameter]:
    """The arguments that can be given by name."""
    return {
        name: parameter
        for name, parameter in inspect.signature(function, eval_str=True).parameters.items()
        if name not in without
        and parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY)
    }


def arguments(
    table: Mapping[str, Any], keys: Mapping[str, inspect.Parameter], folder: Path
) -> dict[str, Any]:
    """A table as Python arguments of the right types, with paths taken from ``folder``."""
    for name, parameter in keys.items():
        if name not in table and parameter.default is parameter.empty:
            raise ValueError(f"The key {name!r} is missing. Add a line {name} = ...")
    return {
        name: SPELLINGS[name](value) if name in SPELLINGS else _typed(keys[name], value, folder)
        for name, value in table.items()
    }


def may_be_none(parameter: inspect.Parameter) -> bool:
    return types.NoneType in _classes(parameter.annotation)


def _typed(parameter: inspect.Parameter, value: Any, folder: Path) -> Any:
    """Python would take the text "false" as true, so types are checked here."""
    classes = _classes(parameter.annotation)
    if classes & {Any, object, parameter.empty}:
        return value
    if isinstance(value, str) and classes & {os.PathLike, Path}:
        return folder / Path(value).expanduser()
    if value is False and bool not in classes and may_be_none(parameter):
        return None  # TOML has no word for None
    if isinstance(value, list) and tuple in classes:
        return tuple(value)
    allowed: dict[type, set[Any]] = {
        bool: {bool},
        int: {int, float},
        float: {float},
        str: {str, os.PathLike, Path},
        list: {list, tuple, Sequence, Collection, Iterable},
        dict: {dict, Mapping},
    }
    if classes & allowed.get(type(value), {type(value)}):
        return value
    words = [_WORDS[kind] for kind in allowed if classes & allowed[kind]]
    if _WORDS[float] in words:
        words.remove(_WORDS[int])
    if not words:
        raise ValueError(f"{parameter.name} takes a Python object, so it cannot be set in a file.")
    raise ValueError(f"{parameter.name} must be {' or '.join(words)}, not {value!r}.")


def _classes(annotation: Any) -> set[Any]:
    """The classes in an annotation, without their parameters."""
    origin = typing.get_origin(annotation)
    if origin in (types.UnionType, typing.Union):
        return set().union(*map(_classes, typing.get_args(annotation)))
    if origin is typing.Literal:
        return set(map(type, typing.get_args(annotation)))
    return {origin or annotation}


def require_known(name: str, keys: Collection[str], elsewhere: Sequence[str] = ()) -> None:
    """``elsewhere`` names the tables that do have such a key."""
    if name in keys:
        return
    message = unknown_name(f"There is no key {name!r}", name, keys)
    if elsewhere:
        message += f" It is a key of {' and '.join(f'[{table}]' for table in elsewhere)}."
    raise ValueError(message)
