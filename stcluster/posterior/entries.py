"""Choosing and naming single entries of a variable with dims (chain, draw, ...)."""

import math

import numpy as np
import xarray as xr

from stcluster.data.time_axis import coordinate_text


def spaced_entries(variable: xr.DataArray, at_most: int) -> np.ndarray:
    """The flat positions of evenly spaced entries; all of them if there are few enough."""
    count = math.prod(variable.shape[2:])
    return np.linspace(0, count - 1, min(count, at_most)).round().astype(int)


def entry_name(variable: xr.DataArray, entry: int) -> str:
    """The entry at a flat position, written like ``intercept[region=Ohio]``."""
    if variable.ndim == 2:
        return str(variable.name)
    positions = np.unravel_index(entry, variable.shape[2:])
    places = []
    for dim, position in zip(variable.dims[2:], positions, strict=True):
        places.append(f"{dim}={coordinate_text(variable[dim].to_numpy()[position])}")
    return f"{variable.name}[{', '.join(places)}]"
