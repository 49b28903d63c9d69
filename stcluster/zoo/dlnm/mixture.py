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
from stcluster.util.arrays import Values
from stcluster.util.products import product
from stcluster.zoo.priors import constrain, unconstrain

from .body import LABEL_SCALES
from .geometry import Geometry
from .region_fits import region_fits

# With the labels summed out eta ranges far beyond its spread given them, so it goes faster.
ETA_INVERSE_MASS = 6.0


class Split(NamedTuple):
    """The spatial effect as ``to_field(spread * modes) + own``, with iid ``own``."""

    spread: Array
    modes: Array
    own: Array
    noise: Array  # the variance of own
    intercept_share: Array  # the share of a change in own's mean that goes to the intercept


class Point(NamedTuple):
    """A position of NUTS, decoded. Arrays are ``(cluster, region)``."""

    sites: Values
    changes: Array  # to a region's effect, if it takes that label
    field: Array
    fits: Array  # the log likelihood, and the log prior of the effect's noise
    log_prior: Array  # of all that holds no label
    smooth_modes: Array

    @property
    def logits(self) -> Array:
        return jax.nn.log_softmax(self.field, axis=-2) + self.fits


def mixture_sizes(geometry: Geometry) -> tuple[int, int, int, int]:
    """Of eta, the smooth part of the spatial effect, the label fields' scales, and those fields."""
    body, regions = geometry.body, len(geometry.smoothness)
    fields = body.clusters * bool(body.among(LABEL_SCALES))
    return body.clusters * len(body.basis), regions, 2 * fields, regions * fields


def move_mixture(
    geometry: Geometry, key: Array, values: Values, nuts: BlockMoves, power: Array
) -> Values:
    """NUTS and allocation are reversible under the density that they use, which may be rounded
    to single precision and lacks the intercept's prior. Metropolis-Hastings makes up for both.
    The likelihood is raised to ``power``, which is below 1 only in warm-up.
    """
    body, sizes = geometry.body, mixture_sizes(geometry)
    split_key, label_key, accept_key, turn_key = jax.random.split(key, 4)
    split = None if body.modes is None else split_effect(geometry, split_key, values)
    rough = decoder(geometry, values, split, geometry.rough_dtype, power)
    exact = decoder(geometry, values, split, values["eta"].dtype, power)

    def logdensity(position: Array) -> Array:
        point = rough(position)
        return point.log_prior + summed_out(point.field, point.fits).sum()

    is_eta, regions = np.arange(sum(sizes)) < sizes[0], jnp.arange(len(body.y))
    start = jnp.concatenate([jnp.zeros(sum(sizes[:2])), *_field_coordinates(geometry, values)])
    end = nuts("mixture", logdensity, start, np.where(is_eta, ETA_INVERSE_MASS, 1.0), tuned=~is_eta)
    assumed, true = jax.lax.map(lambda at: (rough(at), exact(at)), jnp.stack([start, end]))
    logits, old = assumed.logits, allocation.init(values["label"])
    label = allocation.build_kernel()(label_key, old, logits[1].T)[0].position
    new = values_at(jax.tree.map(lambda both: both[1], true), label, values, split)

    error = true.logits - logits
    log_ratio = (error[1, label, regions] - error[0, old.position, regions]).sum()
    log_ratio += _intercept_prior(geometry, new) - _intercept_prior(geometry, values)
    is_kept = jnp.log(jax.random.uniform(accept_key)) < log_ratio
    values = select(is_kept, new, values) | {"kept": is_kept}
    return values if split is None else allocate_in_turn(geometry, turn_key, values, power)


def values_at(point: Point, label: Array, values: Values, split: Split | None) -> Values:
    """The sites that a point and new labels stand for."""
    new = values | point.sites | {"label": label}
    if split is not None:
        change = point.changes[label, jnp.arange(len(label))]
        to_intercept = split.intercept_share * change.mean()
        new["space_effect"] = values["space_effect"] + change - to_intercept
        new["intercept"] = values["intercept"] + to_intercept
    return new


