"""The log likelihood in the forms that the updates need, each with its first derivatives.

Terms that do not involve the linear predictor are left out, but for a Gaussian's scale.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from stcluster.util.arrays import Values

from . import cell_sums
from .body import DlnmBody
from .cell_sums import Inputs, in_batches


def region_fits(body: DlnmBody, values: Values) -> Callable[[Array, Array], Array]:
    """From ``eta`` and changes in the effects to ``(cluster, region)``."""
    cells = _cells(body)
    return lambda eta, changes: _fits(body, cells, values, eta[:, :, None], changes)[0]


def whole_fit(body: DlnmBody) -> Callable[[Values], Array]:
    cells = _cells(body)

    def fit(values: Values) -> Array:
        label = values.get("label", jnp.zeros(1, int))
        eta = sum(own[:, None] * (label == cluster) for cluster, own in enumerate(values["eta"]))
        fits, of_time = _fits(body, cells, values, jnp.expand_dims(eta, 0), 0.0)
        return fits.sum() + of_time

    return fit


def _cells(body: DlnmBody) -> Array:
    """A Gaussian's predictor is measured from the response, which keeps its squares small."""
    y, family = jnp.where(body.observed, body.y, 0.0), body.family
    offset, y = (body.offset, y) if family.is_count else (body.offset - y, 0 * y)
    size = y if family.has_dispersion else body.trials if family.has_trials else 1 + 0 * y
    rows = jnp.concatenate([jnp.stack([offset, y, size, body.observed]), body.design, body.basis])
    return in_batches(jnp.moveaxis(jnp.where(body.observed, rows, 0.0), 2, 0), 0)


def _fits(
    body: DlnmBody, cells: Array, values: Values, eta: Array, changes: Array | float
) -> tuple[Array, Array]:
    """The fits, and a zero that carries their sum's derivative in the time effect."""
    (regions, periods), family = body.y.shape, body.family
    extra_size = jnp.asarray(values.get("dispersion", 0.0), float)
    shifts = values["intercept"] + values.get("space_effect", 0.0) + changes
    shifts -= jnp.log(extra_size) if family.has_dispersion else 0.0
    zero = jnp.zeros((len(eta), 1, regions))
    parts = values.get("beta", jnp.zeros(0))[:, None], eta, (shifts + zero[:, 0])[:, None]
    coefficients = in_batches(jnp.concatenate([part + zero for part in parts], axis=1), 1)
    given = Inputs(cells, coefficients, values.get("time_effect", jnp.zeros(periods)), extra_size)
    held = stop_gradient(given)
    sums = cell_sums.summed(_cumulant(body), held)

    fits = sums.fits + (sums.by_coefficient * (coefficients - held.coefficients)).sum(axis=2)
    fits += sums.by_extra_size * (extra_size - held.extra_size)
    fits = fits.reshape(len(eta), -1)[:, :regions]
    of_time = sums.by_time.sum(axis=1) @ (given.in_time - held.in_time)
    if family.is_count:
        return fits, of_time
    sigma = values["sigma"]
    return fits / sigma**2 - body.observed.sum(axis=1) * jnp.log(sigma), of_time / sigma**2


def _cumulant(body: DlnmBody) -> cell_sums.Cumulant:
    if body.family.has_trials or body.family.has_dispersion:
        return cell_sums.softplus
    return cell_sums.exponential if body.family.is_count else cell_sums.square
