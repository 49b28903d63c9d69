"""What the panel models share: fixed effects, their priors, and the four likelihoods."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import Distribution

from stcluster.data.observations import Observations
from stcluster.distributions import Counts

from .priors import Priors, normal_summary, resolve_priors, support_bounds

STATIC = {"static": True}
FIXED_EFFECTS = ("intercept", "beta")
FIXED_EFFECT_WIDTH = 2.5
LOG_SD_WIDTH = 1.5


def link_estimates(
    y: np.ndarray, exposure: np.ndarray, family: str
) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's own estimate of the curve, and that estimate's sampling variance."""
    if family == "gaussian":
        return y, np.zeros_like(y)
    if family == "binomial":
        failures = exposure - y + 0.5
        return np.log((y + 0.5) / failures), 1 / (y + 0.5) + 1 / failures
    return np.log((y + 0.5) / exposure), 1 / (y + 0.5)


def link_scale(data: Observations) -> tuple[float, float]:
    """The centre and spread of the data on the link scale. For counts the spread is at least 1."""
    values = link_estimates(data.y, data.exposure, data.family)[0][data.observed]
    spread = float(values.std())
    return float(values.mean()), (spread or 1.0) if data.family == "gaussian" else max(spread, 1.0)


def regression_priors(
    data: Observations,
    given: Priors,
    default: Mapping[str, Distribution],
    paper: Mapping[str, Distribution],
) -> dict[str, Distribution]:
    """A model's own priors, with those of the fixed effects and of the dispersion added."""
    centre, spread = link_scale(data)
    shared = {"intercept": dist.Normal(centre, FIXED_EFFECT_WIDTH * spread)}
    if data.covariates:
        shared["beta"] = dist.Normal(0.0, FIXED_EFFECT_WIDTH * spread / data.design.std((0, 1)))
    if data.family == "negative_binomial":
        shared["dispersion"] = dist.LogNormal(np.log(10.0), 2.0)
    vague = dict.fromkeys(FIXED_EFFECTS, dist.Normal(0.0, 1000**0.5))

    priors = resolve_priors(given, {**shared, **default}, {**vague, **paper})
    for name in set(FIXED_EFFECTS) & set(priors):
        if support_bounds(priors[name]) != (-np.inf, np.inf):
            raise ValueError(
                f"The prior for {name!r} is bounded, and this model needs one on the whole real "
                "line. Use a Normal or StudentT that puts its mass where you want it."
            )
    if "beta" in priors:
        priors["beta"] = priors["beta"].expand((len(data.covariates),))
    return priors


def intercept_reference(data: Observations, given: Priors) -> np.ndarray:
    """Our priors describe the level at the mean covariates, and a user's the intercept itself."""
    is_users = isinstance(given, Mapping) and "intercept" in given
    return data.design.mean(axis=(0, 1)) * (not is_users)


def sample_fixed_effects(priors: Mapping[str, Distribution], reference: Array) -> dict[str, Any]:
    """Sample ``beta`` and ``intercept``, whose prior is for intercept + beta · reference."""
    sites, intercept = {}, priors["intercept"]
    if "beta" in priors:
        sites["beta"] = numpyro.sample("beta", priors["beta"].to_event(1))
        shift = dist.transforms.AffineTransform(-sites["beta"] @ reference, 1.0)
        intercept = dist.TransformedDistribution(intercept, shift)
    return {**sites, "intercept": numpyro.sample("intercept", intercept)}


def fixed_effect_summary(priors: Mapping[str, Distribution]) -> np.ndarray:
    """Two rows, the priors' centres and scales, for the intercept and then each coefficient."""
    return np.hstack(
        [
            [
                np.broadcast_to(part, priors[name].shape()).ravel()
                for part in normal_summary(priors[name])
            ]
            for name in FIXED_EFFECTS
            if name in priors
        ]
    )


def likelihood(
    family: str, curve: Array, exposure: Array, sd: Any, dispersion: Any, nodes: int
) -> Distribution:
    """``sd`` is that of the cell effect, which for a Gaussian is the noise."""
    if family == "gaussian":
        return dist.Normal(curve, sd)
    return Counts(family, curve, exposure, dispersion=dispersion, cell_sd=sd, nodes=nodes)