def decoder(
    geometry: Geometry, values: Values, split: Split | None, dtype: DTypeLike, power: Array
) -> Callable[[Array], Point]:
    """``eta`` and the smooth part are displaced from ``values``; the label fields are not."""
    body, within, sizes = geometry.body, geometry.within, mixture_sizes(geometry)
    whitening = _eta_whitening(geometry, split)
    zero = jnp.zeros((body.clusters, len(body.y)))
    lag_level = (values["eta"][values["label"]] * within.basis_mean).sum(axis=1)
    base = values
    if split is not None:
        data_share = within.weight / (within.weight + 1 / split.noise)
        smooth = geometry.to_field(split.spread * split.modes)
        # The move leaves this base alone, so its reverse rounds to the very same density.
        shift = data_share * lag_level - (1 - data_share) * smooth
        base = values | {"space_effect": values["space_effect"] + shift}
    fits_of = region_fits(geometry, base, dtype)

    def decode(position: Array) -> Point:
        of_eta, of_smooth, of_scales, of_fields = jnp.split(position, np.cumsum(sizes[:-1]))
        eta = values["eta"] + of_eta.reshape(body.clusters, -1) @ whitening
        sites, log_prior = {"eta": eta}, body.priors["eta"].log_prob(eta).sum()
        if split is None:
            return Point(sites, zero, zero, power * fits_of(eta, zero), log_prior, of_smooth)
        step = of_smooth * jax.lax.rsqrt(1 + split.spread**2 * data_share.mean() / split.noise)
        modes = (split.spread * (split.modes + step))[None]
        log_prior -= 0.5 * ((split.modes + step) ** 2).sum()
        if len(of_scales):
            scales, log_jacobian = constrain(body.priors, LABEL_SCALES, of_scales.reshape(2, -1))
            log_prior += sum(body.priors[n].log_prob(v).sum() for n, v in scales.items())
            log_prior += log_jacobian - 0.5 * (of_fields**2).sum()
            spread = jnp.sqrt(geometry.variances(*scales.values()))
            modes = jnp.vstack([modes, spread * of_fields.reshape(body.clusters, -1)])
        if dtype == geometry.rough_dtype:
            fields = product(modes.astype(dtype), geometry.rough_modes).astype(eta.dtype)
        else:
            fields = geometry.to_field(modes)
        if len(of_scales):
            sites |= {**scales, "label_field": fields[1:]}
        own = data_share * (lag_level - eta @ within.basis_mean.T - (fields[0] - smooth))
        changes = fields[0] - smooth + own
        fits = power * fits_of(eta, changes - shift) - 0.5 * (split.own + own) ** 2 / split.noise
        return Point(
            sites, changes, sites.get("label_field", zero), fits, log_prior, split.modes + step
        )

    return decode


def split_effect(geometry: Geometry, key: Array, values: Values) -> Split:
    """The more of the variance is noise, the more freely an effect can follow its label.

    Only ``sd_iid`` lets the mean of a component move, which caps the noise. On a connected map
    the intercept can move instead, so the cap is the variance of the roughest mode.
    """
    variances = geometry.variances(values["sd_spatial"], values["sd_iid"])
    noise = iid = values["sd_iid"] ** 2
    if set(geometry.body.modes.groups) == {0}:  # type: ignore[union-attr]
        noise = variances[:-1].min()
    normal = jax.random.normal(key, (len(variances) + 1,))
    spread = jnp.sqrt(jnp.maximum(variances - noise, 0.0))
    total = spread**2 + noise
    modes = spread * geometry.to_modes(values["space_effect"]) / total
    modes += jnp.sqrt(noise / total) * normal[1:]
    own = values["space_effect"] - geometry.to_field(spread * modes)
    own += jnp.sqrt(jnp.maximum(noise - iid, 0.0) / len(own)) * normal[0]
    return Split(spread, modes, own, noise, 1 - iid / noise)


def allocate_in_turn(geometry: Geometry, key: Array, values: Values, power: Array) -> Values:
    """Gibbs, region by region, with the smooth part integrated out, which frees labels further."""
    within, regions = geometry.within, jnp.arange(len(values["label"]))
    variances = geometry.variances(values["sd_spatial"], values["sd_iid"])
    stiffness = geometry.stiffness(variances)
    lag_level = values["eta"] @ within.basis_mean.T * (within.weight / (within.weight + stiffness))
    changes = lag_level[values["label"], regions] - lag_level
    scores = power * region_fits(geometry, values, changes.dtype)(values["eta"], changes)
    scores -= 0.5 * stiffness * changes**2
    scores += values.get("label_field", 0.0) + jax.random.gumbel(key, scores.shape)

    def visit(pull: Array, region: tuple) -> tuple[Array, Array]:
        rows, change, score = region
        vector = jnp.concatenate(rows)
        chosen = jnp.argmax(score - change * (vector @ pull))
        return pull + change[chosen] * vector / variances, chosen

    pull = geometry.to_modes(values["space_effect"]) / variances
    label = jax.lax.scan(visit, pull, (geometry.bases, changes.T, scores.T))[1]
    effect = values["space_effect"] + changes[label, regions]
    return values | {"label": label, "space_effect": effect}


def _eta_whitening(geometry: Geometry, split: Split | None) -> Array:
    """For a cluster with its share of every region: the labels may not be consulted."""
    within, terms = geometry.within, len(geometry.body.basis)
    precision = within.own.sum(axis=0)
    if split is not None:
        of_level = within.weight / (1 + within.weight * split.noise)
        precision += within.basis_mean.T * of_level @ within.basis_mean
    precision = precision / geometry.body.clusters + jnp.diag(geometry.scales[-terms:] ** -2)
    return solve_triangular(jnp.linalg.cholesky(precision), jnp.eye(terms), lower=True)


def _field_coordinates(geometry: Geometry, values: Values) -> tuple[Array, ...]:
    if "label_field" not in values:
        return ()
    spread = jnp.sqrt(geometry.variances(*(values[name] for name in LABEL_SCALES)))
    modes = geometry.to_modes(values["label_field"]) / spread
    return unconstrain(geometry.body.priors, LABEL_SCALES, values).ravel(), modes.ravel()


def _intercept_prior(geometry: Geometry, values: Values) -> Array:
    return compute_log_probs(geometry.body.outcome_prior, (values,), {}, values)[0]["intercept"]
