"""NUTS on the DLNM's coefficients and effects given the labels, and on the effects' scales."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular
from numpyro.infer.util import log_density

from stcluster.samplers.blocks import BlockMoves
from stcluster.util.arrays import Values
from stcluster.zoo.priors import constrain, unconstrain

from .body import EFFECT_SCALES, NOISE, DlnmBody
from .geometry import Geometry, effect_scales
from .region_fits import whole_fit


def outcome_size(geometry: Geometry) -> int:
    return len(geometry.body.among(NOISE)) + len(geometry.scales) + geometry.effect_size


def log_likelihood(geometry: Geometry) -> Callable[[Values], Array]:
    """Up to a constant."""
    body, fit = geometry.body, whole_fit(geometry)

    def with_dispersion(values: Values) -> Array:
        # The gamma functions are taken once for each distinct count.
        counts, occurrences = geometry.distinct_counts
        data = body.likelihood(jnp.zeros(()), values, jnp.ones(()))
        return fit(values) + occurrences @ data.log_dispersion_term(counts)

    return with_dispersion if body.family.has_dispersion and body.strata is None else fit


def outcome_density(
    geometry: Geometry, held: Values, power: Array | float = 1.0
) -> Callable[[Values], Array]:
    """The log density at the ``held`` scales, up to terms with none of the outcome's parameters."""
    body, fit = geometry.body, log_likelihood(geometry)
    prior = partial(log_density, body.outcome_prior, (body.laws(held),), {})
    return lambda values: power * fit(values) + prior(values)[0] + idle_prior(body, values)


def idle_prior(body: DlnmBody, values: Values) -> Array | float:
    """A chain keeps an intercept even under strata, so that all models have one layout."""
    return 0.0 if body.strata is None else -0.5 * values["intercept"] ** 2


def move_outcome(
    geometry: Geometry, values: Values, nuts: BlockMoves, power: Array | float
) -> Values:
    """NUTS on a displacement, whitened by the curvature under these labels and scales."""
    body, noise = geometry.body, geometry.body.among(NOISE)
    shift, density = _displacement(geometry, values), outcome_density(geometry, values, power)

    def moved(position: Array) -> tuple[Values, Array]:
        free = unconstrain(body.priors, noise, values)
        free += geometry.noise_scale * position[: len(noise)]
        new, log_jacobian = constrain(body.priors, noise, free)
        changes = shift(position[len(noise) :])
        new |= {name: values[name] + changes[name] for name in changes}
        return values | new, log_jacobian

    def logdensity(position: Array) -> Array:
        new, log_jacobian = moved(position)
        return density(new) + log_jacobian

    return moved(nuts("outcome", logdensity, jnp.zeros(outcome_size(geometry))))[0]


def _displacement(geometry: Geometry, values: Values) -> Callable[[Array], Values]:
    """A linear map from nearly independent coordinates to changes in the sites.

    It may depend only on the labels and the scales, which this block holds fixed.
    """
    curved = curvature(geometry, values)
    precision = curved.precision + jnp.diag(geometry.penalty(values.get("sd_bend")))
    factor = jax.lax.linalg.cholesky(precision, symmetrize_input=False)

    def shift(position: Array) -> Values:
        change = solve_triangular(factor, position[: len(factor)], lower=True, trans=1)
        return curved.changes(change, position[len(factor) :])

    return shift


class Curvature(NamedTuple):
    membership: Array
    precision: Array  # of the coefficients, without any penalty
    # To the sites, from a change in those and a whitened one in the spatial effect.
    changes: Callable[[Array, Array], Values]


def curvature(geometry: Geometry, values: Values) -> Curvature:
    body, within = geometry.body, geometry.within
    membership = jax.nn.one_hot(values.get("label", jnp.zeros(len(body.y), int)), body.clusters)
    precision = within.precision(membership, jnp) + geometry.unpenalised_precision(values)
    if not body.has_space_effect:
        return Curvature(membership, precision, lambda change, _: geometry.sites_of(change))
    # How each coefficient moves each region's level, which the data pin down.
    of_eta = (membership[:, :, None] * within.basis_mean[:, None]).reshape(len(body.y), -1)
    levels = jnp.hstack([within.shared_mean, of_eta])
    spatial, iid = effect_scales(values)
    blurred = jnp.sqrt(iid**2 + 1 / within.weight.mean())
    precision += geometry.fields.gram((spatial, blurred), levels)
    stiffness = within.weight + geometry.fields.stiffness((spatial, iid))
    # Only sd_iid lets the field's mean move. When it is small, the intercept moves instead.
    intercept_share = 1 - jax.lax.rsqrt(1 + 1 / (iid**2 * within.weight.mean()))

    def changes(change: Array, own: Array) -> Values:
        sites = geometry.sites_of(change)
        effect = own * jax.lax.rsqrt(stiffness) - within.weight / stiffness * (levels @ change)
        sites["space_effect"] = effect - intercept_share * effect.mean()
        sites["intercept"] += intercept_share * effect.mean()
        return sites

    return Curvature(membership, precision, changes)


def move_scales(geometry: Geometry, values: Values, nuts: BlockMoves) -> Values:
    body, names = geometry.body, geometry.body.among(EFFECT_SCALES)

    def logdensity(position: Array) -> Array:
        scales, log_jacobian = constrain(body.priors, names, position)
        effects = sum(d.log_prob(values[name]) for name, d in body.effects(scales).items())
        return log_density(body.scale_prior, (), {}, scales)[0] + effects + log_jacobian

    # A small scale is flat below and steep above, which takes short steps. They cost little here.
    start = unconstrain(body.priors, names, values)
    position = nuts("scales", logdensity, start, retarget=lambda target: jnp.maximum(target, 0.95))
    return values | constrain(body.priors, names, position)[0]
