"""NUTS on the DLNM's clusters with the labels summed out, and then the labels."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from jax.typing import DTypeLike
from scipy.linalg import helmert

from stcluster.kernels import allocation
from stcluster.kernels.choices import select
from stcluster.samplers.blocks import BlockMoves
from stcluster.samplers.jumps.anchors import Anchors, usual_membership
from stcluster.util.arrays import Values

from .field_pair import share_anew
from .fields import Split
from .geometry import Geometry, effect_scales
from .region_fits import region_fits
from .summed_labels import (
    Point,
    Steps,
    completer,
    equations_given,
    field_coordinates,
    intercept_prior,
    label_beta_scales,
    mixture_sizes,
    split_effect,
    values_at,
)

# With the labels summed out eta ranges far beyond its spread given them, so it goes faster.
ETA_INVERSE_MASS = 6.0
SCALE_INVERSE_MASS = 4.0  # the same holds for a label field's scales
EVEN_SHARE = 0.03  # of the whitening, in case a cluster takes regions that it seldom has


def move_mixture(
    geometry: Geometry,
    key: Array,
    values: Values,
    nuts: BlockMoves,
    power: Array,
    anchors: Anchors | None,
) -> Values:
    """NUTS and allocation are reversible under the density that they use, which may be partly in
    single precision and which lacks the intercept's prior. Metropolis-Hastings makes up for both.
    The likelihood is raised to ``power``.

    ``eta`` is whitened for the nearest anchor, so a move that ends nearer another is refused.
    """
    body, sizes = geometry.body, mixture_sizes(geometry)
    split_key, field_key, label_key, accept_key, turn_key, pair_key = jax.random.split(key, 6)
    if body.clusters == 2 and "label_field" in values:
        values = share_anew(body, pair_key, values)
    split = split_effect(geometry, split_key, values)
    usual = None if anchors is None else usual_membership(anchors, values["label"])
    held = geometry.holding_slopes(values)
    rough = decoder(held, values, split, geometry.rough_modes.dtype, power, usual)
    exact = decoder(geometry, values, split, values["eta"].dtype, power, usual)

    def logdensity(position: Array) -> Array:
        return rough(position).log_density

    regions, of_fields = jnp.arange(len(body.y)), field_coordinates(geometry, field_key, values)
    start = jnp.concatenate([jnp.zeros(sum(sizes[:2])), *of_fields])
    if "label_beta" in values:
        turned = helmert(body.clusters, full=True) @ values["label_beta"]
        start = jnp.append(start, turned / label_beta_scales(body))
    factors = np.repeat([ETA_INVERSE_MASS, 1.0, SCALE_INVERSE_MASS, 1.0, 1.0], sizes)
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


def decoder(
    geometry: Geometry,
    values: Values,
    split: Split | None,
    dtype: DTypeLike,
    power: Array,
    membership: Array | None = None,
) -> Callable[[Array], Point]:
    """``eta`` and the smooth part are displaced from ``values``; the labels' own sites are not.

    The labels say nothing of the clusters' mean ``label_beta``, so that has its own coordinates.
    """
    clusters, sizes = geometry.body.clusters, mixture_sizes(geometry)
    whitening = _eta_whitening(geometry, values, split, membership)
    complete = completer(geometry, values, split, dtype, power)

    def decode(position: Array) -> Point:
        of_eta, of_smooth, of_scales, of_fields, of_beta = jnp.split(
            position, np.cumsum(sizes[:-1])
        )
        eta = values["eta"] + (of_eta.reshape(clusters, -1, 1) * whitening).sum(axis=1)
        of_labels = of_scales.reshape(2, -1), of_fields.reshape(clusters, -1)
        sites = {"eta": eta}
        if of_beta.size:
            turned = of_beta.reshape(clusters, -1) * label_beta_scales(geometry.body)
            sites["label_beta"] = helmert(clusters, full=True).T @ turned
        return complete(Steps(sites, of_smooth, *of_labels))

    return decode


def allocate_in_turn(geometry: Geometry, key: Array, values: Values, power: Array) -> Values:
    """Gibbs, region by region. The smooth part is not held, which frees labels further."""
    within, regions = geometry.within, jnp.arange(len(values["label"]))
    effect, scales = values["space_effect"], effect_scales(values)
    stiffness = geometry.fields.stiffness(scales)
    lag_level = values["eta"] @ within.basis_mean.T * (within.weight / (within.weight + stiffness))
    changes = lag_level[values["label"], regions] - lag_level
    scores = region_fits(geometry, power)(values, changes)[0]
    scores -= 0.5 * stiffness * changes**2
    choice_key, field_key = jax.random.split(key)
    scores += geometry.body.logits(values) + jax.random.gumbel(choice_key, scores.shape)
    label = geometry.fields.in_turn(field_key, effect, scales, changes.T, scores.T)
    return values | {"label": label, "space_effect": effect + changes[label, regions]}


def _eta_whitening(
    geometry: Geometry, values: Values, split: Split | None, membership: Array | None
) -> Array:
    """For each cluster with these shares of the regions, or for all with even ones."""
    body, terms = geometry.body, len(geometry.body.basis)
    shares = jnp.full((1, len(body.y)), 1 / body.clusters)
    if membership is not None:
        shares = EVEN_SHARE * shares + (1 - EVEN_SHARE) * membership
    precisions = jnp.tensordot(shares, equations_given(geometry, split).own, 1)
    of_prior = (geometry.scales**-2 + geometry.penalty(values.get("sd_bend")))[-terms:]

    def whitening(precision: Array) -> Array:
        factor = jnp.linalg.cholesky(precision + jnp.diag(of_prior))
        return solve_triangular(factor, jnp.eye(terms), lower=True)

    return jax.lax.map(whitening, precisions)
