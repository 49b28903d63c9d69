"""Turn raw draws into a fit with the user's coordinates."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from importlib.metadata import version
from typing import Any

import jax
import numpy as np
import xarray as xr
from numpyro import handlers

from stcluster.compilation import compiled
from stcluster.description import Description
from stcluster.fits import Fit, make_fit
from stcluster.posterior.relabelling import relabel

from .engine import Draw
from .sites import Site, is_likelihood, observation_mask

SAMPLED = ("chain", "draw")


def check_names(description: Description, sites: Mapping[str, Site]) -> Description:
    """Name the axes that plates cover, and refuse now what would fail after sampling."""
    dims = {
        name: tuple(dim or f"{name}_dim_{axis}" for axis, dim in enumerate(site.dims))
        for name, site in sites.items()
    }
    dims |= description.dims
    blank = {name: np.broadcast_to(0, site.shape) for name, site in sites.items()}
    named = replace(description, dims=dims)
    try:
        clashes = set(blank) & {*SAMPLED, *(dim for name in blank for dim in dims[name])}
        if clashes:
            raise ValueError(f"{sorted(clashes)} name both a site and a dimension")
        dataset(blank, (), named)
    except ValueError as error:
        raise ValueError(
            f"The sites do not fit their dims and coords: {error}. Give each site at most one "
            "name for each axis, and each coordinate the length of its dimension."
        ) from error
    return named


def build_fit(draws: Draw, description: Description, attrs: Mapping[str, Any]) -> Fit:
    first_draw = {name: values[0, 0] for name, values in draws.posterior.items()}
    observed, masks = jax.tree.map(np.array, _observations(description.body, first_draw))
    pointwise, coords, dims = dict(draws.log_likelihood), dict(description.coords), {}
    for name, mask in masks.items():
        # A masked cell is no observation: as a zero it would distort WAIC and break LOO.
        mask = np.broadcast_to(mask, pointwise[name].shape[2:])
        if not mask.all():
            pointwise[name], observed[name] = pointwise[name][:, :, mask], observed[name][mask]
            dims[name], coords[f"{name}_cell"] = (f"{name}_cell",), np.flatnonzero(mask)
    of_data = replace(description, dims={**description.dims, **dims}, coords=coords)
    groups = {
        "posterior": dataset(draws.posterior, SAMPLED, description),
        "sample_stats": dataset(draws.sample_stats, SAMPLED, Description(None)),
        "log_likelihood": dataset(pointwise, SAMPLED, of_data, truncate=True),
        "observed_data": dataset(observed, (), of_data),
        "constant_data": description.constant_data.copy(deep=True),
    }
    if description.exchangeable and "label" in groups["posterior"]:
        groups["posterior"] = relabel(groups["posterior"])
    library = {"inference_library": "stcluster", "inference_library_version": version("stcluster")}
    groups["posterior"].attrs = {**description.attrs, **attrs, **library}
    return make_fit({name: group for name, group in groups.items() if group.data_vars})


def dataset(
    arrays: Mapping[str, Any],
    leading: tuple[str, ...],
    description: Description,
    truncate: bool = False,
) -> xr.Dataset:
    """``truncate`` is for log likelihoods, which lack their site's event dimensions."""
    variables = {}
    for name, array in arrays.items():
        own = np.ndim(array) - len(leading)
        named = description.dims.get(name, ())[: own if truncate else None]
        unnamed = (f"{name}_dim_{axis}" for axis in range(len(named), own))
        variables[name] = ((*leading, *named, *unnamed), np.asarray(array))
    result = xr.Dataset(variables)
    coords: dict[Any, Any] = {dim: np.arange(size) for dim, size in result.sizes.items()}
    for name, values in description.coords.items():
        is_pair = isinstance(values, tuple) and len(values) == 2 and np.ndim(values[1]) == 1
        if (values[0] if is_pair else name) in result.dims:
            coords[name] = values if is_pair else np.asarray(values)
    return result.assign_coords(coords)


@compiled
def _observations(body: Callable, values: dict[str, Any]) -> tuple[dict, dict]:
    trace = handlers.trace(handlers.substitute(body, values)).get_trace()
    data = {name: message for name, message in trace.items() if is_likelihood(message)}
    masks = {name: observation_mask(message) for name, message in data.items()}
    observed = {name: message["value"] for name, message in data.items()}
    return observed, {name: mask for name, mask in masks.items() if mask is not None}
