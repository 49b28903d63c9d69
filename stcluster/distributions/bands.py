"""Solves with a large map's matrix S. Reordered, it is tridiagonal in blocks about √n wide."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from jax.typing import ArrayLike
from jaxtyping import Float, Int
from scipy.sparse.csgraph import reverse_cuthill_mckee

from stcluster.kernels import routines
from stcluster.kernels.routines import Machine, Memory, Number
from stcluster.util.arrays import Numbers

from .graphs import Spectrum, laplacian_of

MOST_NATIVE_COLUMNS = 16


class Factor(NamedTuple):
    """A matrix as F Fᵀ. Its methods take one value, or a column, for each node, and are
    differentiable in that alone.
    """

    slots: Int[Numbers, " node"]
    nodes: Int[Numbers, " slot"]
    inverses: Float[Array, "block width width"]  # of the blocks on F's diagonal
    below: Float[Array, "block width width"]  # the blocks to their left; the first is zero

    def whiten(self, value: Array) -> Array:
        """F⁻¹ x."""
        return _solved(self, value, False)

    def colour(self, value: Array) -> Array:
        """F⁻ᵀ z, which has the matrix as its precision if z is standard normal."""
        return _solved(self, value, True)

    def solve(self, value: Array) -> Array:
        return self.colour(self.whiten(value))


@partial(jax.custom_vjp, nondiff_argnums=(2,))
def _solved(factor: Factor, value: Array, is_transposed: bool) -> Array:
    (count, width, _), columns = factor.inverses.shape, value.reshape(len(value), -1).T
    blocks = jnp.pad(columns, ((0, 0), (0, 1)))[:, factor.nodes].reshape(-1, count, width)
    at_once = partial(_by_products, is_transposed)
    if len(columns) > MOST_NATIVE_COLUMNS or blocks.dtype != np.float64:
        blocks = at_once(factor[2:], blocks)
    else:
        natively = partial(routines.run, _backward if is_transposed else _forward)
        blocks = routines.on_cpu(natively, at_once, factor[2:], blocks)
    return blocks.reshape(len(columns), -1)[:, factor.slots].T.reshape(value.shape)


_solved.defvjp(
    lambda factor, value, is_transposed: (_solved(factor, value, is_transposed), factor),
    lambda is_transposed, factor, change: (None, _solved(factor, change, not is_transposed)),
)


def _by_products(is_transposed: bool, matrices: tuple, blocks: Array) -> Array:
    def step(carried: Array, block: tuple) -> tuple[Array, Array]:
        inverse, below, own = block
        if is_transposed:
            solved = (own - carried) @ inverse
            return solved @ below, solved
        return ((own - carried @ below.T) @ inverse.T,) * 2

    rows = *matrices, blocks.swapaxes(0, 1)
    return jax.lax.scan(step, 0 * blocks[:, 0], rows, reverse=is_transposed)[1].swapaxes(0, 1)


def _forward(machine: Machine, matrices: tuple, blocks: Memory) -> None:
    (inverses, below), (columns, count, width) = matrices, blocks.shape

    def solve(block: Number, column: Number) -> None:
        own, before = (
            blocks.row(column).row(block),
            blocks[column, machine.clip(block - 1, 0, count)],
        )

        @machine.each(0, width)
        def _(row: Number) -> None:
            own[row] -= machine.sum(below[block, row] * before)

        rest = blocks[column, block]

        @machine.each(0, width)
        def _(row: Number) -> None:
            own[row] = machine.sum(inverses[block, row] * rest)

    machine.loop(count, lambda block: machine.loop(columns, partial(solve, block)))


def _backward(machine: Machine, matrices: tuple, blocks: Memory) -> None:
    (inverses, below), (columns, count, width) = matrices, blocks.shape

    def combined(weights: Memory, rows: Memory) -> Number:
        total = machine.variable(weights[0] * rows[0])

        @machine.each(1, width)
        def _(row: Number) -> None:
            total.value += weights[row] * rows[row]

        return total.value

    def solve(block: Number, column: Number) -> None:
        own = blocks.row(column).row(block)
        blocks[column, block] = combined(own, inverses.row(block))
        blocks[column, machine.clip(block - 1, 0, count)] -= combined(own, below.row(block))

    machine.loop(count, lambda back: machine.loop(columns, partial(solve, count - 1 - back)))


class Band(NamedTuple):
    slots: Int[Numbers, " node"]  # each node's place in the new order
    nodes: Int[Numbers, " slot"]  # and the reverse, padded with the number of nodes
    diagonal: Float[Numbers, "block width width"]
    below: Float[Numbers, "block width width"]
    neighbours: Int[Numbers, "most node"]  # padded likewise
    degrees: Float[Numbers, " node"]  # S's diagonal

    def times(self, value: Array) -> Array:
        """S x, with no scatter, which XLA does slowly."""
        return self.degrees * value - jnp.pad(value, (0, 1))[self.neighbours].sum(axis=0)

    def factor(self, of_structure: ArrayLike, of_identity: ArrayLike) -> Factor:
        """Of the sum of these multiples of S and of the identity."""
        identity = jnp.eye(self.diagonal.shape[1])

        def step(before: Array, block: tuple) -> tuple[Array, tuple]:
            below = of_structure * block[1] @ before.T
            left = of_structure * block[0] + of_identity * identity - below @ below.T
            root = jax.lax.linalg.cholesky(left, symmetrize_input=False)
            inverse = solve_triangular(root, identity, lower=True)
            return inverse, (inverse, below)

        return Factor(*self[:2], *jax.lax.scan(step, identity, (self.diagonal, self.below))[1])


def band_of(modes: Spectrum) -> Band:
    """For an intrinsic field, in whose S an island has a diagonal of 1."""
    size = len(modes.groups)
    structure = laplacian_of(np.asarray(modes.edges), size)
    slots = np.argsort(reverse_cuthill_mckee(structure, symmetric_mode=True))
    entries = structure.tocoo()
    rows, columns = slots[entries.row], slots[entries.col]
    width = np.abs(rows - columns).max(initial=1)
    blocks = np.zeros((2, -(-size // width), width, width))
    lag = rows // width - columns // width
    rows, columns, values, lag = (part[lag >= 0] for part in (rows, columns, entries.data, lag))
    blocks[lag, rows // width, rows % width, columns % width] = values
    degrees = np.maximum(structure.diagonal(), 1)
    blocks[0, slots // width, slots % width, slots % width] = degrees
    nodes = np.pad(np.argsort(slots), (0, -size % width), constant_values=size)
    return Band(slots, nodes, blocks[0], blocks[1], _neighbours(modes.edges, size), degrees)


def _neighbours(edges: Numbers, size: int) -> np.ndarray:
    source, target = np.unique(np.vstack([edges, edges[:, ::-1]]), axis=0).T
    place = np.arange(len(source)) - np.searchsorted(source, source)
    table = np.full((place.max(initial=0) + 1, size), size, np.int32)
    table[place, source] = target
    return table
