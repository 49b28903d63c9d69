"""Each cell's log likelihood as a parabola in its curve, less an exponential for low counts.

A parabola alone cannot be flat below a zero and steep above it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .cluster import ClusterModel, Rows

SLACK = 0.5  # nats by which a cell's parabola may peak above its likelihood
NEWTON_STEPS, LONGEST_STEP = 3, 1.5
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(4)
# From values at the nodes to the weights of 1, z, z² - 1 and z³ - 3z, which are orthogonal there.
_HERMITE = np.linalg.inv(np.polynomial.hermite_e.hermevander(_NODES, 3))


class Shape(NamedTuple):
    """value + slope · z - curvature · z² / 2 - height · exp(rate · z), where z = curve - at."""

    at: Array
    value: Array
    slope: Array
    curvature: Array
    height: Array
    rate: Array

    def log_likelihood(self, curve: Array) -> Array:
        z = curve - self.at
        return self.parabola(curve) - self.height * jnp.exp(jnp.minimum(self.rate * z, 50))

    def parabola(self, curve: Array | float) -> Array:
        z = curve - self.at
        return self.value + z * (self.slope - 0.5 * self.curvature * z)


def rate_of(noise_variance: Array) -> Array:
    """A Poisson's own is 1. Noise bends it towards a parabola."""
    return (1 + 2 * noise_variance) ** -0.5


def shape_of(
    model: ClusterModel, theta: Array, rows: Rows, mean: Array, variance: Array, is_bent: bool
) -> Shape:
    """For counts, by least squares over the curves that the cell's data and these moments allow."""
    noise, none = model.noise_variance(theta), jnp.zeros_like(mean)
    if not model.body.family.is_count:
        return Shape(mean, *model.terms_at(theta, mean, rows), none, jnp.zeros(()))

    def visit(carry: tuple[Array, Array], step: tuple) -> tuple[tuple, Array]:
        (at, sd), (is_newton, node, is_own) = carry, step
        place = jnp.where(is_own, rows.link, at + node * sd)
        value, slope, curvature = model.terms_at(theta, place, rows)
        precision = curvature + 1 / variance
        move = ((slope + (mean - at) / variance) / precision).clip(-LONGEST_STEP, LONGEST_STEP)
        return (at + is_newton * move, jnp.where(is_newton, precision**-0.5, sd)), value

    share = rows.weight * variance / (variance + rows.link_variance + noise)
    nodes = np.r_[np.zeros(NEWTON_STEPS), _NODES, 0]
    turns = np.arange(len(nodes))
    steps = turns < NEWTON_STEPS, nodes, turns == turns[-1]
    (at, sd), values = jax.lax.scan(visit, (mean + share * (rows.link - mean), variance), steps)

    rate, height = rate_of(noise), none
    weights = _HERMITE @ values[NEWTON_STEPS:-1]
    if is_bent:
        bent = _HERMITE @ jnp.exp(rate * sd * _NODES[:, None])
        height = jnp.maximum(-weights[3] / bent[3], 0.0)
        # The parabola must not open upwards. These are the two last terms' least squares.
        alone = -(weights[2] * bent[2] + 3 * weights[3] * bent[3]) / (
            bent[2] ** 2 + 3 * bent[3] ** 2
        )
        height = jnp.where(weights[2] + height * bent[2] > 0, jnp.maximum(alone, 0.0), height)
        weights += height * bent
    square = jnp.minimum(weights[2], 0.0)
    value, slope, curvature = weights[0] - square, weights[1] / sd, -2 * square / sd**2

    # Far from a count the likelihood is nearly straight, and its parabola would peak too high.
    rise, bend = slope - rate * height, curvature + rate**2 * height
    unchecked = jnp.where(slope > 0, jnp.maximum(rise, 0) * curvature / (bend + 1e-300), slope)
    least = unchecked**2 / (2 * (jnp.maximum(values[-1] - value + height, 0.0) + SLACK))
    return Shape(at, value, slope, jnp.maximum(curvature, least), height, rate)
