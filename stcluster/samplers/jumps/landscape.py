"""What the jumps ask of a mixture, and the coordinates in which one of its modes looks normal."""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float

from stcluster.util.arrays import Values


class Landscape(Protocol):
    """A posterior with its labels summed out, given some of the values that it was made from.

    A position is a vector. Its leading coordinates are strongly correlated, and the rest are not.
    """

    @property
    def reach(self) -> Array:
        """How much further each coordinate ranges than its precision or curvature suggests."""

    def position_of(self, key: Array, values: Values) -> Array:
        """Exact for the values that it was made from. For others, it is a place to start."""

    def density(self, position: Array) -> tuple[Array, Float[Array, "cluster unit"]]:
        """The log density, nearly, and each label's probabilities."""

    def precision(self, membership: Array) -> Array:
        """Roughly that of the leading coordinates, where the labels have these probabilities."""

    def reordered(self, vector: Array, order: Array) -> Array:
        """With cluster ``order[k]`` in place k."""

    def settle(self, key: Array, start: Array, end: Array) -> tuple[Values, Array]:
        """The values at ``end``, with new labels, and the exact change in the log density."""


class Frame(NamedTuple):
    """An affine map from standard coordinates to positions."""

    centre: Array
    root: Array  # lower triangular, of the leading coordinates' covariance
    spread: Array  # of the others

    def position(self, standard: Array) -> Array:
        leading, rest = jnp.split(standard, [len(self.root)])
        return self.centre + jnp.concatenate([leading @ self.root, self.spread * rest])

    def standard(self, position: Array) -> Array:
        leading, rest = jnp.split(position - self.centre, [len(self.root)])
        leading = solve_triangular(self.root, leading, lower=True, trans=1)
        return jnp.concatenate([leading, rest / self.spread])


def frame_of(landscape: Landscape, centre: Array, membership: Array, curvature: Array) -> Frame:
    factor = jax.lax.linalg.cholesky(landscape.precision(membership), symmetrize_input=False)
    root = solve_triangular(factor, jnp.eye(len(factor)), lower=True)
    leading, rest = jnp.split(landscape.reach, [len(root)])
    spread = rest * jax.lax.rsqrt(jnp.maximum(curvature[len(root) :], 1.0))
    return Frame(centre, leading[:, None] * root, spread)
