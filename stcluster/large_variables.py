"""Add variables that are too large for memory to a NetCDF file, a few draws at a time."""

import io
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5netcdf
import xarray as xr

from stcluster.util.lazy import draws_at_once, pieces

_CHUNK_ENTRIES = 2**17


def add_variables(path: Path, groups: Mapping[str, xr.Dataset]) -> None:
    """Each variable's dims are chain, draw and at least one more."""
    with _Unfailing(path) as disk:
        with h5netcdf.File(disk, "r+") as file:
            for name, dataset in groups.items():
                for variable in dataset.data_vars.values():
                    target = _create(file[name], variable)
                    for piece in pieces(variable.shape):
                        target[piece] = variable.variable[piece].to_numpy()
                        disk.raise_any_error()
        disk.raise_any_error()


def _create(group: h5netcdf.Group, variable: xr.DataArray) -> h5netcdf.Variable:
    for dim, size in variable.sizes.items():
        if dim not in group.dimensions:
            group.dimensions[dim] = size
    # Chunks of some draws and some regions can be read by draw as well as by region.
    _, draws, rows, *rest = variable.shape
    draws = min(draws_at_once(variable.shape), draws, 8)
    rows = min(max(_CHUNK_ENTRIES // (draws * math.prod(rest)), 1), rows)
    compression = {"compression": "gzip", "compression_opts": 1, "shuffle": True}
    target = group.create_variable(
        variable.name, variable.dims, variable.dtype, chunks=(1, draws, rows, *rest), **compression
    )
    target.attrs.update(variable.attrs)
    return target


class _Unfailing(io.FileIO):
    """HDF5 can crash the process when a write fails, so what the disk refuses is held in memory."""

    def __init__(self, path: Path) -> None:
        super().__init__(path, "r+")
        self._error: OSError | None = None
        self._held: list[tuple[int, bytes]] = []

    def raise_any_error(self) -> None:
        if self._error is not None:
            raise self._error

    def write(self, content: Any) -> int:
        start, view = self.tell(), memoryview(content).cast("B")
        try:
            while self._error is None and self.tell() < start + len(view):
                super().write(view[self.tell() - start :])
        except OSError as error:
            self._error = error
        if self._error is not None:
            self._held.append((start, bytes(view)))
            self.seek(start + len(view))
        return len(view)

    def readinto(self, buffer: Any) -> int:
        start, view = self.tell(), memoryview(buffer).cast("B")
        count = super().readinto(view) or 0
        view[count:] = bytes(len(view) - count)
        for at, content in self._held:
            low, high = max(at, start), min(at + len(content), start + len(view))
            if low < high:
                view[low - start : high - start] = content[low - at : high - at]
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self._error = self._error or error
            return size or 0
