"""Gaussian effects in time, each a proper distribution with all its constants."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.util import validate_sample

from stcluster.util.precision import fresh


class _Series(Distribution):
    def precision_parts(self) -> tuple[Array, Array]:
        """A band, whose [t, lag] joins t and t + lag, and columns U that add U Uᵀ to it."""
        raise NotImplementedError

    def continued(self, past: Array, shocks: Array) -> Array:
        """The series and its next values by the same recursion, given standard normal shocks."""
        coefficients, scale = self._recursion()
        later = autoregress(coefficients, scale[..., None] * shocks, past)
        return jnp.concatenate([past, later], axis=-1)

    def _recursion(self) -> tuple[Array, Array]:
        """The coefficients of the latest values, and the standard deviation of what is added."""
        raise NotImplementedError

    @property
    def mean(self) -> Array:
        return jnp.zeros(self.shape())

    @property
    def precision_matrix(self) -> Array:
        """Singular along the level for a zero-sum series."""
        band, columns = self.precision_parts()
        times = np.arange(self.event_shape[0])
        earlier, gap = np.minimum.outer(times, times), np.abs(times[:, None] - times)
        width = band.shape[-1]
        near = band.at[..., earlier, np.minimum(gap, width - 1)].get(mode="promise_in_bounds")
        return near * (gap < width) + columns @ columns.mT


class AR1(_Series):
    """A stationary first-order autoregression with marginal standard deviation ``scale``.

    >>> AR1(scale=1.0, rho=0.9, num_steps=50).event_shape
    (50,)
    """

    arg_constraints = {"scale": constraints.positive, "rho": constraints.interval(-1.0, 1.0)}
    support = constraints.real_vector
    reparametrized_params = ["scale", "rho"]

    def __init__(
        self, scale: ArrayLike, rho: ArrayLike, num_steps: int, *, validate_args: bool | None = None
    ) -> None:
        _require_steps("AR1", num_steps, 1)
        self.scale, self.rho = jnp.asarray(scale, float), jnp.asarray(rho, float)
        batch_shape = jnp.broadcast_shapes(jnp.shape(scale), jnp.shape(rho))
        super().__init__(batch_shape, (num_steps,), validate_args=validate_args)

    def _recursion(self) -> tuple[Array, Array]:
        return self.rho[..., None], self.scale * jnp.sqrt((1 - self.rho) * (1 + self.rho))

    def _innovation_scales(self) -> Array:
        later = np.arange(self.event_shape[0]) > 0
        rho = self.rho[..., None]
        return self.scale[..., None] * jnp.where(later, jnp.sqrt((1 - rho) * (1 + rho)), 1.0)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        shocks = jax.random.normal(key, self.shape(sample_shape)) * self._innovation_scales()
        return autoregress(self.rho[..., None], shocks)

    @validate_sample
    def log_prob(self, value: Array) -> Array:
        previous = jnp.concatenate([jnp.zeros_like(value[..., :1]), value[..., :-1]], axis=-1)
        return norm.logpdf(value, self.rho[..., None] * previous, self._innovation_scales()).sum(-1)

    def precision_parts(self) -> tuple[Array, Array]:
        weight, rho = self._innovation_scales() ** -2, self.rho[..., None]
        following = jnp.concatenate([weight[..., 1:], jnp.zeros_like(weight[..., :1])], axis=-1)
        band = jnp.stack([weight + rho**2 * following, -rho * following], axis=-1)
        return band, jnp.zeros((*self.event_shape, 0))


class _Filtered(_Series):
    """A series whose filtered values are independent N(0, scale²).

    The filter cannot see some patterns (a level, a trend, a fixed season). A zero-sum series has
    no level. The other patterns get a normal prior whose root mean square is ``pattern_scale``.
    """

    arg_constraints = {"scale": constraints.positive, "pattern_scale": constraints.positive}
    reparametrized_params = ["scale", "pattern_scale"]
    pytree_aux_fields = ("weights",)

    def __init__(
        self,
        weights: tuple[int, ...],
        scale: ArrayLike,
        pattern_scale: ArrayLike,
        num_steps: int,
        validate_args: bool | None,
    ) -> None:
        _require_steps(type(self).__name__, num_steps, len(weights))
        self.weights = weights
        self.scale = jnp.asarray(scale, float)
        self.pattern_scale = jnp.asarray(pattern_scale, float)
        batch_shape = jnp.broadcast_shapes(jnp.shape(scale), jnp.shape(pattern_scale))
        super().__init__(batch_shape, (num_steps,), validate_args=validate_args)

    def _recursion(self) -> tuple[Array, Array]:
        return -jnp.array(self.weights[:-1], float), self.scale

    def _patterns(self) -> tuple[np.ndarray, Array]:
        """An orthonormal basis of the patterns that have a prior, and its coefficients' scale."""
        unseen, _ = fresh(_null_space(self.weights, self.event_shape[0]))
        basis = unseen[:, 1:] if sum(self.weights) == 0 else unseen
        return basis, self.pattern_scale[..., None] * (len(basis) / max(basis.shape[1], 1)) ** 0.5

    def _filter(self, value: Array) -> Array:
        rows = self.event_shape[0] - len(self.weights) + 1
        return sum(w * value[..., i : i + rows] for i, w in enumerate(self.weights))  # type: ignore[return-value]

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        noise = jax.random.normal(key, self.shape(sample_shape))
        order = len(self.weights) - 1
        shocks = self.scale[..., None] * noise.at[..., :order].set(0.0)
        path = autoregress(self._recursion()[0], shocks)
        unseen, _ = fresh(_null_space(self.weights, self.event_shape[0]))
        basis, pattern_scale = self._patterns()
        patterns = (pattern_scale * noise[..., : basis.shape[1]]) @ basis.T
        return path - path @ unseen @ unseen.T + patterns

    @validate_sample
    def log_prob(self, value: Array) -> Array:
        basis, pattern_scale = self._patterns()
        return (
            norm.logpdf(self._filter(value), 0.0, self.scale[..., None]).sum(-1)
            + norm.logpdf(value @ basis, 0.0, pattern_scale).sum(-1)
            + _null_space(self.weights, self.event_shape[0])[1]
        )

    def precision_parts(self) -> tuple[Array, Array]:
        (size,), weights = self.event_shape, np.array(self.weights, float)
        band = np.zeros((size, len(weights)))
        for first, weight in enumerate(weights):
            rows = slice(first, first + size - len(weights) + 1)
            band[rows, : len(weights) - first] += weight * weights[first:]
        basis, pattern_scale = self._patterns()
        return self.scale[..., None, None] ** -2 * band, basis / pattern_scale[..., None]


