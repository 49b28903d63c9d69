"""Sums over time of each cell's log likelihood and its derivatives: most of the sampler's work.

On a CPU a routine reads the panel once, a batch of regions at a time. XLA would write out several
arrays of its size. A cell's log likelihood is ``y t - size b(t)``, for its linear predictor t.

A region's fit is that sum under one cluster, and the total is the sum over regions of
logsumexp(logits + scale fits) / scale. Work is in the cells' precision, but fits add up in double.
"""

from collections.abc import Callable
from functools import cache, partial, reduce
from operator import add, mul
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from stcluster.distributions.mixtures import LEAST_LOG_WEIGHT
from stcluster.kernels import routines
from stcluster.kernels.routines import Machine, Number, Stored
from stcluster.util.arrays import Numbers

LANES = 8
DATA_ROWS = 4  # the offset, y, the size and whether the cell is observed come before the columns


class Inputs(NamedTuple):
    cells: Stored  # (batch, time, row, lane)
    coefficients: Stored  # (cluster, batch, column, lane), with one batch if all share them
    shifts: Stored  # (cluster, batch, lane)
    in_time: Stored  # (time,)
    extra_size: Stored  # a scalar, which is added to each observed cell's size
    logits: Stored  # as the shifts
    scale: Stored


class Sums(NamedTuple):
    fits: Stored  # as the shifts
    by_shift: Stored  # each fit's derivative. The rest are the total's.
    by_coefficient: Stored  # as the coefficients
    by_time: Stored  # (time, lane)
    by_extra_size: Stored  # (1, lane)


class Cumulant(NamedTuple):
    """b(t) in two halves. A CPU overlaps the work of more cells in two short loops than in one."""

    inner: Callable[[Any, Number], Number]
    value_and_slope: Callable[[Any, Number, Number], tuple[Number, Number]]


def _softplus(xp: Any, natural: Number, small: Number) -> tuple[Number, Number]:
    is_positive = natural > 0.0
    value = xp.where(is_positive, natural, 0.0) + xp.log1p(small)
    return value, xp.where(is_positive, 1.0, small) / (1 + small)


SQUARE = Cumulant(lambda _, t: t * t / 2, lambda _, t, value: (value, t))
EXPONENTIAL = Cumulant(lambda xp, t: xp.exp(t), lambda _, t, value: (value, value))
SOFTPLUS = Cumulant(lambda xp, t: xp.exp(xp.where(t > 0.0, -t, t)), _softplus)


def in_batches(array: Float[Numbers, "... region"], axis: int) -> Any:
    """Regions become lanes, of batches along this axis."""
    xp: Any = np if isinstance(array, np.ndarray) else jnp
    padded = xp.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, -array.shape[-1] % LANES)])
    return xp.moveaxis(padded.reshape(*array.shape[:-1], -1, LANES), -2, axis)


def summed(cumulant: Cumulant, inputs: Inputs) -> Sums:
    def natively(inputs: Inputs) -> Sums:
        rounded = jax.tree.map(lambda array: array.astype(inputs.cells.dtype), inputs)
        shapes = inputs.shifts.shape, inputs.coefficients.shape, (len(inputs.in_time), LANES)
        slopes = (jnp.zeros(shape, inputs.cells.dtype) for shape in (*shapes, (1, LANES)))
        given = rounded._replace(logits=inputs.logits, scale=inputs.scale)
        sums = routines.run(_routine(cumulant), given, Sums(jnp.zeros(shapes[0]), *slopes))
        return jax.tree.map(lambda array: array.astype(float), sums)

    return routines.on_cpu(natively, partial(_at_once, cumulant), inputs)


def _cell(
    cumulant: Cumulant, xp: Any, data: list, natural: Number, inner: Number, extra_size: Number
) -> tuple:
    """The log likelihood, and its derivatives in the linear predictor and in the size."""
    y, size, observed = data
    size = (size + extra_size) * observed
    value, slope = cumulant.value_and_slope(xp, natural, inner)
    return y * natural - size * value, y - size * slope, -observed * value


