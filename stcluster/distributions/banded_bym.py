"""The BYM field of a map that is too large for its eigenvectors."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.util import validate_sample

from .bands import Band, Factor
from .graphs import Spectrum
from .spatial import BYM, LOG_TWO_PI, Leroux


class BandedBYM(Distribution):
    """`BYM`'s law. Apart from each component's level, its precision is (a + b S)⁻¹ S, for the
    variances a and b of its two parts. That matrix is factored once, when the field is made.
    """

    arg_constraints = BYM.arg_constraints
    support = constraints.real_vector
    pytree_data_fields = ("modes", "band", "factor")

    def __init__(
        self,
        modes: Spectrum,
        band: Band,
        tau2_spatial: ArrayLike,
        tau2_iid: ArrayLike,
        *,
        validate_args: bool | None = None,
    ) -> None:
        self.modes, self.band = modes, band
        self.tau2_spatial, self.tau2_iid = jnp.broadcast_arrays(tau2_spatial, tau2_iid)
        variances = jax.lax.stop_gradient((self.tau2_iid.ravel(), self.tau2_spatial.ravel()))
        # One by one: a chain that calls batched LAPACK has to leave a core free.
        blocks = jax.lax.map(lambda each: band.factor(*each)[2:], variances)
        shape = *self.tau2_iid.shape, *band.diagonal.shape
        self.factor = Factor(*band[:2], *(each.reshape(shape) for each in blocks))
        super().__init__(self.tau2_iid.shape, (len(modes.groups),), validate_args=validate_args)

    @property
    def mean(self) -> Array:
        return jnp.zeros(self.shape())

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        smooth_key, noise_key = jax.random.split(key)
        smooth = Leroux(self.modes, 1.0, self.tau2_spatial).sample(smooth_key, sample_shape)
        return smooth + jnp.sqrt(self.tau2_iid)[..., None] * jax.random.normal(
            noise_key, smooth.shape
        )

    @validate_sample
    def log_prob(self, value: Array) -> Array:
        each = jnp.vectorize(self._log_prob, signature="(n),(),(),(k,w,w),(k,w,w)->()")
        return each(value, self.tau2_spatial, self.tau2_iid, *self.factor[2:])

    def _log_prob(self, value: Array, spatial: Array, iid: Array, *blocks: Array) -> Array:
        modes, levels = self.modes, value @ self.modes.levels
        log_determinant = jnp.log(spatial / modes.eigenvalues + iid).sum() + len(levels) * jnp.log(
            iid
        )
        varying = value - modes.levels @ levels
        quadratic = _quadratic(self.band, Factor(*self.factor[:2], *blocks), varying, spatial, iid)
        quadratic += levels @ levels / iid
        return -0.5 * (quadratic + log_determinant + len(value) * LOG_TWO_PI)

    def smooth_given(self, key: Array, value: Array) -> Array:
        """A draw of one field's ICAR part, plus a level that no prior holds in each component."""
        noise = jnp.sqrt(self.tau2_spatial * self.tau2_iid) * jax.random.normal(key, value.shape)
        return self.factor.colour(self.factor.whiten(self.tau2_spatial * value) + noise)


@jax.custom_jvp
def _quadratic(band: Band, factor: Factor, value: Array, spatial: Array, iid: Array) -> Array:
    """xᵀ (a + b S)⁻¹ S x."""
    return factor.solve(value) @ band.times(value)


@_quadratic.defjvp
def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """One solve gives every derivative. Higher ones go through the product, and not the factor."""
    (band, factor, value, spatial, iid), (*_, of_value, of_spatial, of_iid) = primals, tangents
    solved = jax.lax.custom_linear_solve(
        lambda x: spatial * x + iid * band.times(x),
        value,
        lambda _, right: factor.solve(right),
        symmetric=True,
    )
    pull = band.times(solved)
    return pull @ value, 2 * pull @ of_value - (pull @ solved) * of_spatial - (pull @ pull) * of_iid
