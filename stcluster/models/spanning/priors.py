"""The spanning-tree model's priors: defaults on the data's scale, and the paper's."""

import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import Distribution

from stcluster.data.observations import Observations
from stcluster.models.priors import (
    Priors,
    correlation_from_normal,
    resolve_priors,
    sd_from_gamma_precision,
    support_bounds,
)

from .body import FIXED_EFFECTS
from .cluster import link_estimates
from .terms import Term

FIXED_EFFECT_WIDTH = 2.5
LOG_SD_WIDTH = 1.5


def link_scale(data: Observations) -> tuple[float, float]:
    """The centre and spread of the data on the link scale. For counts the spread is at least 1."""
    if data.family == "gaussian":
        values = data.y[data.observed]
        return float(values.mean()), float(values.std()) or 1.0
    values = link_estimates(data.y, data.exposure, data.family)[0][data.observed]
    return float(values.mean()), max(float(values.std()), 1.0)


def cluster_priors(
    data: Observations, terms: tuple[Term, ...], cell_effect: bool, given: Priors
) -> dict[str, Distribution]:
    centre, spread = link_scale(data)
    default: dict[str, Distribution] = {}
    paper: dict[str, Distribution] = {}

    def add_sd(name: str, range_per_unit: float, paper_rate: float) -> None:
        default[name] = dist.LogNormal(np.log(spread / 4 / range_per_unit), LOG_SD_WIDTH)
        paper[name] = sd_from_gamma_precision(1.0, paper_rate)

    default["intercept"] = dist.Normal(centre, FIXED_EFFECT_WIDTH * spread)
    paper["intercept"] = paper["beta"] = dist.Normal(0.0, 1000**0.5)
    if data.covariates:
        default["beta"] = dist.Normal(0.0, FIXED_EFFECT_WIDTH * spread / data.design.std((0, 1)))
    if data.family == "gaussian":
        add_sd("sigma", 1.0, 5e-5)
    if data.family == "negative_binomial":
        default["dispersion"] = dist.LogNormal(np.log(10.0), 2.0)
    if cell_effect:
        add_sd("cell_sd", 1.0, 5e-4)
    for term in terms:
        add_sd(f"{term.name}_sd", term.spread(len(data.times)), 1e-5)
        if term.kind == "ar1":
            default["ar1_rho"] = correlation_from_normal(0.15**-0.5)

    priors = resolve_priors(given, default, paper)
    for name in set(FIXED_EFFECTS) & set(priors):
        if support_bounds(priors[name]) != (-np.inf, np.inf):
            raise ValueError(
                f"The prior for {name!r} is bounded, and this model needs one on the whole real "
                "line. Use a Normal or StudentT that puts its mass where you want it."
            )
    if "beta" in priors:
        priors["beta"] = priors["beta"].expand((len(data.covariates),))
    return priors
