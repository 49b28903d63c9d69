"""The draws that a fit keeps: all of them, but for every k-th of what is too large."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from stcluster.samplers.sampler import Draw
from stcluster.util.arrays import Arrays


def flatten(draw: Draw) -> Arrays:
    """Names become ``group/name``."""
    groups = draw._asdict().items()
    return {f"{group}/{name}": array for group, arrays in groups for name, array in arrays.items()}


def unflatten(arrays: Arrays) -> Draw:
    groups: dict[str, Any] = {group: {} for group in Draw._fields}
    for key, array in arrays.items():
        group, name = key.split("/", 1)
        groups[group][name] = array
    return Draw(**groups)


def rows_before(draw: int, stride: int) -> int:
    """How many of the draws 0, stride, 2 * stride, ... come before this one."""
    return -(-draw // stride)


@dataclass(frozen=True)
class Thinning:
    """The log likelihood and the posterior's ``fields`` keep one draw in ``every``.

    That is a power of two, so that a longer run keeps a subset of what a shorter one kept.
    """

    every: int = 1
    fields: tuple[str, ...] = ()
    keeps_log_likelihood: bool = True

    @property
    def needs_sums(self) -> bool:
        return self.every > 1 or not self.keeps_log_likelihood

    def is_large(self, key: str) -> bool:
        group, name = key.split("/", 1)
        return group == "log_likelihood" or (group == "posterior" and name in self.fields)

    def stride(self, key: str) -> int:
        return self.every if self.is_large(key) else 1

    def apply(self, rows: Arrays, first: int, thinned_by: int = 1) -> Arrays:
        """Those to keep, of rows that begin at draw ``first`` and may be thinned already."""
        step = self.every // thinned_by
        kept = slice(-rows_before(first, thinned_by) % step, None, step)
        return {
            key: array[kept] if self.is_large(key) else array
            for key, array in rows.items()
            if self.keeps_log_likelihood or not key.startswith("log_likelihood/")
        }


class Store:
    """The kept draws of all chains, in arrays that are allocated once."""

    def __init__(self, chains: int, draws: int, thinning: Thinning) -> None:
        self._chains, self._draws, self._stride = chains, draws, thinning.stride
        self.thinning = thinning
        self._arrays: Arrays = {}

    def put(self, chain: int, first: int, rows: Arrays) -> None:
        """Rows past the last draw are dropped: a checkpoint may hold more than was asked for."""
        for key, array in rows.items():
            if key not in self._arrays:
                length = rows_before(self._draws, self._stride(key))
                self._arrays[key] = np.zeros((self._chains, length, *array.shape[1:]), array.dtype)
                if key.startswith("sample_stats/") and array.dtype.kind == "f":
                    self._arrays[key][...] = np.nan  # an older checkpoint's draws may lack it
            place = self._arrays[key][chain, rows_before(first, self._stride(key)) :][: len(array)]
            place[...] = array[: len(place)]

    def get(self, chains: int | slice | list[int], first: int, end: int) -> Arrays:
        return {
            key: array[chains, slice(*(rows_before(d, self._stride(key)) for d in (first, end)))]
            for key, array in self._arrays.items()
        }

    def piece(self, chain: int, first: int, end: int) -> Arrays:
        """Some of a chain's draws, as `Thinning.apply` takes them back."""
        return self.get(chain, first, end)
