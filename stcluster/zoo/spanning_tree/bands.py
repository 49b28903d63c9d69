"""Cholesky's factor of a banded matrix, and solutions with it, in time linear in its size.

``band[i, lag]`` is the entry in column ``i`` and row ``i + lag``, and is zero past the last row.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from stcluster.kernels.routines import Machine, Memory, Number, run


def _padded(array: Array, band: Array) -> Array:
    """Rows of zeros, so that no loop needs to look for the end."""
    return jnp.pad(array, ((0, band.shape[1] - 1), (0, 0)))


@jax.custom_vjp
def cholesky(band: Array) -> Array:
    return run(_eliminate, (), _padded(band, band))[: len(band)]


def _eliminate(m: Machine, _given: tuple, band: Memory) -> None:
    rows, width = band.shape

    @m.each(0, rows - width + 1)
    def _(i: Number) -> None:
        band[i, 0] = pivot = m.sqrt(band[i, 0])

        @m.each(1, width)
        def _(lag: Number) -> None:
            band[i, lag] /= pivot

        @m.each(1, width)
        def _(lag: Number) -> None:
            weight = band[i, lag]

            @m.each(lag, width)
            def _(other: Number) -> None:
                band[i + lag, other - lag] -= weight * band[i, other]


def _undo_elimination(m: Machine, factor: Memory, change: Memory) -> None:
    """`_eliminate` backwards, from the gradient in the factor to that in the band."""
    rows, width = factor.shape

    @m.each(0, rows)
    def _(back: Number) -> None:
        i = rows - 1 - back

        @m.each(1, width)
        def _(lag: Number) -> None:
            @m.each(lag, width)
            def _(other: Number) -> None:
                later = change[i + lag, other - lag]
                change[i, lag] -= later * factor[i, other]
                change[i, other] -= later * factor[i, lag]

        @m.each(1, width)
        def _(lag: Number) -> None:
            change[i, lag] /= factor[i, 0]
            change[i, 0] -= change[i, lag] * factor[i, lag]

        change[i, 0] /= 2 * factor[i, 0]


cholesky.defvjp(
    lambda band: (cholesky(band),) * 2,
    lambda factor, change: (
        run(_undo_elimination, factor, _padded(change, factor))[: len(factor)],
    ),
)


@partial(jax.custom_vjp, nondiff_argnums=(2,))
def solve(factor: Array, columns: Array, transposed: bool) -> Array:
    return run(_upwards if transposed else _downwards, factor, _padded(columns, factor))[
        : len(factor)
    ]


def _downwards(m: Machine, factor: Memory, columns: Memory) -> None:
    @m.each(0, factor.shape[0])
    def _(i: Number) -> None:
        columns[i] = solved = columns[i] * (1 / factor[i, 0])

        @m.each(1, factor.shape[1])
        def _(lag: Number) -> None:
            columns[i + lag] -= factor[i, lag] * solved


def _upwards(m: Machine, factor: Memory, columns: Memory) -> None:
    @m.each(0, factor.shape[0])
    def _(back: Number) -> None:
        i = factor.shape[0] - 1 - back
        rest = m.variable(columns[i])

        @m.each(1, factor.shape[1])
        def _(lag: Number) -> None:
            rest.value -= factor[i, lag] * columns[i + lag]

        columns[i] = rest.value * (1 / factor[i, 0])


def _band_of_product(m: Machine, given: tuple[Memory, Memory], band: Memory) -> None:
    rows, columns = given

    @m.each(0, band.shape[0])
    def _(i: Number) -> None:
        @m.each(0, band.shape[1])
        def _(lag: Number) -> None:
            band[i, lag] = m.sum(rows[i + lag] * columns[i])


def _solve_forward(factor: Array, columns: Array, transposed: bool) -> tuple:
    solution = solve(factor, columns, transposed)
    return solution, (factor, solution)


def _solve_backward(transposed: bool, saved: tuple, change: Array) -> tuple[Array, Array]:
    factor, solution = saved
    back = solve(factor, change, not transposed)
    rows, columns = (solution, back) if transposed else (back, solution)
    return run(_band_of_product, (_padded(rows, factor), -columns), jnp.zeros_like(factor)), back


solve.defvjp(_solve_forward, _solve_backward)
