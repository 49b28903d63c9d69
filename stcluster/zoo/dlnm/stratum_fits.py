"""Each region's log likelihood under each cluster, in a case time series.

Terms with no parameter are left out. All but a stratum's normalising sum comes from its cases.
"""

from operator import mul
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from stcluster.distributions.counts import log_rising_ratio
from stcluster.distributions.stratum_counts import overdispersion
from stcluster.kernels import routines
from stcluster.kernels.routines import Machine, Number, Stored
from stcluster.util.arrays import Numbers

from .cell_sums import LANES
from .strata import Strata

_PADDING = -600.0  # the offset of a slot that has no cell
MOST_ROUNDED = 3e4  # the norm of the totals at which single precision errs by about 0.01 nats


class Packed(NamedTuple):
    """Rows are the offset and then the columns, each about its mean in the stratum."""

    cells: Float[Numbers, "batch slot row lane"]  # a lane is a stratum
    sums: Float[Numbers, "row region"]  # over the cases
    # These are of the cells that have a case, and are needed only with a dispersion.
    rows: Float[Numbers, "row case"]
    counts: Float[Numbers, " case"]
    strata: Int[Numbers, " case"]

    def holding(self, slopes: Array) -> "Packed":
        """With the first columns, at these coefficients, in the offset."""

        def folded(array: Numbers, axis: int) -> Array:
            offset, *columns = jnp.unstack(jnp.asarray(array), axis=axis)
            offset += sum(map(mul, slopes.astype(array.dtype), columns))
            return jnp.stack([offset, *columns[len(slopes) :]], axis)

        sums, rows = folded(self.sums, 0), folded(self.rows, 0)
        return self._replace(cells=folded(self.cells, 2), sums=sums, rows=rows)


def packed(strata: Strata, y: np.ndarray, rows: np.ndarray, has_dispersion: bool) -> Packed:
    """``rows`` is over (row, region, time)."""
    values, is_cell = rows.reshape(len(rows), -1)[:, strata.cells], strata.is_cell
    values = (values - values.mean(axis=-1, where=is_cell, keepdims=True)) * is_cell
    counts, sums = y.ravel()[strata.cells] * is_cell, np.zeros((len(y), len(rows)))
    np.add.at(sums, strata.regions, (values * counts).sum(axis=-1).T)
    cases = np.nonzero(counts * has_dispersion)
    of_cases = np.ascontiguousarray(values[:, *cases]), counts[cases], cases[0]
    values[0, ~is_cell] = _PADDING
    values = np.pad(values, ((0, 0), (0, -len(counts) % LANES), (0, 0)))
    batches = values.reshape(len(rows), -1, LANES, values.shape[-1]).transpose(1, 3, 0, 2)
    return Packed(np.ascontiguousarray(batches), np.ascontiguousarray(sums.T), *of_cases)


def rounded(strata: Strata, data: Packed) -> Packed:
    """For trajectories, which spend their time in reading the cells."""
    is_safe = np.linalg.norm(strata.totals) < MOST_ROUNDED
    return data._replace(cells=data.cells.astype(np.float32)) if is_safe else data


def stratum_fits(
    strata: Strata, data: Packed, coefficients: Array, dispersion: Array | None
) -> Float[Array, "cluster region"]:
    """``coefficients`` has a row for each cluster. Those of any held columns are ignored."""
    coefficients = coefficients[:, 1 - len(data.sums) :]
    log_sums = _log_sums(data.cells, coefficients)[:, : len(strata.totals)]
    with_offset = jnp.pad(coefficients, ((0, 0), (1, 0)), constant_values=1.0)
    by_stratum = -strata.totals * log_sums
    if dispersion is not None:
        whole = dispersion * strata.is_cell.sum(axis=1)
        log_shares = with_offset @ data.rows - log_sums[:, data.strata]
        of_cases = overdispersion(data.counts, whole[data.strata], log_shares)
        by_stratum = by_stratum.at[:, data.strata].add(of_cases)
        by_stratum -= log_rising_ratio(strata.totals, whole)
    return (with_offset @ data.sums).at[:, strata.regions].add(by_stratum)


@jax.custom_jvp
def _log_sums(cells: Array, coefficients: Array) -> Float[Array, "cluster stratum"]:
    return _moments(cells, coefficients)[0]


@_log_sums.defjvp
def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    log_sums, means = _moments(*primals)
    return log_sums, (tangents[1][:, :, None] * means).sum(axis=1)


def _moments(cells: Array, coefficients: Array) -> tuple[Array, Array]:
    """The log of each stratum's sum of rates, and the columns' means under its shares."""

    def natively(cells: Array, coefficients: Array) -> Array:
        blank = jnp.zeros((len(coefficients), cells.shape[2], len(cells), LANES), cells.dtype)
        given = cells, coefficients.astype(cells.dtype)
        return routines.run(_routine, given, blank).astype(float)

    found = routines.on_cpu(natively, _at_once, cells, coefficients)
    found = found.reshape(*found.shape[:2], -1)
    return found[:, 0], found[:, 1:]


def _at_once(cells: Array, coefficients: Array) -> Array:
    logits = cells[:, :, 0] + jnp.einsum("kj,bsjl->kbsl", coefficients, cells[:, :, 1:])
    means = jnp.einsum("kbsl,bsjl->kjbl", jax.nn.softmax(logits, axis=2), cells[:, :, 1:])
    return jnp.concatenate([jax.nn.logsumexp(logits, axis=2)[:, None], means], axis=1)


def _routine(machine: Machine, given: tuple[Stored, Stored], found: Stored) -> None:
    (cells, coefficients), (batches, slots, rows, _) = given, given[0].shape
    clusters, weights = coefficients.shape[0], machine.scratch((slots, LANES), cells.dtype)

    def add_moments(batch: Number, cluster: Number) -> None:
        own, zero = cells.row(batch), 0.0 * cells[batch, 0, 0]
        top, total = machine.variable(zero + _PADDING), machine.variable(zero)

        def predict(slot: Number) -> None:
            terms = (coefficients[cluster, j - 1] * own[slot, j] for j in range(1, rows))
            weights[slot] = logit = sum(terms, own[slot, 0])
            top.value = machine.where(logit > top.value, logit, top.value)

        def weigh(slot: Number) -> None:
            weights[slot] = machine.exp(machine.clip(weights[slot] - top.value, _PADDING / 10, 0.0))
            total.value += weights[slot]

        machine.loop(slots, predict)
        machine.loop(slots, weigh)
        sums = [machine.variable(zero) for _ in range(1, rows)]

        def add_slot(slot: Number) -> None:
            for j, each in enumerate(sums, 1):
                each.value += weights[slot] * own[slot, j]

        machine.loop(slots, add_slot)
        found[cluster, 0, batch], share = top.value + machine.log(total.value), 1 / total.value
        for j, each in enumerate(sums, 1):
            found[cluster, j, batch] = each.value * share

    machine.loop(batches, lambda b: machine.loop(clusters, lambda k: add_moments(b, k)))
