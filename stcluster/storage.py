"""Save a fit as a NetCDF file that ArviZ and xarray can open by themselves, and load it back."""

import io
import json
import os
from collections.abc import Hashable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .data.tables.columns import naive_dates
from .fits import Fit, group, group_names, make_fit, without_slashes
from .large_variables import add_variables
from .util import lazy
from .util.writing import check_target, drafting

FORMAT_VERSION = 1
# Microseconds, unlike nanoseconds, reach before 1678 and after 2261.
_DATES = xr.coders.CFDatetimeCoder(time_unit="us")
_VERSION_ATTR = "stcluster_format_version"
_JSON_ATTR = "stcluster_json_attrs"
_ORDER_ATTR = "stcluster_variables"  # large ones are written last
# zlib brings a checksum, by which a damaged variable is noticed.
_COMPRESSION = {"zlib": True, "complevel": 1, "shuffle": True}


def save(fit: Fit, path: str | os.PathLike[str]) -> None:
    """Write a fit to a NetCDF file, replacing any file there only once the new one is whole."""
    target = Path(path).expanduser()
    group(fit, "posterior")  # refuses anything that load would refuse
    check_target(target, "fit.nc")

    datasets = {f"/{name}": _to_stored(group(fit, name)) for name in group_names(fit)}
    large = {}
    for name, dataset in datasets.items():
        if keys := [key for key, variable in dataset.data_vars.items() if _is_in_pieces(variable)]:
            order = {_ORDER_ATTR: json.dumps(list(dataset.data_vars))}
            large[name], datasets[name] = dataset[keys], dataset.drop_vars(keys).assign_attrs(order)
    encoding = {
        name: {
            key: dict(_COMPRESSION)
            for key, variable in dataset.variables.items()
            if variable.ndim and variable.size and variable.dtype.kind in "biufM"
        }
        for name, dataset in datasets.items()
    }
    root = xr.Dataset(attrs=_encode_attrs({**fit.attrs, _VERSION_ATTR: FORMAT_VERSION}))
    tree = xr.DataTree.from_dict({"/": root, **datasets})
    # HDF5 can crash the process when one of its writes fails, so it never meets the disk.
    content = io.BytesIO()
    tree.to_netcdf(content, engine="h5netcdf", encoding=encoding)
    size = len(content.getbuffer()) + sum(dataset.nbytes for dataset in large.values())
    with drafting(target, "The fit", size) as draft:
        draft.write_bytes(content.getbuffer())
        if large:
            add_variables(draft, large)


def _is_in_pieces(variable: xr.DataArray) -> bool:
    is_draws = variable.dims[:2] == ("chain", "draw") and variable.ndim > 2
    return is_draws and variable.dtype.kind in "iuf" and lazy.is_large(variable)


def load(path: str | os.PathLike[str]) -> Fit:
    """Read a saved fit, in the container of the installed ArviZ.

    A variable of over a gigabyte stays in the file, and is read as it is needed.
    """
    source = Path(path).expanduser()
    if not source.is_file():
        raise FileNotFoundError(f"There is no file {source}. Give a path written by stc.save.")
    try:
        with ExitStack() as closing:
            # Given a path, xarray may reuse a file that is open, though a new one has its name.
            file = closing.enter_context(source.open("rb"))
            tree = xr.open_datatree(file, engine="h5netcdf", decode_times=_DATES, cache=False)
            closing.enter_context(tree)
            attrs = _decode_attrs(tree.attrs)
            version = attrs.pop(_VERSION_ATTR, FORMAT_VERSION)  # ArviZ's own files have none
            is_known = isinstance(version, int) and version <= FORMAT_VERSION
            names = list(tree.children) if is_known else []
            groups = {name: _from_stored(group(tree, name)) for name in names}
            if any(_stays_in_file(v) for data in groups.values() for v in data.variables.values()):
                closing.pop_all()  # an open file can still be read once another has its name
    except (PermissionError, MemoryError):
        raise
    except Exception as error:  # HDF5 reports damage as whatever its next step happens to raise.
        raise ValueError(
            f"{source} is not a saved fit: it is damaged or is not a NetCDF-4 file. "
            "Give a path written by stc.save, or restore the file from a copy."
        ) from error
    if not is_known:
        raise ValueError(
            f"{source} has format version {version}, but this stcluster reads up to version "
            f"{FORMAT_VERSION}. Upgrade stcluster to load it."
        )
    if "posterior" not in groups:
        raise ValueError(
            f"{source} is not a saved fit: it has no 'posterior' group. "
            "Give a path written by stc.save."
        )
    return make_fit(groups, attrs)


