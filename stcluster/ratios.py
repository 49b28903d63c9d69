"""``stc.rate_ratios``: one table of the covariates' effects and of a lagged exposure's."""

from collections.abc import Mapping

import pandas as pd

from .fits import Fit, group
from .posterior.tables.ratios import check_increments, covariate_rows, covariates_of, zoo_family
from .zoo.dlnm.fit import LaggedFit, exposure_specs, references_of
from .zoo.dlnm.tables import assignment_rows, assignment_terms, exposure_rows

_FIRST = ("term", "cluster", "reference")


def rate_ratios(
    fit: Fit,
    increments: Mapping[str, float] | None = None,
    *,
    reference: float | Mapping[str, float] | None = None,
    prob: float = 0.95,
) -> pd.DataFrame:
    """The effect of a stated increase in each term, with its interval.

    It is a ratio of rates for counts, of odds for the binomial and for a dynamic mixture's weights,
    and a difference for a Gaussian. ``measure`` says which.

    Args:
        increments: By term, as in ``{"pm10": 10}``. The others rise by 1.
        reference: The level from which a DLNM's exposure rises; by default its 5th percentile.
            With several exposures, give it by name.

    Returns:
        A row for each term, and for each cluster if they differ. ``estimate`` is the posterior
        median, and ``p_higher`` the probability that the increase raises the response.
    """
    zoo_family(fit)
    lagged = list(exposure_specs(fit)) if "crossbasis" in group(fit, "posterior").attrs else []
    increments = {} if increments is None else increments
    if not (names := covariates_of(fit) + lagged + assignment_terms(fit)):
        raise ValueError("The model has no covariates. Add some to its formula, and fit it again.")
    check_increments(increments, names)
    rows = list(covariate_rows(fit, increments, prob))
    if lagged:
        for name, start in references_of(lagged, reference).items():
            rows += exposure_rows(LaggedFit(fit, name), increments.get(name, 1.0), start, prob)
        rows += assignment_rows(fit, increments, prob)
    elif reference is not None:
        raise ValueError("reference= is for a DLNM's exposure. Leave it out.")
    table = pd.DataFrame(rows)
    table = table.astype({"cluster": "Int64"}) if "cluster" in table else table
    table = table[
        [*(name for name in _FIRST if name in table), *table.columns.difference(_FIRST, sort=False)]
    ]
    return table.set_index([name for name in _FIRST[:2] if name in table])
