"""Default priors, the user's overrides, and the checks on them."""

import difflib
from collections.abc import Iterable, Mapping, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, biject_to, constraints, transforms

from stcluster.util.arrays import Numbers, Values
from stcluster.util.compilation import compiled

Priors: TypeAlias = Mapping[str, Distribution] | str | None


def resolve_priors(
    given: Priors, default: Mapping[str, Distribution], paper: Mapping[str, Distribution]
) -> dict[str, Distribution]:
    """One prior for each site of ``default``. An override must fit its default's domain."""
    if given is None or given == "paper":
        return {name: paper.get(name, d) if given else d for name, d in default.items()}
    if not isinstance(given, Mapping):
        raise ValueError(
            f"priors={given!r} is not understood. Use 'paper' or a dictionary from site name to "
            f"NumPyro distribution; this model's sites are {list(default)}."
        )
    for name, prior in given.items():
        if name not in default:
            near = difflib.get_close_matches(str(name), list(default), n=1)
            raise ValueError(
                f"priors names {name!r}, which is not a site of this model. "
                + (f"Did you mean {near[0]!r}? " if near else "")
                + f"Its sites are {list(default)}."
            )
        _check_override(name, prior, default[name])
    return {**default, **given}


def _check_override(name: str, prior: Distribution, default: Distribution) -> None:
    if not isinstance(prior, Distribution) or prior.is_discrete:
        raise ValueError(
            f"The prior for {name!r} must be a continuous NumPyro distribution, not {prior!r}."
        )
    if prior.event_shape or prior.batch_shape not in ((), default.batch_shape):
        raise ValueError(
            f"The prior for {name!r} has shape {prior.shape()}. Give a univariate distribution "
            f"with batch shape () or {default.batch_shape}, without to_event."
        )
    if isinstance(prior, dist.ImproperUniform):
        raise ValueError(
            f"The prior for {name!r} is improper, which leaves marginal likelihoods and the "
            "number of clusters arbitrary. Use a wide proper one, such as Normal(0, 100)."
        )
    low, high = support_bounds(prior)
    least, most = support_bounds(default)
    if low < least or high > most:
        raise ValueError(
            f"The prior for {name!r} covers ({low:g}, {high:g}), but {name} lies in "
            f"({least:g}, {most:g}). Choose a distribution inside that range."
        )


def require_unbounded(priors: Mapping[str, Distribution], names: tuple[str, ...]) -> None:
    for name in set(names) & set(priors):
        if support_bounds(priors[name]) != (-np.inf, np.inf):
            raise ValueError(
                f"The prior for {name!r} is bounded, and this model needs one on the whole real "
                "line. Use a Normal or StudentT that puts its mass where you want it."
            )


def support_bounds(prior: Distribution) -> tuple[float, float]:
    low = getattr(prior.support, "lower_bound", -np.inf)
    return float(np.min(low)), float(np.max(getattr(prior.support, "upper_bound", np.inf)))


def constrain(
    priors: Mapping[str, Distribution],
    names: Iterable[str],
    free: Iterable[jax.Array],
    log_jacobian: ArrayLike = 0.0,
) -> tuple[Values, jax.Array]:
    """Each named site's value from its unconstrained one, with the log Jacobians added on."""
    values, log_jacobian = {}, jnp.asarray(log_jacobian, float)
    for name, position in zip(names, free, strict=True):
        bijection = biject_to(priors[name].support)
        values[name] = jnp.asarray(bijection(position))
        log_jacobian += jnp.sum(bijection.log_abs_det_jacobian(position, values[name]))
    return values, log_jacobian


def unconstrain(
    priors: Mapping[str, Distribution], names: Iterable[str], values: Mapping[str, Numbers]
) -> jax.Array:
    return jnp.array([biject_to(priors[name].support).inv(values[name]) for name in names], float)


def typical_position(priors: Mapping[str, Distribution], names: Sequence[str]) -> np.ndarray:
    """The centres of scalar priors, unconstrained."""
    return np.array(unconstrain(priors, names, {n: normal_summary(priors[n])[0] for n in names}))


def normal_summary(prior: Distribution) -> tuple[np.ndarray, np.ndarray]:
    """The mean and standard deviation of a normal that resembles ``prior``."""
    if isinstance(prior, dist.Normal):
        return np.asarray(prior.loc, float), np.asarray(prior.scale, float)
    if isinstance(prior, dist.ExpandedDistribution):
        return normal_summary(prior.base_dist)
    if isinstance(prior, dist.LogNormal):
        median = np.exp(np.asarray(prior.loc, float))
        return median, median * np.sinh(np.asarray(prior.scale, float))
    # Quantiles exist where moments do not. The fixed key makes this a deterministic summary.
    low, middle, high = np.quantile(_some_draws(prior), [0.16, 0.5, 0.84], 0)
    return middle, (high - low) / 2


@compiled
def _some_draws(prior: Distribution) -> jax.Array:
    return prior.sample(jax.random.key(0), (4000,))


def sd_from_gamma_precision(shape: float, rate: float) -> Distribution:
    """The law of a standard deviation whose precision is Gamma(shape, rate)."""
    return dist.TransformedDistribution(dist.Gamma(shape, rate), transforms.PowerTransform(-0.5))


def correlation_from_normal(scale: float) -> Distribution:
    """The law of rho when log((1 + rho) / (1 - rho)) is N(0, scale²)."""
    stretch = transforms.AffineTransform(-1.0, 2.0, domain=constraints.unit_interval)
    return _Correlation(dist.Normal(0.0, scale), [transforms.SigmoidTransform(), stretch])


class _Correlation(dist.TransformedDistribution):
    # Inside jit the affine transform cannot work out its own range.
    support = constraints.interval(-1.0, 1.0)