def _to_stored(dataset: xr.Dataset) -> xr.Dataset:
    stored = _without_encoding(without_slashes(dataset))
    for name, coordinate in list(stored.coords.items()):
        if coordinate.ndim == 1 and not (
            isinstance(coordinate.dtype, np.dtype) and coordinate.dtype.kind != "O"
        ):
            stored.coords[name] = (coordinate.dims, _plain(coordinate.to_index()), coordinate.attrs)
    stored.attrs = _encode_attrs(stored.attrs)
    for variable in stored.variables.values():
        variable.attrs = _encode_attrs(variable.attrs)
    return stored


def _plain(labels: pd.Index) -> np.ndarray:
    """Labels as NetCDF can hold them: dates and periods as datetime64, numbers, or else text."""
    values = pd.Series(labels.to_flat_index().astype(object)).infer_objects()
    if isinstance(values.dtype, pd.PeriodDtype):
        values = values.dt.to_timestamp()
    elif pd.api.types.infer_dtype(values) == "date":
        values = pd.to_datetime(values)
    if values.dtype.kind == "M":
        return naive_dates(values)
    return values.to_numpy() if values.dtype.kind in "biufm" else values.map(str).to_numpy(object)


def _from_stored(stored: xr.Dataset) -> xr.Dataset:
    dataset = _without_encoding(stored)
    dataset.attrs = _decode_attrs(dataset.attrs)
    for name, variable in dataset.variables.items():
        variable.attrs = _decode_attrs(variable.attrs)
        if name in dataset.data_vars and _stays_in_file(variable):
            reader = _Reader(variable.copy(deep=False))
            variable.data = lazy.LazyArray(variable.shape, variable.dtype, reader).for_xarray()
        else:
            variable.load()
    order = json.loads(dataset.attrs.pop(_ORDER_ATTR, "[]"))
    last = {name: dataset.variables[name] for name in order if name in dataset}
    return dataset.drop_vars(last).assign(last)


class _Reader:
    """A pickle holds the values, since the file may be gone or replaced when it is opened."""

    def __init__(self, variable: xr.Variable) -> None:
        self._variable = variable

    def __call__(self, *positions: np.ndarray) -> np.ndarray:
        runs = (slice(at[0], at[-1] + 1) if _is_run(at) else at for at in positions)
        return self._variable[tuple(runs)].to_numpy()

    def __reduce__(self) -> tuple:
        return _Reader, (xr.Variable(self._variable.dims, self._variable.to_numpy()),)


def _is_run(positions: np.ndarray) -> bool:
    return len(positions) > 0 and bool((np.diff(positions) == 1).all())


def _stays_in_file(variable: xr.Variable) -> bool:
    return variable.size * variable.dtype.itemsize > 2 * lazy.MOST_BYTES


def _without_encoding(dataset: xr.Dataset) -> xr.Dataset:
    """In some versions of xarray, ``drop_encoding`` reads and copies the data."""
    bare = dataset.copy()
    bare.encoding = {}
    for variable in bare.variables.values():
        variable.encoding = {}
    return bare


def _encode_attrs(attrs: Mapping[Any, Any]) -> dict[Hashable, Any]:
    """Move what NetCDF would refuse or alter (None, booleans, lists, dicts) into one JSON text."""
    encoded: dict[Hashable, Any] = {}
    as_json = {}
    for name, value in attrs.items():
        is_numeric = isinstance(value, int | float | np.number | np.ndarray)
        if isinstance(value, str) or (is_numeric and np.asarray(value).dtype.kind in "iuf"):
            encoded[name] = value
        else:
            as_json[name] = value
    if as_json:
        try:
            encoded[_JSON_ATTR] = json.dumps(as_json, default=lambda value: value.tolist())
        except (AttributeError, TypeError) as error:
            raise TypeError(
                f"One of the attributes {list(as_json)} cannot be saved. "
                "Convert it to text, a number, or a list or dict of those."
            ) from error
    return encoded


def _decode_attrs(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    decoded = {
        name: value.item() if isinstance(value, np.generic) else value
        for name, value in attrs.items()
    }
    as_json = json.loads(decoded.pop(_JSON_ATTR, "{}"))
    return decoded | as_json
