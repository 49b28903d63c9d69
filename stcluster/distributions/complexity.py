"""The penalised-complexity prior of BYM2's spatial share (Simpson and others 2017)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution, Uniform, constraints
from numpyro.distributions.util import validate_sample
from scipy.optimize import brentq

BELOW_HALF = 2 / 3
_HALVINGS = 50
_SMALL = 1e-3


class SpatialShare(Distribution):
    """Exponential in the distance from independent effects, which ends at a share of 1.

    ``variances`` are those of the scaled intrinsic field's modes.
    """

    arg_constraints = {"rate": constraints.real}
    support = constraints.unit_interval
    pytree_data_fields = ("rate", "variances")

    def __init__(self, rate: float, variances: np.ndarray) -> None:
        self.rate, self.variances = rate, variances
        super().__init__(())

    @classmethod
    def of(cls, variances: np.ndarray) -> Distribution:
        """With two thirds of its mass below a half."""
        if np.allclose(variances, 1):  # as among islands, where the share makes no difference
            return Uniform(0.0, 1.0)
        half, whole = np.asarray(cls(0.0, variances).distance(np.array([0.5, 1.0])))

        def excess(rate: float) -> float:
            return np.expm1(-rate * half / whole) / np.expm1(-rate) - BELOW_HALF

        return cls(brentq(excess, -50.1, 50) / whole, variances)

    def _gaps(self, share: Any) -> tuple[Array, Array]:
        excess = jnp.asarray(self.variances) - 1
        return excess, jnp.asarray(share)[..., None] * excess

    def _stretch(self, share: Any) -> Array:
        """The distance over the share, by a series where the difference would round away."""
        excess, x = self._gaps(share)
        far = jnp.where(jnp.abs(x) < _SMALL, 1.0, x)
        series = 1 / 2 - x / 3 + x**2 / 4 - x**3 / 5
        ratio = jnp.where(jnp.abs(x) < _SMALL, series, (far - jnp.log1p(far)) / far**2)
        return jnp.sqrt((excess**2 * ratio).sum(axis=-1))

    def distance(self, share: Any) -> Array:
        """The root of twice the Kullback-Leibler divergence."""
        return share * self._stretch(share)

    def cdf(self, value: Any) -> Array:
        ends = (jnp.expm1(-self.rate * self.distance(share)) for share in (value, 1.0))
        return jnp.divide(*ends)

    @validate_sample
    def log_prob(self, value: Array) -> Array:
        excess, x = self._gaps(value)
        slope = (excess**2 / (1 + x)).sum(axis=-1) / (2 * self._stretch(value))
        mass = -jnp.expm1(-self.rate * self.distance(1.0)) / self.rate
        return jnp.log(slope / mass) - self.rate * self.distance(value)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        chance = jax.random.uniform(key, sample_shape)

        def halve(step: Array, share: Array) -> Array:
            return share + jnp.sign(chance - self.cdf(share)) * 0.25 * 0.5**step

        return jax.lax.fori_loop(0, _HALVINGS, halve, jnp.full(sample_shape, 0.5))
