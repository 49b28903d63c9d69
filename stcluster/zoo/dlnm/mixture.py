"""NUTS on the DLNM's clusters with the labels summed out, and then the labels.

The cross-basis is not centred, so a new label alone would shift a region's whole series and never
be taken. Each label therefore comes with a value of the region's effect that nearly keeps its
level. The spatial effect is split into a smooth part, which NUTS moves too, and independent noise.
Given the smooth part the labels are independent, so they can be summed out.

With smooth part u, noise e ~ N(0, v) and the data's precision w for a region's level, label k has

    e_k = e + s (x·eta_old - x·eta_k - (u - u_old)),   s = w / (w + 1 / v)

for the region's mean cross-basis x, and NUTS moves on the priors times, for each region,
the sum over k of  P(k) p(y | eta_k, u + e_k) N(e_k; 0, v).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from jax.typing import DTypeLike
from numpyro.infer.util import compute_log_probs

from stcluster.distributions.mixtures import summed_out
from stcluster.kernels import allocation
from stcluster.kernels.choices import select
from stcluster.samplers.blocks import BlockMoves
from stcluster.samplers.jumps.anchors import Anchors, usual_membership
from stcluster.util.arrays import Values
from stcluster.zoo.priors import constrain, unconstrain

from .body import LABEL_SCALES, DlnmBody
from .fields import Scales, Split
from .geometry import Geometry, effect_scales
from .linearization import Equations
from .region_fits import region_fits

# With the labels summed out eta ranges far beyond its spread given them, so it goes faster.
ETA_INVERSE_MASS = 6.0
SCALE_INVERSE_MASS = 4.0  # the same holds for a label field's scales
EVEN_SHARE = 0.03  # of the whitening, in case a cluster takes regions that it seldom has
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
    """A position of NUTS, decoded. Arrays are ``(cluster, region)``."""

    sites: Values
    changes: Array  # to a region's effect, if it takes that label
    field: Array
    fits: Array  # the log likelihood, and the log prior of the effect's noise
    log_prior: Array  # of all that holds no label. It also carries the fits' derivatives in eta.

    @property
    def logits(self) -> Array:
        return jax.nn.log_softmax(self.field, axis=-2) + self.fits


def mixture_sizes(geometry: Geometry) -> tuple[int, int, int, int]:
    """Of eta, the smooth part of the spatial effect, the label fields' scales, and those fields."""
    body = geometry.body
    fields = body.clusters * bool(body.among(LABEL_SCALES))
    of_fields = fields and fields * geometry.fields.label_size
    return body.clusters * len(body.basis), geometry.effect_size, 2 * fields, of_fields


def move_mixture(
    geometry: Geometry,
    key: Array,
    values: Values,
    nuts: BlockMoves,
    power: Array,
    anchors: Anchors | None,
) -> Values:
    """NUTS and allocation are reversible under the density that they use, whose fields may be in
    single precision and which lacks the intercept's prior. Metropolis-Hastings makes up for both.
    The likelihood is raised to ``power``.

    ``eta`` is whitened for the nearest anchor, so a move that ends nearer another is refused.
    """
    body, sizes = geometry.body, mixture_sizes(geometry)
    split_key, field_key, label_key, accept_key, turn_key = jax.random.split(key, 5)
    split = None if body.modes is None else split_effect(geometry, split_key, values)
    usual = None if anchors is None else usual_membership(anchors, values["label"])
    rough = decoder(geometry, values, split, geometry.rough_modes.dtype, power, usual)
    exact = decoder(geometry, values, split, values["eta"].dtype, power, usual)

    def logdensity(position: Array) -> Array:
        point = rough(position)
        return point.log_prior + summed_out(point.field, point.fits).sum()

    regions, of_fields = jnp.arange(len(body.y)), field_coordinates(geometry, field_key, values)
    start = jnp.concatenate([jnp.zeros(sum(sizes[:2])), *of_fields])
    factors = np.repeat([ETA_INVERSE_MASS, 1.0, SCALE_INVERSE_MASS, 1.0], sizes)
    end = nuts("mixture", logdensity, start, factors, tuned=np.arange(len(start)) >= sizes[0])
    assumed, true = jax.lax.map(lambda at: (rough(at), exact(at)), jnp.stack([start, end]))
    logits, old = assumed.logits, allocation.init(values["label"])
    label = allocation.build_kernel()(label_key, old, logits[1].T)[0].position
    new = values_at(jax.tree.map(lambda both: both[1], true), label, values, split)

    error = true.logits - logits
    log_ratio = (error[1, label, regions] - error[0, old.position, regions]).sum()
    log_ratio += intercept_prior(geometry, new) - intercept_prior(geometry, values)
    is_kept = jnp.log(jax.random.uniform(accept_key)) < log_ratio
    can_return = anchors is None or jnp.all(usual_membership(anchors, label) == usual)
    values = select(is_kept & can_return, new, values) | {"kept": is_kept}
    return values if split is None else allocate_in_turn(geometry, turn_key, values, power)


