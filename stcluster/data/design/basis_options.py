"""From the options in ``argvar`` or ``arglag`` to a basis with its knots in place."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from stcluster.util.messages import check_flag, show_values, unknown_name

from .bases import Basis

_PLACEMENT = ("df", "nk", "spacing", "quantiles")
PENALISED_COLUMNS, LEAST_PENALISED_COLUMNS = 10, 4  # with the constant
_OPTIONS = {
    "ns": ("knots", *_PLACEMENT, "Boundary.knots"),
    "bs": ("knots", *_PLACEMENT, "Boundary.knots", "degree"),
    "ps": ("df",),
    "poly": ("degree", "scale"),
    "lin": (),
    "thr": ("thr.value", "quantiles", "side"),
    "strata": ("breaks", *_PLACEMENT, "ref"),
    "integer": (),
}


def choose_basis(
    options: Mapping[str, Any], values: np.ndarray, *, of_lag: bool, argument: str | None = None
) -> Basis:
    """The basis that ``options`` describe, for these exposures or lags."""
    argument = argument or ("arglag" if of_lag else "argvar")
    if not isinstance(options, Mapping):
        raise TypeError(f'{argument} must be a dict, such as {argument}={{"fun": "ns", "df": 3}}.')
    try:
        return _choose(options, values, of_lag)
    except ValueError as error:
        raise ValueError(f"In {argument}: {error}") from None


def _choose(options: Mapping[str, Any], values: np.ndarray, of_lag: bool) -> Basis:
    fun = options.get("fun", "ns")
    _check_names(fun, options, of_lag)
    intercept = options.get("intercept", of_lag)
    check_flag("intercept", intercept)
    basis = Basis(fun, intercept=bool(intercept))
    if basis.intercept and not of_lag:
        raise ValueError("an intercept would repeat the model's own. Leave 'intercept' out.")
    if fun in ("ns", "bs"):
        return _spline(basis, options, values)
    if fun == "ps":
        return _penalised(basis, options, values, of_lag)
    if fun == "poly":
        scale = _numbers(options.get("scale", np.abs(values).max() or 1), "scale")
        if len(scale) != 1 or scale[0] <= 0:
            raise ValueError(f"'scale' must be one positive number, not {show_values(scale)}.")
        return replace(basis, degree=_count(options, "degree", 1, least=1), scale=scale[0])
    if fun == "thr":
        return _thresholds(basis, options, values)
    if fun == "strata":
        return _strata(basis, options, values)
    if fun == "integer":
        return replace(basis, knots=_numbers(values[0 if basis.intercept else 1 :], "lag"))
    return basis


def _check_names(fun: str, options: Mapping[str, Any], of_lag: bool) -> None:
    functions = [name for name in _OPTIONS if of_lag or name != "integer"]
    if fun not in functions:
        raise ValueError(unknown_name(f"there is no basis {fun!r}", fun, functions))
    if "cen" in options:
        raise ValueError("the basis is not centred. Pass reference= to stc.relative_risk instead.")
    allowed = ("fun", *_OPTIONS[fun], "intercept")
    for name in options:
        if name not in allowed:
            raise ValueError(unknown_name(f"{fun!r} has no option {name!r}", name, allowed))


def _spline(basis: Basis, options: Mapping[str, Any], values: np.ndarray) -> Basis:
    ends = _numbers(options.get("Boundary.knots", (values.min(), values.max())), "Boundary.knots")
    if len(ends) != 2 or ends[0] == ends[1]:
        raise ValueError(
            f"a spline needs two different boundary knots, not {show_values(ends)}. Give them in "
            "'Boundary.knots'; for a single lag, leave arglag out."
        )
    is_natural = basis.fun == "ns"
    degree = 3 if is_natural else _count(options, "degree", 3, least=1)
    inside = values[(values >= ends[0]) & (values <= ends[1])]
    if not inside.size:
        raise ValueError(f"no value lies between the 'Boundary.knots' {ends}. Widen them.")
    knots = _knots(options, "knots", inside, (1 if is_natural else degree) + basis.intercept)
    if knots and not ends[0] < knots[0] <= knots[-1] < ends[1]:
        raise ValueError(
            f"the knots {show_values(knots)} must lie strictly between {ends[0]:g} and "
            f"{ends[1]:g}. 'knots' are positions; for a number of knots use 'nk', and "
            "'spacing': 'equal' if many values are tied."
        )
    return replace(basis, knots=knots, boundary=ends, degree=degree)


def _penalised(basis: Basis, options: Mapping[str, Any], values: np.ndarray, of_lag: bool) -> Basis:
    most, lacking = len(values) if of_lag else np.inf, int(not basis.intercept)
    if most < LEAST_PENALISED_COLUMNS:
        raise ValueError(f"{most} lags are too few to smooth. Use 'integer', or leave arglag out.")
    usual, least = int(min(PENALISED_COLUMNS, most)), LEAST_PENALISED_COLUMNS
    columns = _count(options, "df", usual - lacking, least=least - lacking) + lacking
    if columns > most:
        raise ValueError(f"'df' is more than {most} lags can carry. Lower it, or leave it out.")
    ends = float(values.min()), float(values.max())
    knots = np.linspace(*ends, columns - 2)[1:-1]
    if of_lag:
        knots = np.linspace(1, np.sqrt(most), columns - 2)[1:-1] ** 2 + ends[0] - 1
    fun = "ps_root" if of_lag else "ps"
    return replace(basis, fun=fun, knots=tuple(knots.tolist()), boundary=ends, degree=3)


def _thresholds(basis: Basis, options: Mapping[str, Any], values: np.ndarray) -> Basis:
    knots = _knots(options, "thr.value", values, 0) or (float(np.median(values)),)
    side = options.get("side", "d" if len(knots) > 1 else "h")
    if side not in ("l", "h", "d") or (side == "d" and len(knots) > 2):
        raise ValueError(
            "'side' must be 'l' (below), 'h' (above) or, for at most two thresholds, 'd' (both), "
            f"but is {side!r} for {len(knots)}."
        )
    return replace(basis, knots=knots, side=side)


def _strata(basis: Basis, options: Mapping[str, Any], values: np.ndarray) -> Basis:
    knots = _knots({"df": 1, **options}, "breaks", values, int(basis.intercept))
    ref = _count(options, "ref", 1, least=1)
    if not knots and not basis.intercept:
        raise ValueError("one stratum without an intercept has no column. Give 'breaks'.")
    if ref > len(knots) + 1:
        raise ValueError(f"'ref' is {ref}. Choose a stratum from 1 to {len(knots) + 1}.")
    return replace(basis, knots=knots, ref=ref)


def _knots(
    options: Mapping[str, Any], name: str, values: np.ndarray, df_without_knots: int
) -> tuple[float, ...]:
    """Knots from their positions, their quantiles or their number. As in R, ``df`` comes last."""
    given = [option for option in (name, "quantiles", "nk") if option in options]
    if len(given) > 1 or ("spacing" in options and given not in ([], ["nk"])):
        clash = [*given, "spacing"][:2]
        raise ValueError(f"{clash[0]!r} and {clash[1]!r} both place the knots. Keep one of them.")
    if name in options:
        return _numbers(options[name], name)
    if "quantiles" in options:
        shares = _numbers(options["quantiles"], "quantiles")
        if not all(0 < share < 1 for share in shares):
            raise ValueError("'quantiles' must lie between 0 and 1, as in [0.1, 0.75, 0.9].")
        return _numbers(np.quantile(values, shares), name)
    df = _count(options, "df", df_without_knots, least=df_without_knots)
    count = _count(options, "nk", df - df_without_knots, least=0)
    return _numbers(_spaced(values, count, options.get("spacing", "quantile")), name)


def _spaced(values: np.ndarray, count: int, spacing: str) -> np.ndarray:
    shares = np.arange(1, count + 1) / (count + 1)
    low, width = values.min(), np.ptp(values)
    if spacing == "quantile":
        return np.quantile(values, shares)
    if spacing == "equal":
        return low + width * shares
    if spacing == "log":
        # Equal steps in the log of the distance from the lowest value, from 1 / e to the width.
        return low + (np.e * width) ** shares / np.e
    problem = f"there is no spacing {spacing!r}"
    raise ValueError(unknown_name(problem, spacing, ("quantile", "equal", "log")))


def _count(options: Mapping[str, Any], name: str, default: int, *, least: int) -> int:
    count = options.get(name, default)
    if not isinstance(count, Integral) or int(count) < least:
        raise ValueError(f"{name!r} must be a whole number, {least} or more, not {count!r}.")
    return int(count)


def _numbers(given: Any, name: str) -> tuple[float, ...]:
    numbers = np.ravel(given)
    if numbers.dtype.kind not in "iuf" or not np.isfinite(numbers).all():
        raise ValueError(f"{name!r} must hold finite numbers, not {given!r}.")
    return tuple(np.sort(numbers).astype(float).tolist())
