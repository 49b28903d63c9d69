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
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike
from numpyro.infer.util import compute_log_probs

from stcluster.distributions.mixtures import summed_out
from stcluster.util.arrays import Values
from stcluster.util.products import fixed_product
from stcluster.zoo.priors import constrain, unconstrain

from .body import DlnmBody
from .fields import Scales, Split
from .geometry import Geometry, effect_scales
from .linearization import Equations
from .outcome import idle_prior
from .priors import LABEL_SCALES
from .region_fits import region_fits

# A scale's coordinate is nearly the scale itself above this. Its log would have a long flat tail.
SMALL_SCALE = 0.2


class Steps(NamedTuple):
    sites: Values  # eta and label_beta, and any other coefficients that move
    smooth: Array
    label_scales: Array  # their coordinates, as two rows
    label_fields: Array  # a row of coordinates for each
    own: Array | float = 0.0  # of the effect's noise, besides what keeps a region's level
    level: Array | float = 0.0  # by which those other coefficients raise it


class Point(NamedTuple):
    """Where some steps lead. Arrays are ``(cluster, region)``."""

    sites: Values
    changes: Array  # to a region's effect, if it takes that label
    field: Array  # the labels' prior logits
    fits: Array  # the log likelihood, and the log prior of the effect's noise
    log_prior: Array  # of all that holds no label. It also carries the fits' derivatives in eta.

    @property
    def logits(self) -> Array:
        return jax.nn.log_softmax(self.field, axis=-2) + self.fits

    @property
    def log_density(self) -> Array:
        return self.log_prior + summed_out(self.field, self.fits).sum()


def mixture_sizes(geometry: Geometry) -> tuple[int, ...]:
    """Of eta, the effect's smooth part, the label fields' scales, those fields, and label_beta."""
    body = geometry.body
    fields = body.clusters * bool(body.among(LABEL_SCALES))
    of_fields = fields and fields * geometry.fields.label_size
    of_eta, of_beta = body.clusters * len(body.basis), body.clusters * body.size_of("label_beta")
    return of_eta, geometry.effect_size, 2 * fields, of_fields, of_beta


def completer(
    geometry: Geometry, values: Values, split: Split | None, dtype: DTypeLike, power: Array | float
) -> Callable[[Steps], Point]:
    """Of the coefficients, the point's log prior has only ``eta`` and ``label_beta``."""
    body, within = geometry.body, geometry.within
    fits_of = region_fits(geometry.in_precision(dtype), power)
    zero, eta_prior = jnp.zeros((body.clusters, len(body.y))), body.surfaces(values)["eta"]
    lag_level = (values["eta"][values["label"]] * within.basis_mean).sum(axis=1)
    by_term = jax.lax.optimization_barrier(within.basis_mean.T)
    lag_levels = partial(fixed_product, within.basis_mean, by_term)
    data_share = zero[0] if split is None else within.weight / (within.weight + 1 / split.noise)
    if body.modes is not None:
        fields_of = geometry.fields.decoder(split, data_share.mean(), dtype)

    def complete(steps: Steps) -> Point:
        sites, eta = steps.sites, steps.sites["eta"]
        log_prior, scales = eta_prior.log_prob(eta).sum(), None
        if "label_beta" in sites:
            log_prior += body.priors["label_beta"].log_prob(sites["label_beta"]).sum()
        if steps.label_scales.size:
            named, log_jacobian = _scales_at(body, steps.label_scales)
            log_prior += log_jacobian + sum(body.priors[n].log_prob(named[n]).sum() for n in named)
            sites, scales = sites | named, _label_scales(named)
        if body.modes is not None:
            fields, of_priors = fields_of(steps.smooth, steps.label_fields, scales)
            log_prior += of_priors
            sites = sites | ({} if scales is None else {"label_field": fields[-body.clusters :]})
        field = body.logits(sites)
        if split is None:
            fits, of_shared = fits_of(values | sites, zero, field)
            return Point(sites, zero, field, fits, log_prior + of_shared)
        step = fields[0] - split.smooth
        own = data_share * (lag_level - steps.level - step - lag_levels(eta.T).T)
        own += steps.own * jnp.sqrt(split.noise * (1 - data_share))
        of_own = -0.5 * (split.own + own) ** 2 / split.noise
        fits, of_shared = fits_of(values | sites, step + own, field + of_own)
        return Point(sites, step + own, field, fits + of_own, log_prior + of_shared)

    return complete


def label_beta_scales(body: DlnmBody) -> Array:
    """About the standard deviations of ``label_beta`` if the labels were known."""
    assert body.label_design is not None
    return jax.lax.rsqrt((body.label_design**2).sum(axis=1) / body.clusters)


def split_effect(geometry: Geometry, key: Array, values: Values) -> Split | None:
    if not geometry.body.has_space_effect:
        return None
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
    body = geometry.body
    log_probs = compute_log_probs(body.outcome_prior, (body.surfaces(values),), {}, values)[0]
    return log_probs.get("intercept", 0.0) + idle_prior(body, values)