def values_at(point: Point, label: Array, values: Values, split: Split | None) -> Values:
    """The sites that a point and new labels stand for."""
    new = values | point.sites | {"label": label}
    if split is not None:
        change = point.changes[label, jnp.arange(len(label))]
        to_intercept = split.intercept_share * change.mean()
        new["space_effect"] = values["space_effect"] + change - to_intercept
        new["intercept"] = new["intercept"] + to_intercept
    return new


def decoder(
    geometry: Geometry,
    values: Values,
    split: Split | None,
    dtype: DTypeLike,
    power: Array,
    membership: Array | None = None,
) -> Callable[[Array], Point]:
    """``eta`` and the smooth part are displaced from ``values``; the label fields are not."""
    clusters, sizes = geometry.body.clusters, mixture_sizes(geometry)
    whitening = _eta_whitening(geometry, split, membership)
    complete = completer(geometry, values, split, dtype, power)

    def decode(position: Array) -> Point:
        of_eta, of_smooth, of_scales, of_fields = jnp.split(position, np.cumsum(sizes[:-1]))
        eta = values["eta"] + (of_eta.reshape(clusters, -1, 1) * whitening).sum(axis=1)
        of_labels = of_scales.reshape(2, -1), of_fields.reshape(clusters, -1)
        return complete(Steps({"eta": eta}, of_smooth, *of_labels))

    return decode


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


def allocate_in_turn(geometry: Geometry, key: Array, values: Values, power: Array) -> Values:
    """Gibbs, region by region. The smooth part is not held, which frees labels further."""
    within, regions = geometry.within, jnp.arange(len(values["label"]))
    effect, scales = values["space_effect"], effect_scales(values)
    stiffness = geometry.fields.stiffness(scales)
    lag_level = values["eta"] @ within.basis_mean.T * (within.weight / (within.weight + stiffness))
    changes = lag_level[values["label"], regions] - lag_level
    scores = region_fits(geometry.body, power)(values, changes)[0]
    scores -= 0.5 * stiffness * changes**2
    choice_key, field_key = jax.random.split(key)
    scores += values.get("label_field", 0.0) + jax.random.gumbel(choice_key, scores.shape)
    label = geometry.fields.in_turn(field_key, effect, scales, changes.T, scores.T)
    return values | {"label": label, "space_effect": effect + changes[label, regions]}


def _eta_whitening(geometry: Geometry, split: Split | None, membership: Array | None) -> Array:
    """For each cluster with these shares of the regions, or for all with even ones."""
    body, terms = geometry.body, len(geometry.body.basis)
    shares = jnp.full((1, len(body.y)), 1 / body.clusters)
    if membership is not None:
        shares = EVEN_SHARE * shares + (1 - EVEN_SHARE) * membership
    precisions = jnp.tensordot(shares, equations_given(geometry, split).own, 1)

    def whitening(precision: Array) -> Array:
        factor = jnp.linalg.cholesky(precision + jnp.diag(geometry.scales[-terms:] ** -2))
        return solve_triangular(factor, jnp.eye(terms), lower=True)

    return jax.lax.map(whitening, precisions)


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
