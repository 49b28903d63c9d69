"""The response families. Each owns its link, its working values and its likelihood's form.

A count's log likelihood is ``count * t - size * b(t)`` plus terms without the natural parameter t.
Methods that take ``xp`` work on ``numpy`` as well as on ``jax.numpy``.
"""

from dataclasses import dataclass
from types import ModuleType
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import gammaln
from scipy.special import expit, logit

from stcluster.util.arrays import Numbers
from stcluster.util.messages import unknown_name

Pair = tuple[Any, Any]  # of arrays from `xp`
_LARGEST_LOG_COUNT = 40.0  # keeps a draw within a 64-bit integer
_MOMENT_NODES = 21


@dataclass(frozen=True)
class Family:
    """The Gaussian, from which the count families depart."""

    name: ClassVar[str] = "gaussian"
    is_count: ClassVar[bool] = False
    has_trials: ClassVar[bool] = False
    has_dispersion: ClassVar[bool] = False
    denominator: ClassVar[str | None] = None  # the models' argument that names the exposure
    link_units: ClassVar[str] = "response units"
    effect_measure: ClassVar[str] = "difference"

    def inverse_link(self, predictor: np.ndarray) -> np.ndarray:
        return np.asarray(predictor)

    def link_estimates(self, y: Numbers, exposure: Numbers) -> Pair:
        """Each cell's own estimate of the predictor, and that estimate's sampling variance."""
        return y, np.zeros_like(y)

    def mean_and_slope(self, predictor: np.ndarray, exposure: Numbers) -> Pair:
        """The mean, and its derivative in the predictor."""
        return predictor, np.ones_like(predictor)

    def shrunk_link(self, y: Numbers, exposure: Numbers, rate: float, weight: float) -> np.ndarray:
        """Each cell's predictor, pulled towards an overall ``rate`` by ``weight`` pseudo-counts."""
        return np.asarray(y)

    def check_threshold(self, threshold: float) -> None:
        least, most = self.inverse_link(np.array([-np.inf, np.inf]))
        if not least < threshold < most:
            raise ValueError(
                f"threshold={threshold} is outside the response scale of the {self.name} family: "
                f"it must lie between {least:g} and {most:g}."
            )


class CountFamily(Family):
    """The Poisson, from which the others depart."""

    name, is_count, denominator = "poisson", True, "expected"
    link_units, effect_measure = "log scale", "relative risk"

    def inverse_link(self, predictor: np.ndarray) -> np.ndarray:
        return np.exp(predictor)

    def link_estimates(self, y: Numbers, exposure: Numbers) -> Pair:
        return np.log((y + 0.5) / exposure), 1 / (y + 0.5)

    def mean_and_slope(self, predictor: np.ndarray, exposure: Numbers) -> Pair:
        return (exposure * np.exp(predictor),) * 2

    def shrunk_link(self, y: Numbers, exposure: Numbers, rate: float, weight: float) -> np.ndarray:
        return np.log((y + weight) / (exposure + weight / rate))

    def natural(
        self, count: Numbers, predictor: Numbers, exposure: Numbers, dispersion: Any, xp: ModuleType
    ) -> Pair:
        """t and the size."""
        return predictor + xp.log(exposure), xp.ones((), predictor.dtype)

    def cumulant(self, natural: Numbers, xp: ModuleType) -> Any:
        """b(t)."""
        return xp.exp(natural)

    def moments(self, natural: Numbers, size: Numbers, xp: ModuleType) -> Pair:
        """The first two derivatives of size * b(t)."""
        return xp.exp(natural), xp.exp(natural)

    def natural_estimate(self, count: Array, size: Array) -> Pair:
        """t from one count, with its precision. Finite at the extremes."""
        return jnp.log(count + 0.5), count + 0.5

    def log_constant(self, count: Array, exposure: Array) -> Array:
        """The part of the log likelihood that depends on no parameter."""
        return -gammaln(count + 1.0)

    def draw(self, keys: Array, predictor: Array, exposure: Array, dispersion: Any) -> Array:
        """It takes two keys."""
        rate = exposure * jnp.exp(predictor)
        if dispersion is not None:
            rate *= jax.random.gamma(keys[0], dispersion, rate.shape) / dispersion
        return jax.random.poisson(keys[1], rate)

    def draw_on_host(
        self, rng: np.random.Generator, predictor: np.ndarray, exposure: np.ndarray, dispersion: Any
    ) -> np.ndarray:
        """Many times as fast on a CPU."""
        rate = exposure * np.exp(np.minimum(predictor, _LARGEST_LOG_COUNT - np.log(exposure)))
        if dispersion is not None:
            rate *= rng.standard_gamma(dispersion, rate.shape) / dispersion
        return rng.poisson(np.minimum(rate, np.exp(_LARGEST_LOG_COUNT)))

    def mean_and_variance(
        self, predictor: Array, exposure: Array, sd: Array, dispersion: Any
    ) -> Pair:
        """Of a count whose predictor has normal noise."""
        mean = exposure * jnp.exp(predictor + sd**2 / 2)
        gamma = 0.0 if dispersion is None else jnp.log1p(1 / dispersion)
        return mean, mean + mean**2 * jnp.expm1(sd**2 + gamma)


