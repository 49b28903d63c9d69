"""The DLNM mixture's density with the labels summed out, about some values of its sites.

The cross-basis is not centred, so a new label alone would shift a region's whole series and never
be taken. Each label therefore comes with a value of the region's effect that nearly keeps its
level. The spatial effect is split into a smooth part, which moves too, and independent noise.
Given the smooth part the labels are independent, so they can be summed out.

With smooth part u, noise e ~ N(0, v) and the data's precision w for a region's level, label k has

    e_k = e + s (x·eta_old - x·eta_k - (u - u_old)),   s = w / (w + 1 / v)

for the region's mean cross-basis x, and the density is the priors times, for each region,
the sum over k of  P(k) p(y | eta_k, u + e_k) N(e_k; 0, v).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike
from numpyro.infer.util import compute_log_probs

from stcluster.distributions.mixtures import summed_out
from stcluster.util.arrays import Values
from stcluster.zoo.priors import constrain, unconstrain

from .body import LABEL_SCALES, DlnmBody
from .fields import Scales, Split
from .geometry import Geometry, effect_scales
from .linearization import Equations
from .region_fits import region_fits

# A scale's coordinate is nearly the scale itself above this. Its log would have a long flat tail.
SMALL_SCALE = 0.2


class Steps(NamedTuple):
    sites: Values  # eta, and any other coefficients that move
    smooth: Array
    label_scales: Array  # their coordinates, as two rows
    label_fields: Array  # a row of coordinates for each
    own: Array | float = 0.0  # of the effect's noise, besides what keeps a region's level
    level: Array | float = 0.0  # by which those other coefficients raise it


class Point(NamedTuple):
    """Where some steps lead. Arrays are ``(cluster, region)``."""

    sites: Values
    changes: Array  # to a region's effect, if it takes that label
    field: Array
    fits: Array  # the log likelihood, and the log prior of the effect's noise
    log_prior: Array  # of all that holds no label. It also carries the fits' derivatives in eta.

    @property
    def logits(self) -> Array:
        return jax.nn.log_softmax(self.field, axis=-2) + self.fits

    @property
    def log_density(self) -> Array:
        return self.log_prior + summed_out(self.field, self.fits).sum()


def mixture_sizes(geometry: Geometry) -> tuple[int, int, int, int]:
    """Of eta, the smooth part of the spatial effect, the label fields' scales, and those fields."""
    body = geometry.body
    fields = body.clusters * bool(body.among(LABEL_SCALES))
    of_fields = fields and fields * geometry.fields.label_size
    return body.clusters * len(body.basis), geometry.effect_size, 2 * fields, of_fields


def completer(
    geometry: Geometry, values: Values, split: Split | None, dtype: DTypeLike, power: Array | float
) -> Callable[[Steps], Point]:
    """The point's log prior has that of ``eta``, but of no other coefficient."""
    body, within, fits_of = geometry.body, geometry.within, region_fits(geometry.body, power)
    zero = jnp.zeros((body.clusters, len(body.y)))
    lag_level = (values["eta"][values["label"]] * within.basis_mean).sum(axis=1)
    if split is not None:
        data_share = within.weight / (within.weight + 1 / split.noise)
        fields_of = geometry.fields.decoder(split, data_share.mean(), dtype)

    def complete(steps: Steps) -> Point:
        sites, eta = steps.sites, steps.sites["eta"]
        log_prior = body.priors["eta"].log_prob(eta).sum()
        if split is None:
            fits, of_shared = fits_of(values | sites, zero)
            return Point(sites, zero, zero, fits, log_prior + of_shared)
        scales = None
        if steps.label_scales.size:
            named, log_jacobian = _scales_at(body, steps.label_scales)
            log_prior += log_jacobian + sum(body.priors[n].log_prob(named[n]).sum() for n in named)
            sites, scales = sites | named, _label_scales(named)
        fields, of_priors = fields_of(steps.smooth, steps.label_fields, scales)
        if scales is not None:
            sites["label_field"] = fields[1:]
        field, step = sites.get("label_field", zero), fields[0] - split.smooth
        own = data_share * (lag_level - steps.level - step - eta @ within.basis_mean.T)
        own += steps.own * jnp.sqrt(split.noise * (1 - data_share))
        of_own = -0.5 * (split.own + own) ** 2 / split.noise
        fits, of_shared = fits_of(values | sites, step + own, field + of_own)
        return Point(sites, step + own, field, fits + of_own, log_prior + of_priors + of_shared)

    return complete


def split_effect(geometry: Geometry, key: Array, values: Values) -> Split:
    return geometry.fields.split(key, values["space_effect"], effect_scales(values))


def values_at(point: Point, label: Array, values: Values, split: Split | None) -> Values:
    """The sites that a point and new labels stand for."""
    new = values | point.sites | {"label": label}
    if split is not None:
        change = point.changes[label, jnp.arange(len(label))]
        to_intercept = split.intercept_share * change.mean()
        new["space_effect"] = values["space_effect"] + change - to_intercept
        new["intercept"] = new["intercept"] + to_intercept
    return new


def equations_given(geometry: Geometry, split: Split | None) -> Equations:
    """With the smooth part held, a region's level says something too."""
    within = geometry.within
    if split is None:
        return within
    return within.with_levels(within.weight / (1 + within.weight * split.noise))


def _label_scales(values: Values) -> Scales:
    return values["label_sd_spatial"], values["label_sd_iid"]


def field_coordinates(geometry: Geometry, key: Array, values: Values) -> tuple[Array, ...]:
    if "label_field" not in values:
        return ()
    fields = geometry.fields.label_coordinates(key, values["label_field"], _label_scales(values))
    size = jnp.exp(unconstrain(geometry.body.priors, LABEL_SCALES, values)) / SMALL_SCALE
    return SMALL_SCALE * (size + jnp.log(-jnp.expm1(-size))).ravel(), fields.ravel()


def _scales_at(body: DlnmBody, coordinates: Array) -> tuple[Values, Array]:
    """With the log Jacobian."""
    free = jnp.log(SMALL_SCALE * jax.nn.softplus(coordinates / SMALL_SCALE))
    log_jacobian = (jax.nn.log_sigmoid(coordinates / SMALL_SCALE) - free).sum()
    return constrain(body.priors, LABEL_SCALES, free, log_jacobian)


def intercept_prior(geometry: Geometry, values: Values) -> Array:
    return compute_log_probs(geometry.body.outcome_prior, ({},), {}, values)[0]["intercept"]
