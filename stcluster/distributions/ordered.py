"""Autoregressions that keep their order at every time."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import log_ndtr, ndtr, ndtri
from jax.scipy.stats import norm
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, biject_to, constraints, transforms
from numpyro.distributions.util import validate_sample

FAR_TAIL = 12.0  # in standard deviations; even single precision reaches it


class _OrderedColumns(constraints.ParameterFreeConstraint):
    _event_dim = 2

    def __call__(self, x: Any) -> Any:
        return (x[..., 1:, :] > x[..., :-1, :]).all(axis=(-2, -1))

    def feasible_like(self, prototype: Any) -> Any:
        return jnp.zeros_like(prototype) + jnp.arange(prototype.shape[-2])[:, None]


@biject_to.register(_OrderedColumns)
def _to_ordered_columns(constraint: _OrderedColumns) -> transforms.Transform:
    return _OrderColumns()


class _OrderColumns(transforms.ParameterFreeTransform):
    domain = constraints.real_matrix
    codomain = _OrderedColumns()

    def __call__(self, x: Any) -> Any:
        return transforms.OrderedTransform()(x.mT).mT

    def _inverse(self, y: Any) -> Any:
        return transforms.OrderedTransform().inv(y.mT).mT

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Any:
        return x[..., 1:, :].sum(axis=(-2, -1))


class OrderedAR1(Distribution):
    """Series ``z[k, t] ~ Normal(rho[k] z[k, t - 1], scale[k])``, each truncated below at
    ``z[k - 1, t]``. At the first time the normal is ``Normal(first_loc, first_scale)``.
    """

    arg_constraints = {
        "rho": constraints.real_vector,
        "scale": constraints.independent(constraints.positive, 1),
        "first_loc": constraints.real_vector,
        "first_scale": constraints.independent(constraints.positive, 1),
    }
    support = _OrderedColumns()

    def __init__(
        self,
        rho: ArrayLike,
        scale: ArrayLike,
        first_loc: ArrayLike,
        first_scale: ArrayLike,
        num_steps: int,
        *,
        validate_args: bool | None = None,
    ) -> None:
        arrays = jnp.broadcast_arrays(rho, scale, first_loc, first_scale)
        self.rho, self.scale, self.first_loc, self.first_scale = arrays
        *batch_shape, count = self.rho.shape
        super().__init__(tuple(batch_shape), (count, num_steps), validate_args=validate_args)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        def step(normal: tuple[Array, Array], uniform: Array) -> tuple[tuple[Array, Array], Array]:
            drawn = [jnp.full(uniform.shape[:-1], -jnp.inf)]
            for series in range(self.event_shape[0]):
                loc, scale = (part[..., series] for part in normal)
                above = _normal_above((drawn[-1] - loc) / scale, uniform[..., series])
                drawn.append(jnp.maximum(loc + scale * above, jnp.nextafter(drawn[-1], jnp.inf)))
            values = jnp.stack(drawn[1:], axis=-1)
            return (self.rho * values, self.scale), values

        *shape, steps = self.shape(sample_shape)
        uniforms = jax.random.uniform(key, (steps, *shape), minval=jnp.finfo(float).eps)
        first = (jnp.broadcast_to(self.first_loc, shape), self.first_scale)
        return jnp.moveaxis(jax.lax.scan(step, first, uniforms)[1], 0, -1)

    @validate_sample
    def log_prob(self, value: Array) -> Array:
        loc, scale = self._normals(value)
        kept = log_ndtr((loc[..., 1:, :] - value[..., :-1, :]) / scale[..., 1:, :])
        return norm.logpdf(value, loc, scale).sum((-2, -1)) - kept.sum((-2, -1))

    def _normals(self, value: Array) -> tuple[Array, Array]:
        is_first = jnp.arange(self.event_shape[1]) == 0
        following = self.rho[..., None] * jnp.roll(value, 1, axis=-1)
        loc = jnp.where(is_first, self.first_loc[..., None], following)
        return loc, jnp.where(is_first, self.first_scale[..., None], self.scale[..., None])


class UnorderedAR1(OrderedAR1):
    """The same series, with no truncation."""

    support = constraints.real_matrix  # type: ignore[assignment]

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        def step(normal: tuple[Array, Array], noise: Array) -> tuple[tuple[Array, Array], Array]:
            values = normal[0] + normal[1] * noise
            return (self.rho * values, self.scale), values

        *shape, steps = self.shape(sample_shape)
        first = (jnp.broadcast_to(self.first_loc, shape), self.first_scale)
        series = jax.lax.scan(step, first, jax.random.normal(key, (steps, *shape)))[1]
        return jnp.moveaxis(series, 0, -1)

    def log_prob(self, value: Array) -> Array:
        return norm.logpdf(value, *self._normals(value)).sum((-2, -1))


def _normal_above(bound: Array, uniform: Array) -> Array:
    """A standard normal truncated below. In the far tail, its square is nearly exponential."""
    near = -ndtri(uniform * ndtr(-jnp.minimum(bound, FAR_TAIL)))
    return jnp.where(bound < FAR_TAIL, near, jnp.sqrt(bound**2 - 2 * jnp.log(uniform)))