class _Logistic(CountFamily):
    """The families whose b is softplus."""

    def cumulant(self, natural: Numbers, xp: ModuleType) -> Any:
        return np.logaddexp(0, natural) if xp is np else softplus(natural)

    def moments(self, natural: Numbers, size: Numbers, xp: ModuleType) -> Pair:
        small = xp.exp(-xp.abs(natural))
        common = size / (1 + small)
        return common * xp.where(natural > 0, 1.0, small), common * small / (1 + small)

    def natural_estimate(self, count: Array, size: Array) -> Pair:
        successes, failures = count + 0.5, size - count + 0.5
        return jnp.log(successes / failures), successes * failures / (size + 1)


class NegativeBinomial(_Logistic):
    name, has_dispersion = "negative_binomial", True

    def natural(
        self, count: Numbers, predictor: Numbers, exposure: Numbers, dispersion: Any, xp: ModuleType
    ) -> Pair:
        return predictor + xp.log(exposure) - xp.log(dispersion), count + dispersion


class Binomial(_Logistic):
    name, has_trials, denominator = "binomial", True, "trials"
    link_units, effect_measure = "logit scale", "odds ratio"

    def inverse_link(self, predictor: np.ndarray) -> np.ndarray:
        return expit(predictor)

    def link_estimates(self, y: Numbers, exposure: Numbers) -> Pair:
        failures = exposure - y + 0.5
        return np.log((y + 0.5) / failures), 1 / (y + 0.5) + 1 / failures

    def mean_and_slope(self, predictor: np.ndarray, exposure: Numbers) -> Pair:
        mean = exposure * expit(predictor)
        return mean, mean * expit(-predictor)

    def shrunk_link(self, y: Numbers, exposure: Numbers, rate: float, weight: float) -> np.ndarray:
        strength = weight / min(rate, 1 - rate)
        return logit((y + strength * rate) / (exposure + strength))

    def natural(
        self, count: Numbers, predictor: Numbers, exposure: Numbers, dispersion: Any, xp: ModuleType
    ) -> Pair:
        return predictor, exposure

    def log_constant(self, count: Array, exposure: Array) -> Array:
        return -gammaln(count + 1.0) + (gammaln(exposure + 1.0) - gammaln(exposure - count + 1.0))

    def draw(self, keys: Array, predictor: Array, exposure: Array, dispersion: Any) -> Array:
        return dist.BinomialLogits(predictor, exposure.astype(int)).sample(keys[1])

    def draw_on_host(
        self, rng: np.random.Generator, predictor: np.ndarray, exposure: np.ndarray, dispersion: Any
    ) -> np.ndarray:
        return rng.binomial(exposure.astype(np.int64), expit(predictor))

    def mean_and_variance(
        self, predictor: Array, exposure: Array, sd: Array, dispersion: Any
    ) -> Pair:
        points, weights = np.polynomial.hermite_e.hermegauss(_MOMENT_NODES)
        chances = jax.nn.sigmoid(predictor[..., None] + sd[..., None] * points)
        share, square = (each @ (weights / weights.sum()) for each in (chances, chances**2))
        spread = jnp.maximum(square - share**2, 0.0)
        return exposure * share, exposure * (share - square) + exposure**2 * spread


COUNT_FAMILIES = {each.name: each for each in (CountFamily(), Binomial(), NegativeBinomial())}
FAMILIES: dict[str, Family] = {Family.name: Family(), **COUNT_FAMILIES}


def family_named(name: str) -> Family:
    if not isinstance(name, str) or name not in FAMILIES:
        raise ValueError(unknown_name(f"Unknown family {name!r}", name, FAMILIES))
    return FAMILIES[name]


@jax.custom_jvp
def softplus(x: Numbers) -> Array:
    """log(1 + e^x) to rounding error, by a series that XLA can vectorise, unlike log1p."""
    small = jnp.exp(-jnp.abs(x))
    ratio = small / (2 + small)
    series = jnp.zeros_like(ratio)
    for power in range(31, 0, -2):
        series = series * ratio**2 + 2 / power
    return jnp.maximum(x, 0) + ratio * series


softplus.defjvps(lambda change, _, x: change * jax.nn.sigmoid(x))
