"""Turn raw draws into a fit with the user's coordinates."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from importlib.metadata import version
from typing import Any, NamedTuple

import jax
import numpy as np
import xarray as xr
from numpyro import handlers

from stcluster.fits import MOMENTS, THINNED, Fit, make_fit
from stcluster.posterior.partitions.relabelling import relabel
from stcluster.posterior.scores.moments import MOMENT_DIM, MOMENT_NAMES, moments_of
from stcluster.samplers.description import Description
from stcluster.samplers.sampler import Draw
from stcluster.samplers.sites import Site, is_likelihood, observation_mask
from stcluster.util.arrays import Arrays
from stcluster.util.compilation import compiled
from stcluster.util.lazy import LazyArray

from .store import Thinning

SAMPLED = ("chain", "draw")
UNTHINNED = Thinning()


class Sums(NamedTuple):
    """One chain's running sums of each observed site's log likelihood."""

    arrays: Arrays
    n_draws: int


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


def build_fit(
    draws: Draw,
    description: Description,
    attrs: Mapping[str, Any],
    thinning: Thinning = UNTHINNED,
    chains: Sequence[int] = (),
    sums: Sequence[Sums] = (),
    *,
    sites: Mapping[str, Site],
) -> Fit:
    """``chains`` are the chains' numbers, if they may not be 0, 1, 2 and so on."""
    first_draw = {name: _first_draw(values) for name, values in draws.posterior.items()}
    observed, masks = jax.tree.map(np.array, _observations(description.body, first_draw))
    # A fixed parameter is no observation, to be scored or replicated.
    fixed = {name: observed.pop(name) for name, site in sites.items() if site.kind == "fixed"}
    masks = {name: mask for name, mask in masks.items() if name in observed}
    pointwise: dict[str, Any] = {n: v for n, v in draws.log_likelihood.items() if n in observed}
    moments = {
        name: np.stack([moments_of(chain.arrays[name], chain.n_draws) for chain in sums])
        for name in (observed if thinning.needs_sums else ())
    }
    coords, dims = {**description.coords, **({"chain": list(chains)} if chains else {})}, {}
    for name, mask in masks.items():
        # A masked cell is no observation: as a zero it would distort WAIC and break LOO.
        mask = np.broadcast_to(mask, (pointwise | moments)[name].shape[2:])
        if not mask.all():
            observed[name] = observed[name][mask]
            for arrays in (arrays for arrays in (pointwise, moments) if name in arrays):
                arrays[name] = arrays[name][:, :, mask]
            dims[name], coords[f"{name}_cell"] = (f"{name}_cell",), np.flatnonzero(mask)
    of_data = replace(description, dims={**description.dims, **dims}, coords=coords)
    description = replace(description, coords=coords)

    whole = dict(draws.posterior)
    fields = {name: whole.pop(name) for name in thinning.fields if thinning.every > 1}
    groups = {
        "posterior": dataset(whole, SAMPLED, description),
        THINNED: dataset(fields, SAMPLED, description),
        "sample_stats": dataset(draws.sample_stats, SAMPLED, Description(description.body)),
        "log_likelihood": dataset(pointwise, SAMPLED, of_data, truncate=True),
        MOMENTS: dataset(moments, ("chain", MOMENT_DIM), of_data, truncate=True),
        "observed_data": dataset(observed, (), of_data),
        "constant_data": description.constant_data.copy(deep=True).merge(
            dataset(fixed, (), description)
        ),
    }
    if chains:
        groups["sample_stats"].coords["chain"] = list(chains)
    if thinning.needs_sums:
        _mark_thinned(groups, thinning.every, [chain.n_draws for chain in sums])
    if description.exchangeable and "label" in groups["posterior"]:
        groups["posterior"] = relabel(groups["posterior"])
    library = {"inference_library": "stcluster", "inference_library_version": version("stcluster")}
    groups["posterior"].attrs = {**description.attrs, **attrs, **library}
    return make_fit(
        {name: group for name, group in groups.items() if group.data_vars or name == "posterior"}
    )


def _first_draw(values: Any) -> np.ndarray:
    if isinstance(values, LazyArray):
        return values.read(*map(np.arange, (1, 1, *values.shape[2:])))[0, 0]
    return values[0, 0]


def _mark_thinned(groups: dict[str, xr.Dataset], every: int, n_draws: list[int]) -> None:
    for name in (THINNED, "log_likelihood"):
        if groups[name].data_vars:
            groups[name].coords["draw"] = every * groups[name]["draw"].to_numpy()
    # The posterior keeps all its coordinates, even those that only thinned variables have.
    numbers = groups["sample_stats"].coords
    groups["posterior"].coords.update({**groups[THINNED].coords, **numbers})
    groups[MOMENTS].coords.update({MOMENT_DIM: list(MOMENT_NAMES), "n_draws": ("chain", n_draws)})
    groups[MOMENTS].attrs["posterior_draws"] = numbers.sizes["draw"]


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
        data = array.for_xarray() if isinstance(array, LazyArray) else np.asarray(array)
        variables[name] = ((*leading, *named, *unnamed), data)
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
