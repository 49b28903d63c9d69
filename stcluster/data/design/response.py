"""The response and its exposure, checked against the family."""

import numpy as np
import pandas as pd

from stcluster.distributions.family import Family

from .cells import numeric_column, refuse_cells
from .missing_codes import warn_of_absent_zeros, warn_of_missing_codes


def check_family(family: Family, expected: str | None, trials: str | None) -> None:
    """Raise a ValueError unless `expected` and `trials` suit the family."""
    for argument, name in (("expected", expected), ("trials", trials)):
        if name is not None and not isinstance(name, str):
            raise ValueError(
                f"{argument}= takes the name of a panel column, not {type(name).__name__}. "
                "Add the values to the panel and pass their name."
            )
    remedy = f"Use {family.denominator}= in its place." if family.is_count else "Leave it out."
    if expected is not None and family.denominator != "expected":
        raise ValueError(
            "expected= is for the poisson and negative_binomial families, not "
            f"{family.name}. {remedy}"
        )
    if trials is not None and not family.has_trials:
        raise ValueError(f"trials= is for the binomial family, not {family.name}. {remedy}")
    if trials is None and family.has_trials:
        raise ValueError("The binomial family needs trials=, the column with the number of trials.")


def check_offset(family: Family) -> None:
    """Raise a ValueError unless the family has an exposure that an offset can multiply."""
    if not family.is_count:
        raise ValueError("offset() is for counts. Subtract it from a Gaussian response instead.")
    if family.has_trials:
        raise ValueError(
            "offset() is for the poisson and negative_binomial families. Give a binomial's "
            "denominator with trials=, and anything else as a covariate."
        )


def read_response(
    cells: pd.DataFrame, response: str, family: Family, expected: str | None, trials: str | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the response, whether it is observed, and the exposure, one of each for a cell."""
    y = numeric_column(cells, response)
    observed = ~np.isnan(y)
    message = f"{response!r} has infinite values. Correct them or leave them empty."
    refuse_cells(np.isinf(y), cells, [response], message)
    if family.is_count:
        _check_counts(y, cells, response)

    exposure = np.ones(len(cells))
    if expected is not None:
        exposure = _read_exposure(cells, response, expected, is_trials=False)
    if trials is not None:
        exposure = _read_exposure(cells, response, trials, is_trials=True)
        problem = f"There are more successes ({response!r}) than trials ({trials!r})."
        remedy = "Correct these cells, and check that the two columns are not swapped."
        refuse_cells(y > exposure, cells, [response, trials], f"{problem} {remedy}")
        observed &= exposure > 0
    if not observed.any():
        raise ValueError(
            f"{response!r} has no observed cell: each is missing"
            f"{' or has 0 trials' if trials else ''}. Check that it is the right column."
        )
    if not family.is_count and observed.sum() > 1 and np.ptp(y[observed]) == 0:
        raise ValueError(
            f"{response!r} is constant at {y[observed][0]:g}, so it has too few different values "
            "for its noise to have a size. Check that it is the right column."
        )
    warn_of_missing_codes(y, response)
    if family.is_count:
        warn_of_absent_zeros(y, response)
    is_usable = np.isfinite(exposure) & (exposure > 0)
    return np.where(observed, y, 0.0), observed, np.where(is_usable, exposure, 1.0)


def _check_counts(y: np.ndarray, cells: pd.DataFrame, response: str) -> None:
    revised = "Correct them, or leave them empty if they are revisions or codes for a missing value"
    whole = "Give whole counts, not rates or averages, or use family='gaussian'"
    for is_bad, fault, remedy in ((y < 0, "negative", revised), (y % 1 > 0, "fractional", whole)):
        message = f"{response!r} has {fault} counts, which no count family takes. {remedy}."
        refuse_cells(is_bad, cells, [response], message)


def _read_exposure(cells: pd.DataFrame, response: str, name: str, is_trials: bool) -> np.ndarray:
    values, observed = numeric_column(cells, name), cells[response].notna().to_numpy()
    faults = {"missing": np.isnan(values), "infinite": np.isinf(values)}
    if is_trials:
        what, wanted = "number of trials", "whole number of trials"
        faults |= {"negative": values < 0, "fractional": values != np.round(values)}
    else:
        what, wanted = "expected count", "positive expected count"
        faults["zero or negative"] = values <= 0
    for fault, is_bad in faults.items():
        problem = f"The {what} {name!r} is {fault} where {response!r} is observed."
        remedy = f"Give these cells a {wanted}, or leave their {response!r} empty."
        refuse_cells(observed & is_bad, cells, [response, name], f"{problem} {remedy}")
    return values
