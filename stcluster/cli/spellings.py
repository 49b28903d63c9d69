"""TOML for the arguments that are Python objects. Names are looked up, never evaluated."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist

from stcluster.models import seasonal
from stcluster.util.messages import unknown_name

_NAMES = (
    "Beta Cauchy Exponential Gamma HalfCauchy HalfNormal InverseGamma Laplace LogNormal Normal "
    "StudentT TruncatedNormal Uniform"
)
DISTRIBUTIONS: dict[str, Callable] = {name: getattr(dist, name) for name in _NAMES.split()}


def priors(value: Any) -> Any:
    """``"paper"``, or for each site a table such as ``{distribution = "Normal", scale = 2}``."""
    if isinstance(value, str):
        return value
    if not isinstance(value, dict):
        raise ValueError(f'priors must be "paper" or a table with a line for each site: {value!r}.')
    made = {}
    for site, table in value.items():
        try:
            made[site] = _distribution(table)
        except ValueError as error:
            raise ValueError(f"In the prior for {site!r}: {error}") from error
    return made


def _distribution(table: Any) -> dist.Distribution:
    if not isinstance(table, dict) or not isinstance(table.get("distribution"), str):
        raise ValueError(
            f"{table!r} is not understood. "
            'Write a table such as { distribution = "Normal", loc = 0, scale = 2 }.'
        )
    given = dict(table)
    name = given.pop("distribution")
    if name not in DISTRIBUTIONS:
        raise ValueError(unknown_name(f"There is no distribution {name!r}", name, DISTRIBUTIONS))
    # NumPyro's metaclass hides a class's signature.
    make = DISTRIBUTIONS[name]
    signature = inspect.signature(vars(make)["__init__"] if isinstance(make, type) else make)
    known = {k: p for k, p in signature.parameters.items() if k not in ("self", "validate_args")}
    for key in given:
        if key not in known:
            raise ValueError(unknown_name(f"{name} has no parameter {key!r}", key, known))
    missing = [key for key, p in known.items() if p.default is p.empty and key not in given]
    if missing:
        raise ValueError(f"{name} needs {' and '.join(missing)}.")
    numbers = {key: _numbers(key, value) for key, value in given.items()}
    with jax.enable_x64(True):
        made = make(**numbers, validate_args=False)
        low, high = getattr(made, "low", -np.inf), getattr(made, "high", np.inf)
    if np.any(np.greater_equal(low, high)):
        raise ValueError("low must be below high.")
    for key in set(numbers) - {"loc", "low", "high"}:
        if np.any(numbers[key] <= 0):
            raise ValueError(f"{key} must be above 0, not {given[key]!r}.")
    return made


def _numbers(key: str, value: Any) -> Any:
    entries = value if isinstance(value, list) and value else [value]
    if not all(type(entry) in (int, float) and np.isfinite(entry) for entry in entries):
        raise ValueError(f"{key} must be a finite number or a list of them, not {value!r}.")
    return np.array(value, float) if isinstance(value, list) else float(value)


def latent(value: Any) -> Any:
    """A term or a list of terms, where ``{seasonal = 12}`` stands for ``seasonal(12)``."""
    if value is False:
        return None
    return [_term(item) for item in value] if isinstance(value, list) else _term(value)


def _term(item: Any) -> Any:
    if isinstance(item, dict) and list(item) == ["seasonal"]:
        return seasonal(item["seasonal"])
    if isinstance(item, str) and "seasonal" not in item:
        return item
    raise ValueError(
        f"The latent term {item!r} is not understood. Write a name or a season's length, as in "
        'latent = ["rw1", { seasonal = 12 }].'
    )


SPELLINGS: dict[str, Callable[[Any], Any]] = {"priors": priors, "latent": latent}
