"""A DLNM's rows for a paper: the effect of an increase, and the exposure of least risk."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from stcluster.fits import Fit, posterior_variable, posterior_variables, with_dims
from stcluster.posterior.tables.estimates import effect_columns, estimate_columns

from .assignment import INTERCEPT
from .fit import LaggedFit
from .risk import least_risk

_USUAL_RANGE = (0.01, 0.99)  # of the exposures: beyond, a curve rests on too few


def minimum_risk(
    fit: Fit,
    *,
    exposure: str | None = None,
    between: tuple[float, float] | None = None,
    prob: float = 0.95,
) -> pd.DataFrame:
    """Each cluster's exposure of least cumulative risk, such as the minimum-mortality temperature.

    Args:
        exposure: Which one, if the model has several.
        between: Where to look; by default from the data's 1st percentile to the 99th.

    Returns:
        The median over the draws as ``estimate``, its interval and its ``percentile`` in the data.
        ``p_at_end`` is the share of draws whose least risk is at an end of the range: near 1, the
        curve has no minimum inside it.
    """
    model = LaggedFit(fit, exposure)
    seen = model.exposure.to_numpy()[np.isfinite(model.exposure)]
    if between is None:
        between = tuple(np.quantile(seen, _USUAL_RANGE))
    rows = []
    for draws in np.moveaxis(least_risk(model, between), -1, 0):
        row = estimate_columns(draws, prob)
        row["percentile"] = 100 * float((seen <= row["estimate"]).mean())
        rows.append(row | {"p_at_end": float(np.isin(draws, between).mean())})
    return pd.DataFrame(rows, pd.Index(model.eta["cluster"].to_numpy(), name="cluster"))


def exposure_rows(
    model: LaggedFit, increment: float, reference: float | None, prob: float
) -> Iterator[dict]:
    """Cumulated over the lags."""
    start = model.reference(reference)
    end = model.checked(start + increment, "reference= plus the increment, as at")
    effects = model.eta.to_numpy() @ model.spec.cumulative_contrast(end, start)[0]
    clusters = model.eta["cluster"].to_numpy()
    for cluster, draws in zip(clusters, np.moveaxis(effects, -1, 0), strict=True):
        row: dict = {"term": model.name}
        row |= {"cluster": int(cluster)} if len(clusters) > 1 else {}
        row |= {"reference": start, "increment": float(increment), "measure": model.quantity}
        yield row | effect_columns(draws, model.is_ratio, prob)


def assignment_terms(fit: Fit) -> list[str]:
    if "label_beta" not in posterior_variables(fit):
        return []
    names = np.atleast_1d(posterior_variable(fit, "label_beta")["label_term"]).astype(str).tolist()
    return [name for name in names if name != INTERCEPT]


def assignment_rows(fit: Fit, increments: Mapping[str, float], prob: float) -> Iterator[dict]:
    """The odds of each cluster against the first."""
    for name in assignment_terms(fit):
        dims = "chain", "draw", "cluster", "label_term"
        beta = with_dims(posterior_variable(fit, "label_beta"), *dims).sel(label_term=name)
        (first, *others), step = beta["cluster"].to_numpy().tolist(), increments.get(name, 1.0)
        for cluster in others:
            draws = step * (beta.sel(cluster=cluster) - beta.sel(cluster=first)).to_numpy()
            row = {"term": f"assignment: {name}", "cluster": cluster, "increment": float(step)}
            row["measure"] = f"odds ratio against cluster {first}"
            yield row | effect_columns(draws, True, prob)