def _at_once(cumulant: Cumulant, inputs: Inputs) -> Sums:
    rows = jnp.moveaxis(inputs.cells, 2, 0).astype(float)
    (offset, *data), columns = rows[:DATA_ROWS], rows[DATA_ROWS:]
    curve = jnp.einsum("kbjl,jbtl->kbtl", inputs.coefficients, columns)
    natural = (offset + curve + inputs.shifts[:, :, None] + inputs.in_time[:, None]) * data[-1]
    inner = cumulant.inner(jnp, natural)
    fit, slope, by_size = _cell(cumulant, jnp, data, natural, inner, inputs.extra_size)
    weights = jax.nn.softmax(inputs.logits + inputs.scale * fit.sum(2), axis=0)[:, :, None]
    by_coefficient = jnp.einsum("kbtl,jbtl->kbjl", weights * slope, columns)
    if inputs.coefficients.shape[1] == 1:
        by_coefficient = by_coefficient.sum(axis=1, keepdims=True)
    by_time, by_size = (weights * slope).sum((0, 1)), (weights * by_size).sum((0, 1, 2))
    return Sums(fit.sum(2), slope.sum(2), by_coefficient, by_time, by_size[None])


@cache
def _routine(cumulant: Cumulant) -> routines.Routine:
    def routine(machine: Machine, inputs: Inputs, sums: Sums) -> None:
        clusters, batches, _ = inputs.shifts.shape
        (periods,), (_, own_batches, count, _) = inputs.in_time.shape, inputs.coefficients.shape
        scratch = partial(machine.scratch, dtype=inputs.cells.dtype)
        naturals, inners = scratch((periods, LANES)), scratch((periods, LANES))
        weights, by_size = scratch((clusters, LANES)), scratch((clusters, LANES))
        slopes = scratch((clusters, periods, LANES))

        def columns(batch: Number, time: Number) -> list[Number]:
            return [inputs.cells[batch, time, DATA_ROWS + j] for j in range(count)]

        def add_fits(batch: Number, cluster: Number) -> None:
            cells, shift = inputs.cells.row(batch), inputs.shifts[cluster, batch]
            own = [inputs.coefficients[cluster, batch * (own_batches > 1), j] for j in range(count)]
            blank = sums.fits, sums.by_shift, sums.by_shift
            totals = [machine.variable(zeros[cluster, batch]) for zeros in blank]

            def predict(time: Number) -> None:
                curve = sum(map(mul, own, columns(batch, time)), shift + inputs.in_time[time])
                naturals[time] = (cells[time, 0] + curve) * cells[time, DATA_ROWS - 1]

            def begin(time: Number) -> None:
                inners[time] = cumulant.inner(machine, naturals[time])

            def finish(time: Number) -> None:
                data = [cells[time, j] for j in range(1, DATA_ROWS)]
                given = data, naturals[time], inners[time], inputs.extra_size[()]
                terms = _cell(cumulant, machine, *given)
                slopes[cluster, time] = terms[1]
                for total, term in zip(totals, terms, strict=True):
                    total.value += term

            for step in (predict, begin, finish):
                machine.loop(periods, step)
            fit, slope, by_size[cluster] = (total.value for total in totals)
            sums.fits[cluster, batch], sums.by_shift[cluster, batch] = fit, slope

        def add_derivatives(batch: Number, cluster: Number) -> None:
            out = sums.by_coefficient.row(cluster).row(batch * (own_batches > 1))
            totals, weight = [machine.variable(out[j]) for j in range(count)], weights[cluster]

            def add_period(time: Number) -> None:
                slope = weight * slopes[cluster, time]
                sums.by_time[time] += slope
                for total, column in zip(totals, columns(batch, time), strict=True):
                    total.value += slope * column

            machine.loop(periods, add_period)
            sums.by_extra_size[0] += weight * by_size[cluster]
            for j, total in enumerate(totals):
                out[j] = total.value

        def add_batch(batch: Number) -> None:
            machine.loop(clusters, partial(add_fits, batch))
            logits = [
                inputs.logits[cluster, batch] + inputs.scale[()] * sums.fits[cluster, batch]
                for cluster in range(clusters)
            ]
            for cluster, weight in enumerate(_softmax(machine, logits)):
                weights[cluster] = weight
            machine.loop(clusters, partial(add_derivatives, batch))

        machine.loop(batches, add_batch)

    return routine


def _softmax(machine: Machine, logits: list[Number]) -> list[Number]:
    top = reduce(lambda first, second: machine.where(first > second, first, second), logits)
    weights = [machine.exp(machine.clip(logit - top, LEAST_LOG_WEIGHT, 0.0)) for logit in logits]
    share = 1 / reduce(add, weights)
    return [weight * share for weight in weights]
