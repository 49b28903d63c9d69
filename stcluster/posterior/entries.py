"""Choosing and naming single entries of a variable with dims (chain, draw, ...)."""

import numpy as np
import xarray as xr

from stcluster.data.time_axis import coordinate_text


def evenly_spaced(count: int, most: int) -> np.ndarray:
    """Positions among ``count`` entries; all of them if there are few enough."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def entry_name(variable: xr.DataArray, entry: int) -> str:
    """The entry at a flat position, written like ``intercept[region=Ohio]``."""
    if variable.ndim == 2:
        return str(variable.name)
    positions = zip(variable.dims[2:], np.unravel_index(entry, variable.shape[2:]), strict=True)
    places = [f"{d}={coordinate_text(variable[d].values[at])}" for d, at in positions]
    return f"{variable.name}[{', '.join(places)}]"
