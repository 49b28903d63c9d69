"""Sums over time of each cell's log likelihood and its derivatives: most of the sampler's work.

On a CPU a routine reads the panel once, a batch of regions at a time. XLA would write out several
arrays of its size. A cell's log likelihood is ``y t - size b(t)``, for its linear predictor t.
"""

from collections.abc import Callable
from functools import cache, partial
from operator import mul
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from stcluster.kernels import routines
from stcluster.kernels.routines import Machine, Number, Stored

LANES = 16
DATA_ROWS = 4  # the offset, y, the size and whether the cell is observed come before the columns


class Inputs(NamedTuple):
    cells: Stored  # (batch, time, row, lane)
    coefficients: Stored  # (cluster, batch, column, lane), with a shift after the columns' own
    in_time: Stored  # (time,)
    extra_size: Stored  # a scalar, which is added to each observed cell's size


class Sums(NamedTuple):
    """The log likelihood, and then its derivatives."""

    fits: Stored  # (cluster, batch, lane)
    by_coefficient: Stored  # as the coefficients
    by_extra_size: Stored  # as the fits
    by_time: Stored  # (time, lane), over all clusters and batches


Cumulant = Callable[[Any, Number], tuple[Number, Number]]  # b(t) and its slope


def square(_: Any, natural: Number) -> tuple[Number, Number]:
    return natural * natural / 2, natural


def exponential(xp: Any, natural: Number) -> tuple[Number, Number]:
    return (xp.exp(natural),) * 2


def softplus(xp: Any, natural: Number) -> tuple[Number, Number]:
    is_positive = natural > 0.0
    small = xp.exp(xp.where(is_positive, -natural, natural))
    value = xp.where(is_positive, natural, 0.0) + xp.log(1 + small)
    return value, xp.where(is_positive, 1.0, small) / (1 + small)


def in_batches(array: Float[Array, "... region"], axis: int) -> Array:
    """Regions become lanes, of batches along this axis."""
    padded = jnp.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, -array.shape[-1] % LANES)])
    return jnp.moveaxis(padded.reshape(*array.shape[:-1], -1, LANES), -2, axis)


def summed(cumulant: Cumulant, inputs: Inputs) -> Sums:
    def natively(inputs: Inputs) -> Sums:
        fits = jnp.zeros((*inputs.coefficients.shape[:2], LANES))
        by_time = jnp.zeros((len(inputs.in_time), LANES))
        blank = Sums(fits, jnp.zeros_like(inputs.coefficients), fits, by_time)
        return routines.run(_routine(cumulant), inputs, blank)

    return routines.on_cpu(natively, partial(_at_once, cumulant), inputs)


def _cell(cumulant: Cumulant, xp: Any, data: list, curve: Number, extra_size: Number) -> tuple:
    """The log likelihood, and its derivatives in the curve and in the size."""
    offset, y, size, observed = data
    natural, size = (offset + curve) * observed, (size + extra_size) * observed
    value, slope = cumulant(xp, natural)
    return y * natural - size * value, y - size * slope, -observed * value


def _at_once(cumulant: Cumulant, inputs: Inputs) -> Sums:
    rows = jnp.moveaxis(inputs.cells, 2, 0)
    columns = jnp.concatenate([rows[DATA_ROWS:], jnp.ones_like(rows[:1])])
    curve = jnp.einsum("kbjl,jbtl->kbtl", inputs.coefficients, columns) + inputs.in_time[:, None]
    fit, slope, by_size = _cell(cumulant, jnp, list(rows[:DATA_ROWS]), curve, inputs.extra_size)
    by_coefficient = jnp.einsum("kbtl,jbtl->kbjl", slope, columns)
    return Sums(fit.sum(2), by_coefficient, by_size.sum(2), slope.sum((0, 1)))


@cache
def _routine(cumulant: Cumulant) -> routines.Routine:
    def routine(machine: Machine, inputs: Inputs, sums: Sums) -> None:
        (clusters, batches, count, _), periods = inputs.coefficients.shape, inputs.in_time.shape[0]

        def add_up(batch: Number, cluster: Number) -> None:
            *slopes, shift = (inputs.coefficients[cluster, batch, j] for j in range(count))
            totals = [machine.variable(sums.fits[cluster, batch]) for _ in range(count + 2)]

            def add_period(time: Number) -> None:
                rows = [inputs.cells[batch, time, j] for j in range(inputs.cells.shape[2])]
                data, columns = rows[:DATA_ROWS], rows[DATA_ROWS:]
                curve = sum(map(mul, slopes, columns), shift + inputs.in_time[time])
                fit, slope, by_size = _cell(cumulant, machine, data, curve, inputs.extra_size[()])
                terms = fit, by_size, *(slope * column for column in columns), slope
                for total, term in zip(totals, terms, strict=True):
                    total.value += term
                sums.by_time[time] += slope

            machine.loop(periods, add_period)
            sums.fits[cluster, batch] = totals[0].value
            sums.by_extra_size[cluster, batch] = totals[1].value
            for j, total in enumerate(totals[2:]):
                sums.by_coefficient[cluster, batch, j] = total.value

        machine.loop(batches, lambda batch: machine.loop(clusters, partial(add_up, batch)))

    return routine
