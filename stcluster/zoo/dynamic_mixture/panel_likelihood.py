"""The log likelihood with the labels summed out, as a routine that also finds its gradient.

It carries the fields forward and scores the cells, a batch of stations at a time, where XLA would
write out dozens of arrays of the panel's size.
"""

import math
from collections.abc import Callable
from functools import partial, reduce
from itertools import product
from operator import add, mul
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stcluster.distributions.mixtures import LEAST_LOG_WEIGHT
from stcluster.distributions.point_fields import PointField
from stcluster.kernels import routines
from stcluster.kernels.routines import Machine, Memory, Number, Stored
from stcluster.util.arrays import Values

from .body import DynamicBody

LANES = 16


class Unknowns(NamedTuple):
    """Derivatives have the same form, with lanes added to those that have none."""

    pushes: Stored  # (contrast, time, batch, lane), which each period adds to the fields
    rho: Stored  # (contrast,)
    coefficients: Stored  # (contrast, column), with the intercept first
    level: Stored  # (response, cluster, time)
    precision: Stored  # (response,)


def cell_terms(machine: Machine, contrasts: list, fits: list) -> tuple[Number, list, list]:
    """A cell's log likelihood, and its derivatives in the contrasts and in the clusters' fits."""

    def weighed(terms: list) -> tuple[Number, Number, list]:
        top = reduce(lambda most, term: machine.where(term > most, term, most), terms)
        gaps = (term - top for term in terms)
        weights = [
            machine.exp(machine.where(g > LEAST_LOG_WEIGHT, g, LEAST_LOG_WEIGHT)) for g in gaps
        ]
        return top, reduce(add, weights), weights

    top, total, weights = weighed([fits[0], *map(add, contrasts, fits[1:])])
    prior_top, prior_total, prior_weights = weighed([0.0, *contrasts])
    inverse = 1 / (total * prior_total)
    posterior = [weight * (prior_total * inverse) for weight in weights]
    slopes = [a - b * (total * inverse) for a, b in zip(posterior, prior_weights, strict=True)]
    return top - prior_top + machine.log(total * total * inverse), slopes[1:], posterior


def value_and_gradient(
    body: DynamicBody, space: PointField | None, power: Array | float
) -> Callable[[Values], tuple[Array, Values]]:
    """Of the sites, up to a constant. ``space`` is the body's, in the precision to work in."""
    (times, regions), contrasts = body.y.shape, body.clusters - 1
    dtype = np.dtype(float) if space is None else space.loadings.dtype
    y, observed = (jnp.stack([getattr(r, n) for r in body.responses]) for n in ("y", "observed"))
    # Centred, so that single precision keeps the digits that matter.
    centres = (y * observed).sum(axis=2) / jnp.maximum(observed.sum(axis=2), 1)
    data = jnp.stack([observed * (y - centres[..., None]), observed], axis=1)
    usual = body.design.mean(axis=(1, 2))
    rows = data.reshape(-1, times, regions), body.design - usual[:, None, None]
    cells = _in_batches(jnp.concatenate(rows).astype(dtype))

    def unknowns_of(sites: Values) -> tuple[Unknowns, Array]:
        pushes = jnp.zeros((contrasts, 1, regions), dtype)
        if space is not None:
            modes = sites["sd_field"][:, None, None] * sites["field_modes"].mT
            pushes += space(modes.astype(dtype))
        pushes = jnp.pad(pushes, ((0, 0), (0, times - pushes.shape[1]), (0, 0)))
        beta = sites.get("beta", jnp.zeros((contrasts, 0)))
        level, sigma2 = (
            jnp.stack([sites[name + each.ending] for each in body.responses])
            for name in ("level", "sigma2")
        )
        unknowns = Unknowns(
            _in_batches(pushes),
            sites.get("rho_field", jnp.ones(contrasts)),
            jnp.hstack([(sites["intercept"] + beta @ usual)[:, None], beta]),
            level - centres[:, None],
            power / sigma2,
        )
        of_noise = -power * observed.sum(axis=(1, 2)) @ jnp.log(sigma2) / 2
        return Unknowns(*(array.astype(dtype) for array in unknowns)), of_noise

    def both(sites: Values) -> tuple[Array, Values]:
        (unknowns, of_noise), pull_back = jax.vjp(unknowns_of, sites)
        blanks = [jnp.zeros((*array.shape, LANES), dtype) for array in unknowns[1:]]
        blank = jnp.zeros(LANES), Unknowns(jnp.zeros_like(unknowns.pushes), *blanks)
        value, by = routines.run(_routine, (cells, unknowns), blank)
        slopes = Unknowns(by.pushes, *(array.sum(axis=-1) for array in by[1:]))
        return value.sum() + of_noise, pull_back((slopes, jnp.ones(())))[0]

    return both


def _in_batches(array: Array) -> Array:
    batches = math.ceil(array.shape[-1] / LANES)
    padded = jnp.pad(array, ((0, 0), (0, 0), (0, batches * LANES - array.shape[-1])))
    return padded.reshape(*array.shape[:2], batches, LANES)


def _routine(
    machine: Machine, given: tuple[Memory, Unknowns], out: tuple[Memory, Unknowns]
) -> None:
    (cells, at), (value, by) = given, out
    contrasts, times, batches, _ = at.pushes.shape
    responses, clusters = map(range, at.level.shape[:2])
    fields = machine.scratch((contrasts, times + 1, LANES), cells.dtype)  # from period -1
    pulls = machine.scratch((contrasts, LANES), cells.dtype)

    def forward(batch: Number, time: Number) -> None:
        rows = [cells[row, time, batch] for row in range(cells.shape[0])]
        columns, logits = [1.0, *rows[2 * len(responses) :]], []
        for c in range(contrasts):
            fields[c, time + 1] = field = at.rho[c] * fields[c, time] + at.pushes[c, time, batch]
            coefficients = (at.coefficients[c, j] for j in range(len(columns)))
            logits.append(sum(map(mul, coefficients, columns), field))
        errors = {
            (r, k): rows[2 * r + 1] * (rows[2 * r] - at.level[r, k, time])
            for r, k in product(responses, clusters)
        }
        squares = {own: -0.5 * error * error for own, error in errors.items()}
        fits = [reduce(add, (at.precision[r] * squares[r, k] for r in responses)) for k in clusters]
        term, slopes, shares = cell_terms(machine, logits, fits)
        value[()] += term
        for r in responses:
            by.precision[r] += reduce(add, (shares[k] * squares[r, k] for k in clusters))
            for k in clusters:
                by.level[r, k, time] += at.precision[r] * shares[k] * errors[r, k]
        for c, slope in enumerate(slopes):
            by.pushes[c, time, batch] = slope
            for j, column in enumerate(columns):
                by.coefficients[c, j] += slope * column

    def backward(batch: Number, from_end: Number) -> None:
        time = times - 1 - from_end
        for c in range(contrasts):
            pull = by.pushes[c, time, batch] + at.rho[c] * pulls[c]
            by.pushes[c, time, batch] = pulls[c] = pull
            by.rho[c] += pull * fields[c, time]

    def add_batch(batch: Number) -> None:
        for c in range(contrasts):
            fields[c, 0] = pulls[c] = 0.0
        machine.loop(times, partial(forward, batch))
        machine.loop(times, partial(backward, batch))

    machine.loop(batches, add_batch)
