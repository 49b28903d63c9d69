"""What the panel models share: fixed effects, their priors, and the four likelihoods."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import Distribution

from stcluster.data.design.observations import Observations
from stcluster.distributions import Counts
from stcluster.distributions.counts import DEFAULT_NODES
from stcluster.distributions.family import Family
from stcluster.util.arrays import Numbers

from .priors import Priors, normal_summary, require_unbounded, resolve_priors

FIXED_EFFECTS = ("intercept", "beta")
FIXED_EFFECT_WIDTH = 2.5
LOG_SD_WIDTH = 1.5


def link_scale(data: Observations) -> tuple[float, float]:
    """The centre and spread of the data on the link scale. For counts the spread is at least 1."""
    values = data.family.link_estimates(data.y, data.exposure)[0][data.observed]
    spread = float(values.std())
    return float(values.mean()), max(spread, 1.0) if data.family.is_count else spread or 1.0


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
    if data.family.has_dispersion:
        shared["dispersion"] = dist.LogNormal(np.log(10.0), 2.0)
    vague = dict.fromkeys(FIXED_EFFECTS, dist.Normal(0.0, 1000**0.5))

    priors = resolve_priors(given, {**shared, **default}, {**vague, **paper})
    require_unbounded(priors, (*FIXED_EFFECTS, "eta"))
    for name in {*FIXED_EFFECTS, "eta"} & set(priors):
        if shape := {**shared, **default}[name].batch_shape:
            priors[name] = priors[name].expand(shape)
    return priors


def is_users_intercept(given: Priors) -> bool:
    """Our priors describe the level at the mean covariates, and a user's the intercept itself."""
    return isinstance(given, Mapping) and "intercept" in given


def intercept_reference(data: Observations, given: Priors) -> np.ndarray:
    return data.design.mean(axis=(0, 1)) * (not is_users_intercept(given))


def walk_spread(kind: str, num_steps: int) -> float:
    """Roughly how far a random walk with unit steps ranges, to put priors on one scale."""
    return float(np.sqrt(max(num_steps / 6 if kind == "rw1" else num_steps**3 / 420, 1.0)))


def sample_fixed_effects(
    priors: Mapping[str, Distribution], reference: Array, offset: Array | None = None
) -> dict[str, Any]:
    """Sample ``beta`` and ``intercept``, whose prior is for intercept + beta·reference + offset."""
    sites, intercept = {}, priors.get("intercept")
    if "beta" in priors:
        sites["beta"] = numpyro.sample("beta", priors["beta"].to_event(1))
        offset = sites["beta"] @ reference + (0.0 if offset is None else offset)
    if intercept is None:
        return sites
    if offset is not None:
        shift = dist.transforms.AffineTransform(-offset, 1.0)
        intercept = dist.TransformedDistribution(intercept, shift)
    return {**sites, "intercept": numpyro.sample("intercept", intercept)}


def fixed_effect_summary(
    priors: Mapping[str, Distribution], names: tuple[str, ...] = FIXED_EFFECTS
) -> np.ndarray:
    """Two rows, the priors' centres and scales, for the intercept and then each coefficient."""
    present = (priors[name] for name in names if name in priors)
    pairs = ([np.broadcast_to(x, p.shape()).ravel() for x in normal_summary(p)] for p in present)
    return np.hstack(list(pairs))


def standard_normal(name: str, *shape: int) -> Any:
    """The shocks with which a latent term goes on."""
    return numpyro.sample(name, dist.Normal(), sample_shape=shape)


def likelihood(
    family: Family,
    curve: Numbers,
    exposure: Numbers,
    sd: Array | None,
    dispersion: Array | None,
    nodes: int = DEFAULT_NODES,
) -> Distribution:
    """``sd`` is that of the cell effect, which for a Gaussian is the noise."""
    if not family.is_count:
        return dist.Normal(curve, sd)
    return Counts(family.name, curve, exposure, dispersion=dispersion, cell_sd=sd, nodes=nodes)
