"""The precision of a cluster's field, and its square root, at a cost linear in the periods.

With the series interleaved by time, their part is a band B plus a few columns, B + U Uᵀ. If
B = L Lᵀ, V = L⁻¹ U and I + VᵀV = C Cᵀ, then W = I - V C⁻ᵀ (C + I)⁻¹ Vᵀ has W Wᵀ = (I + V Vᵀ)⁻¹
(Andrews 1968), so L W⁻ᵀ is a root. The fixed effects are eliminated last.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from . import bands

# Without data, a walk's band alone is singular. A root only sets coordinates, so this is no error.
RIDGE = 1e-12


class Precision(NamedTuple):
    """Over the fixed effects and then each series in turn."""

    corner: Float[Array, "fixed fixed"]
    cross: Float[Array, "time fixed"]  # with each series. The first is also that among the series
    bands: tuple[Float[Array, "time lag"], ...]  # of each series' prior
    columns: Float[Array, "field rank"]

    def root(self) -> "Root":
        fixed, count = len(self.corner), len(self.bands)
        if not count:
            return Root(_dense_factor(self.corner), None, None, 0)
        near, far = self.columns[:fixed], _interleaved(self.columns[fixed:], count)
        cross = jnp.repeat(self.cross, count, axis=0) + _product(far, near.T)
        factor = bands.cholesky(self._band())
        solved = bands.solve(factor, jnp.hstack([cross, far]), False)
        cross, spread = solved[:, :fixed], solved[:, fixed:]
        series = _SeriesRoot(factor, spread, None, None)
        if spread.size:
            inner = _dense_factor(jnp.eye(spread.shape[1]) + _product(spread.T, spread))
            series = _SeriesRoot(factor, spread, inner, inner.at[:, 0].add(1.0))
        cross = series.shrink(cross, transposed=True)
        corner = self.corner + _product(near, near.T) - _product(cross.T, cross)
        return Root(_dense_factor(corner), cross, series, count)

    def _band(self) -> Array:
        count = len(self.bands)
        width = count * (max(band.shape[1] for band in self.bands) - 1) + 1
        rows = []
        for index, band in enumerate(self.bands):
            after = width - count * (band.shape[1] - 1) - 1
            row = jax.lax.pad(band, 0.0, [(0, 0, 0), (0, after, count - 1)])
            rows.append(row + self.cross[:, :1] * (np.arange(width) < count - index))
        return jnp.stack(rows, axis=1).reshape(-1, width) * (1 + RIDGE * np.eye(1, width))


class _SeriesRoot(NamedTuple):
    factor: Array  # L
    spread: Array  # V
    inner: Array | None  # C
    raised: Array | None  # C + I

    def shrink(self, columns: Array, transposed: bool) -> Array:
        """W, or its transpose, times the columns."""
        if self.inner is None:
            return columns
        first, second = (self.inner, self.raised) if transposed else (self.raised, self.inner)
        part = bands.solve(first, _product(self.spread.T, columns), False)
        return columns - _product(self.spread, bands.solve(second, part, True))


class Root(NamedTuple):
    """R, where R Rᵀ is the precision."""

    corner: Array
    cross: Array | None
    series: _SeriesRoot | None
    num_series: int

    @property
    def log_determinant(self) -> Array:
        factors = (self.corner, *((self.series.factor, self.series.inner) if self.series else ()))
        return jnp.log(jnp.concatenate([each[:, 0] for each in factors if each is not None])).sum()

    def whiten(self, gradient: Array) -> Array:
        """R⁻¹ times it."""
        near, far = jnp.split(gradient[:, None], [len(self.corner)])
        if self.series and self.cross is not None:
            far = bands.solve(self.series.factor, _interleaved(far, self.num_series), False)
            far = self.series.shrink(far, transposed=True)
            near -= _product(self.cross.T, far)
        return jnp.concatenate([bands.solve(self.corner, near, False), far])[:, 0]

    def colour(self, point: Array) -> Array:
        """R⁻ᵀ times it, which turns a standard normal into the field."""
        near, far = jnp.split(point[:, None], [len(self.corner)])
        near = bands.solve(self.corner, near, True)
        if self.series and self.cross is not None:
            far = self.series.shrink(far - _product(self.cross, near), transposed=False)
            far = _interleaved(
                bands.solve(self.series.factor, far, True), len(far) // self.num_series
            )
        return jnp.concatenate([near, far])[:, 0]


def _interleaved(rows: Array, count: int) -> Array:
    """From ``count`` runs of rows, the first of each, then the second, and so on."""
    return rows.reshape(count, len(rows) // count, rows.shape[1]).swapaxes(0, 1).reshape(rows.shape)


def _product(left: Array, right: Array) -> Array:
    """For matrices so small that a library's call would cost more than their product."""
    return (left[:, :, None] * right).sum(axis=1)


def _dense_factor(matrix: Array) -> Array:
    size = len(matrix)
    # With one more entry in each row, the diagonal comes first.
    skewed = jnp.pad(jnp.triu(matrix).ravel(), (0, size)).reshape(size, size + 1)
    return bands.cholesky(skewed[:, :size])