class RW1(_Filtered):
    """A random walk that sums to zero, with steps of standard deviation ``scale``."""

    support = constraints.zero_sum(1)

    def __init__(
        self, scale: ArrayLike, num_steps: int, *, validate_args: bool | None = None
    ) -> None:
        super().__init__((-1, 1), scale, 1.0, num_steps, validate_args)


class RW2(_Filtered):
    """A series that sums to zero, with second differences of standard deviation ``scale``.

    Its linear trend has root mean square ``trend_scale`` a priori.
    """

    support = constraints.zero_sum(1)

    def __init__(
        self,
        scale: ArrayLike,
        num_steps: int,
        trend_scale: ArrayLike = 1.0,
        *,
        validate_args: bool | None = None,
    ) -> None:
        super().__init__((1, -2, 1), scale, trend_scale, num_steps, validate_args)


class Seasonal(_Filtered):
    """A series whose sums over ``period`` consecutive steps have standard deviation ``scale``.

    Its exactly repeating part has root mean square ``pattern_scale`` a priori.
    """

    support = constraints.real_vector

    def __init__(
        self,
        scale: ArrayLike,
        num_steps: int,
        period: int,
        pattern_scale: ArrayLike = 1.0,
        *,
        validate_args: bool | None = None,
    ) -> None:
        if period < 2:
            raise ValueError(f"A season needs a period of 2 or more steps, not {period}.")
        super().__init__((1,) * period, scale, pattern_scale, num_steps, validate_args)


def _require_steps(name: str, num_steps: int, least: int) -> None:
    if num_steps < least:
        raise ValueError(
            f"{name} needs at least {least} time steps and got {num_steps}. "
            "Use a longer series or a simpler term."
        )


def autoregress(coefficients: Array, shocks: Array, past: Array | None = None) -> Array:
    """x[t] = coefficients · x[t - order : t] + shocks[t] on the last axis, after past or zeros."""

    def step(recent: Array, shock: Array) -> tuple[Array, Array]:
        value = (coefficients * recent).sum(-1) + shock
        return jnp.concatenate([recent[..., 1:], value[..., None]], axis=-1), value

    start = jnp.zeros((*shocks.shape[:-1], coefficients.shape[-1]), shocks.dtype)
    if past is not None:
        start += past[..., -coefficients.shape[-1] :]
    return jnp.moveaxis(jax.lax.scan(step, start, jnp.moveaxis(shocks, -1, 0))[1], 0, -1)


@cache
def _null_space(weights: tuple[int, ...], num_steps: int) -> tuple[np.ndarray, float]:
    """An orthonormal basis of what the filter D cannot see, and log det(D Dᵀ) / 2.

    The determinant equals that of NᵀN, where N continues each unit vector of initial values.
    """
    order = len(weights) - 1
    continued = np.eye(num_steps, order)
    for t in range(order, num_steps):
        continued[t] = -np.array(weights[:-1]) @ continued[t - order : t]
    # Summing the columns puts the level first where the filter ignores it, and keeps the volume.
    continued[:, 0] = continued.sum(axis=1)
    basis, triangle = np.linalg.qr(continued)
    return basis, float(np.log(np.abs(np.diag(triangle))).sum())
