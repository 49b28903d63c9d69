"""Arrays that are worked out when they are read, and how to read a large variable in pieces."""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import partial

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike
from xarray.backends import BackendArray
from xarray.core import indexing

MOST_BYTES = 2**29  # of one variable, to hold at once
_PIECES = 16  # in that many bytes, which leaves room for their temporary arrays


class LazyArray(BackendArray):
    """``read`` takes an array of positions for each axis, and gives all their combinations."""

    def __init__(
        self, shape: tuple[int, ...], dtype: DTypeLike, read: Callable[..., np.ndarray]
    ) -> None:
        self.shape, self.dtype, self.read = shape, np.dtype(dtype), read

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._outer)

    def _outer(self, key: tuple) -> np.ndarray:
        chosen = [np.arange(size)[each] for size, each in zip(self.shape, key, strict=True)]
        values = self.read(*map(np.atleast_1d, chosen))
        return values.reshape([len(each) for each in chosen if each.ndim])

    def __deepcopy__(self, memo: dict) -> "LazyArray":
        return self  # it never changes, and ArviZ copies a fit deeply to select from it

    def for_xarray(self) -> indexing.LazilyIndexedArray:
        return indexing.LazilyIndexedArray(self)


def is_large(variable: xr.DataArray | xr.Variable) -> bool:
    return variable.size * variable.dtype.itemsize > MOST_BYTES


def arranged(variable: xr.DataArray, dims: Sequence[Hashable]) -> xr.DataArray:
    """With exactly these dims, of length one where it lacks them. A large one is not read."""
    if variable.dims == tuple(dims):
        return variable
    added = [dim for dim in dims if dim not in variable.dims]
    if not is_large(variable):
        return variable.expand_dims(added).transpose(*dims)
    blank = variable.copy(deep=False, data=np.broadcast_to(0, variable.shape))
    blank = blank.expand_dims(added).transpose(*dims)
    lazy = LazyArray(blank.shape, variable.dtype, partial(_read_as, variable.variable, dims))
    return blank.copy(deep=False, data=lazy.for_xarray())


def _read_as(variable: xr.Variable, dims: Sequence[Hashable], *positions: np.ndarray) -> np.ndarray:
    chosen = dict(zip(dims, positions, strict=True))
    part = variable.isel({dim: chosen[dim] for dim in variable.dims}).compute()
    return part.set_dims({dim: len(each) for dim, each in chosen.items()}).to_numpy()


def draws_at_once(shape: tuple[int, ...]) -> int:
    """How many draws make a piece of a variable of shape (chain, draw, ...)."""
    return max(MOST_BYTES // _PIECES // max(8 * math.prod(shape[2:]), 1), 1)


def pieces(shape: tuple[int, ...]) -> Iterator[tuple[int, slice]]:
    """Each chain's runs of draws, as indices."""
    step = draws_at_once(shape)
    for chain in range(shape[0]):
        for first in range(0, shape[1], step):
            yield chain, slice(first, min(first + step, shape[1]))


class Entries:
    """Reads all the draws of some entries of a variable with dims (chain, draw, ...).

    A read may have to work out every draw, so the entries that come next are read with it.
    """

    def __init__(self, variable: xr.DataArray) -> None:
        self._variable = variable.variable
        if variable.ndim == 2:
            self._variable = xr.Variable((*variable.dims, None), variable.to_numpy()[..., None])
        self._rows = range(0)  # those held, along the third axis
        self._held = np.empty(0)

    def __call__(self, entries: np.ndarray) -> np.ndarray:
        """Over (chain, draw, entry), from flat positions."""
        variable = self._variable
        rows, *rest = np.unravel_index(entries, variable.shape[2:])
        low, high = int(rows.min()), int(rows.max())
        if low not in self._rows or high not in self._rows:
            row_bytes = variable.dtype.itemsize * variable.size // variable.shape[2]
            first = low if is_large(variable) else 0
            end = first + max(MOST_BYTES // row_bytes, 1)
            if high >= end:
                wanted, rows = np.unique(rows, return_inverse=True)
                return _at(variable[:, :, wanted].to_numpy(), rows, *rest)
            self._rows, self._held = range(0), np.empty(0)  # freed before the next is made
            self._rows, self._held = range(first, end), variable[:, :, first:end].to_numpy()
        return _at(self._held, rows - self._rows.start, *rest)


def _at(values: np.ndarray, *positions: np.ndarray) -> np.ndarray:
    index: tuple = (..., *positions)
    return values[index]
