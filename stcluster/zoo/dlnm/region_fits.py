"""The log likelihood in the forms that the updates need, each with its first derivatives.

Terms that do not involve the linear predictor are left out, but for a Gaussian's scale.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from stcluster.distributions import Counts
from stcluster.util.arrays import Numbers, Values

from . import cell_sums
from .body import DlnmBody
from .cell_sums import Inputs, in_batches
from .geometry import Geometry
from .stratum_fits import stratum_fits


def region_fits(geometry: Geometry, power: Array | float) -> Callable[..., tuple[Array, Array]]:
    """From sites, changes in the effects and logits, to what `_fits` gives."""
    body, cells = geometry.body, geometry.cells
    if cells is None:
        return lambda v, changes, *_: (power * _unbatched(geometry, v, changes), jnp.zeros(()))

    def fits(values: Values, changes: Array, logits: Array | float = 0.0) -> tuple[Array, Array]:
        eta = jnp.broadcast_to(values["eta"][:, :, None], (*values["eta"].shape, cell_sums.LANES))
        return _fits(body, cells, values, eta, changes, logits, power)

    return fits


def whole_fit(geometry: Geometry) -> Callable[[Values], Array]:
    body, cells = geometry.body, geometry.cells
    if cells is None:
        clusters = jnp.arange(body.clusters)[:, None]
        return lambda v: _unbatched(geometry, v, 0.0).sum(where=v.get("label", 0) == clusters)

    def fit(values: Values) -> Array:
        label = values.get("label", jnp.zeros(cell_sums.LANES, int))
        eta = sum(own[:, None] * (label == cluster) for cluster, own in enumerate(values["eta"]))
        fits, of_shared = _fits(body, cells, values, jnp.expand_dims(eta, 0), 0.0, 0.0, 1.0)
        return fits.sum() + of_shared

    return fit


def _unbatched(geometry: Geometry, values: Values, changes: Array | float) -> Array:
    """The ``(cluster, region)`` fits, with all their derivatives."""
    body, slopes = geometry.body, geometry.body.slopes(values)
    if body.strata is not None and geometry.packed is not None:
        coefficients = jnp.hstack([jnp.tile(slopes, (body.clusters, 1)), values["eta"]])
        return stratum_fits(body.strata, geometry.packed, coefficients, values.get("dispersion"))
    shifts = values["intercept"] + values.get("space_effect", 0.0) + changes
    curve = jnp.tensordot(values["eta"], body.basis, 1) + jnp.tensordot(slopes, body.design, 1)
    curve += body.offset + jnp.asarray(shifts)[..., None] + values.get("time_effect", 0.0)
    trials = jnp.where(body.observed, body.trials, 1.0)
    law = body.likelihood(jnp.where(body.observed, curve, 0.0), values, trials)
    fits = law.log_kernel(body.y) if isinstance(law, Counts) else law.log_prob(body.y)
    return jnp.where(body.observed, fits, 0.0).sum(axis=-1)


def _fits(
    body: DlnmBody,
    cells: Numbers,
    values: Values,
    eta: Array,
    changes: Array | float,
    logits: Array | float,
    power: Array | float,
) -> tuple[Array, Array]:
    """The ``(cluster, region)`` fits, times ``power``, and a zero. ``eta`` is by region or lane.

    The zero carries the derivatives of the sum over regions of logsumexp(logits + fits) in all
    that the fits take as constant: ``eta``, ``beta``, the time effect and the dispersion's size.
    """
    (regions, periods), family = body.y.shape, body.family
    extra_size = jnp.asarray(values.get("dispersion", 0.0), float)
    shifts = values["intercept"] + values.get("space_effect", 0.0) + changes
    shifts -= jnp.log(extra_size) if family.has_dispersion else 0.0
    beta = body.slopes(values)[:, None] + jnp.zeros_like(eta[:, :1])
    scale = jnp.asarray(power * (1.0 if family.is_count else values["sigma"] ** -2), float)
    zero = jnp.zeros((len(eta), regions))
    given = Inputs(
        cells,
        in_batches(jnp.concatenate([beta, eta], axis=1), 1),
        in_batches(shifts + zero, 1),
        values.get("time_effect", jnp.zeros(periods)),
        extra_size,
        in_batches(logits + zero, 1),
        scale,
    )
    held = stop_gradient(given)
    sums = cell_sums.summed(_cumulant(body), held)

    fits = sums.fits + sums.by_shift * (given.shifts - held.shifts)
    fits = scale * fits.reshape(len(eta), -1)[:, :regions]
    if not family.is_count:
        fits -= power * body.observed.sum(axis=1) * jnp.log(values["sigma"])
    of_shared = (sums.by_coefficient * (given.coefficients - held.coefficients)).sum()
    of_shared += sums.by_time.sum(axis=1) @ (given.in_time - held.in_time)
    of_shared += sums.by_extra_size.sum() * (extra_size - held.extra_size)
    return fits, scale * of_shared


def _cumulant(body: DlnmBody) -> cell_sums.Cumulant:
    if body.family.has_trials or body.family.has_dispersion:
        return cell_sums.SOFTPLUS
    return cell_sums.EXPONENTIAL if body.family.is_count else cell_sums.SQUARE
