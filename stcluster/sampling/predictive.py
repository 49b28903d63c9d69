"""Replicate a model's observations, from its prior or from a fit's posterior."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array
from numpyro import handlers
from numpyro.primitives import Messenger

from stcluster import fits
from stcluster.fits import Fit, by_chain_and_draw, group
from stcluster.samplers.description import Description
from stcluster.samplers.sampler import Draw
from stcluster.samplers.sites import Site, conditions, find_sites, is_likelihood
from stcluster.samplers.wrapping import describe
from stcluster.util.arrays import Arrays
from stcluster.util.compilation import compiled
from stcluster.util.messages import check_count
from stcluster.util.precision import in_double_precision

from .own_labels import with_own_labels
from .results import SAMPLED, build_fit, check_names
from .same_inputs import other_inputs
from .settings import checked_seed
from .store import rows_before

_BATCH_ENTRIES = 2**20
OTHER_MODEL = "Pass the model and the arguments that stc.sample was given"


@in_double_precision
def prior_predictive(
    model: Callable,
    *args: Any,
    draws: int = 500,
    seed: int | None = None,
    model_kwargs: Mapping[str, Any] | None = None,
    coords: Mapping[str, Any] | None = None,
    dims: Mapping[str, Sequence[str]] | None = None,
) -> Fit:
    """Draw parameters from the prior, and observations given them.

    The arguments are those of `stc.sample`, data included. ``numpyro.factor`` sites are skipped.

    Returns:
        A fit with one chain in ``prior`` and ``prior_predictive``, and ``observed_data``.
    """
    check_count("draws", draws, 1)
    seed = checked_seed(seed)
    description = describe(model, args, model_kwargs or {}).named(coords, dims)
    with description.compilations():
        description, sites = _inspect(description)
        names = tuple(name for name in sites if sites[name].kind != "fixed")
        values = _simulate(description.body, sites, {}, (1, draws), names, seed)
        prior = {name: values.pop(name) for name in names if sites[name].kind != "observed"}
        if description.slots is not None:
            prior = jax.device_get(jax.vmap(jax.vmap(description.slots.by_region))(prior))
        groups = _lay_out(description, sites, prior, {"seed": seed})
    observed = groups["observed_data"]
    groups["prior_predictive"] = _like(observed, _unmasked(values, observed, sites))
    if (drawn := groups.pop("posterior")).data_vars:
        groups["prior"] = drawn
    return fits.make_fit(groups)


@in_double_precision
def posterior_predictive(
    fit: Fit,
    model: Callable,
    *args: Any,
    seed: int | None = None,
    model_kwargs: Mapping[str, Any] | None = None,
) -> Fit:
    """Replicate the observations once for each of a fit's draws.

    Pass the model and the arguments that `stc.sample` was given. Cell effects are drawn afresh.
    Of a fit too large for its ``memory_gb``, only every k-th draw is used.

    Returns:
        A new fit, whose ``posterior_predictive`` has the dims and coords of ``observed_data``.
    """
    seed = checked_seed(seed)
    posterior, observed = fits.posterior_with_fields(fit), group(fit, "observed_data")
    kept = fits.optional_group(fit, "log_likelihood")
    if fits.MOMENTS in fits.group_names(fit) and "draw" in posterior.dims and "draw" in kept.dims:
        # Replicates are as large as the log likelihood, so they are thinned with it.
        posterior = posterior.isel(draw=np.isin(posterior["draw"], kept["draw"]))
        posterior = _within_memory(posterior)
    description = describe(model, args, model_kwargs or {})
    with description.compilations():
        description, sites = _inspect(description)
        latent = {
            name: _site_draws(posterior, site, description)
            for name, site in sites.items()
            if site.is_latent or name in description.changes.fixed
        }
        modelled = _lay_out(description, sites, latent, {})["observed_data"]
        # Version 0.1 listed fixed parameters among the observations.
        fixed = [name for name, site in sites.items() if site.kind == "fixed"]
        observed = observed.drop_vars(fixed, errors="ignore")
        entries = {str(name): _entries(observed[name], modelled) for name in observed.data_vars}
        if others := other_inputs(fit, description):
            raise ValueError(
                f"The model differs from the fit's in its {' and '.join(others)}. {OTHER_MODEL}."
            )
        shape = (posterior.sizes.get("chain", 1), posterior.sizes.get("draw", 1))
        values = _simulate(description.body, sites, latent, shape, tuple(entries), seed)
    values = _unmasked(values, modelled, sites)
    values = {name: values[name].reshape(*shape, -1)[:, :, entries[name]] for name in entries}
    numbers = {dim: np.atleast_1d(posterior[dim]) for dim in SAMPLED if dim in posterior.coords}
    groups = {name: group(fit, name).copy() for name in fits.group_names(fit)}
    groups["posterior_predictive"] = _like(observed, values).assign_coords(numbers)
    groups["posterior_predictive"].attrs = {"seed": seed}
    return fits.make_fit(groups, fit.attrs)


def _within_memory(posterior: xr.Dataset) -> xr.Dataset:
    """A fit that is stored by cluster may have more draws than there is room to replicate."""
    room = posterior.attrs.get(fits.MOST_REPLICATES, math.inf) / posterior.sizes.get("chain", 1)
    step = 1
    while rows_before(posterior.sizes["draw"], step) > max(room, 1):
        step *= 2
    return posterior.isel(draw=slice(None, None, step))


def _inspect(description: Description) -> tuple[Description, dict[str, Site]]:
    sites, partitions = find_sites(description.body)
    if not any(site.kind == "observed" for site in sites.values()):
        raise ValueError(
            "The model has no observed site to replicate. Pass its data, so that a "
            "numpyro.sample statement gets obs=. A numpyro.factor cannot be drawn from."
        )
    return check_names(with_own_labels(description, sites, partitions), sites), sites


def _site_draws(posterior: xr.Dataset, site: Site, description: Description) -> np.ndarray:
    if site.name not in posterior:
        raise ValueError(
            f"The fit has no draws of the model's latent site {site.name!r}. {OTHER_MODEL}, "
            "and keep all the posterior's variables."
        )
    variable = in_model_order(posterior[site.name], description)
    if variable.shape[2:] != site.shape or 0 in variable.shape[:2]:
        raise ValueError(
            f"The model needs draws of {site.name!r} with shape {site.shape}, but the fit's match "
            f"it only as {dict(variable.sizes)}. {OTHER_MODEL}, and select only chains and draws."
        )
    return variable.to_numpy()


def in_model_order(variable: xr.DataArray, description: Description) -> xr.DataArray:
    """The model reads its sites by position, so any reordering is undone."""
    variable = by_chain_and_draw(variable)
    for dim in set(map(str, variable.dims)) & set(description.coords):
        order = variable.get_index(dim).get_indexer(np.asarray(description.coords[dim]))
        if not np.array_equal(order, np.arange(variable.sizes[dim])):
            variable = variable.isel({dim: order[order >= 0]})
    return variable


def _lay_out(
    description: Description, sites: Mapping[str, Site], values: Arrays, attrs: Mapping[str, Any]
) -> dict[str, xr.Dataset]:
    """The groups that ``stc.sample`` would make of these draws, less the log likelihood."""
    blank: dict[str, Any] = {
        name: np.zeros((1, 1, *site.shape[: len(site.dims)]))
        for name, site in sites.items()
        if site.kind == "observed"
    }
    unmatched = replace(description, exchangeable=False)
    fit = build_fit(Draw(dict[str, Any](values), {}, blank), unmatched, attrs, sites=sites)
    return {name: group(fit, name) for name in fits.group_names(fit) if name != "log_likelihood"}


def _entries(wanted: xr.DataArray, modelled: xr.Dataset) -> np.ndarray:
    """Where each of a fit's observations is among the model's, as flat positions."""
    if wanted.name in modelled:
        own = modelled[wanted.name]
        everything = own.copy(data=np.arange(own.size).reshape(own.shape))
        candidates = [everything]
        selected = {dim: wanted[dim].to_numpy() for dim in own.dims if dim in wanted.coords}
        if all(np.isin(labels, own[dim]).all() for dim, labels in selected.items()):
            candidates.append(everything.sel(selected))
        for entries in map(np.asarray, candidates):
            found = own.to_numpy().ravel()[entries]
            if found.shape == wanted.shape and np.array_equal(found, wanted, equal_nan=True):
                return entries
    raise ValueError(
        f"The fit's observations of {wanted.name!r} are not the model's. {OTHER_MODEL}, "
        "data included."
    )


def _unmasked(values: Arrays, observed: xr.Dataset, sites: Mapping[str, Site]) -> Arrays:
    """Drop the cells that ``observed`` leaves out."""
    kept = dict(values)
    for name, array in values.items():
        if observed[name].shape != sites[name].shape:
            event_shape = sites[name].shape[len(sites[name].dims) :]
            flat = array.reshape(*array.shape[:2], -1, *event_shape)
            kept[name] = flat[:, :, observed[f"{name}_cell"].to_numpy()]
    return kept


def _like(observed: xr.Dataset, values: Arrays) -> xr.Dataset:
    # In the data's type: ArviZ smooths integer replicates across neighbouring cells.
    typed = {n: a.astype(np.result_type(a, observed[n].dtype)) for n, a in values.items()}
    variables = {name: ((*SAMPLED, *observed[name].dims), typed[name]) for name in typed}
    replicated = xr.Dataset(variables, observed.coords)
    return replicated.assign_coords({dim: np.arange(replicated.sizes[dim]) for dim in SAMPLED})


class _replicate(Messenger):
    """Draw the observed sites. Unlike ``uncondition``, it keeps the data's shape with no plate."""

    def __init__(self, model: Callable, fixed: tuple[str, ...]) -> None:
        self.fixed = fixed
        super().__init__(model)

    def process_message(self, message: dict[str, Any]) -> None:
        if message["type"] == "control_flow":
            self._enter(message)
        elif is_likelihood(message) and message["name"] not in self.fixed:
            fn, shape = message["fn"], jnp.shape(message["value"])
            batch = jnp.broadcast_shapes(fn.batch_shape, shape[: len(shape) - fn.event_dim])
            message.update(fn=fn.expand(batch), value=None, is_observed=False)
            message["kwargs"] = {**message["kwargs"], "sample_shape": ()}

    def _enter(self, message: dict[str, Any]) -> None:
        """Handlers see a scan's sites only afterwards, when the data have set each next step."""
        message["args"] = tuple(
            _replicate(each, self.fixed) if callable(each) else each for each in message["args"]
        )

        def only_fixed(given: Any, site: dict[str, Any]) -> Any:
            if site["name"] in self.fixed and conditions(given, site):
                return given(site) if callable(given) else given[site["name"]]
            return None

        message["kwargs"]["substitute_stack"] = [
            (kind, partial(only_fixed, given) if kind == "condition" else given)
            for kind, given in message["kwargs"]["substitute_stack"]
        ]


@partial(compiled, static_argnums=(3, 4))
def _run_batch(
    body: Callable, keys: Array, given: Arrays, names: tuple[str, ...], fixed: tuple[str, ...]
) -> dict:
    def run(key: Array, values: dict) -> dict[str, Array]:
        model = handlers.seed(_replicate(handlers.substitute(body, values), fixed), key)
        trace = handlers.trace(model).get_trace()
        return {name: trace[name]["value"] for name in names}

    return jax.vmap(run)(keys, given)


def _simulate(
    body: Callable,
    sites: Mapping[str, Site],
    given: Arrays,
    shape: tuple[int, int],
    names: tuple[str, ...],
    seed: int,
) -> Arrays:
    """Run the model once for each (chain, draw), and keep the named sites."""
    total = math.prod(shape)
    entries = sum(math.prod(site.shape) for site in sites.values())
    # Equal batches compile once. The last one wraps around, and its surplus is dropped.
    count = math.ceil(total / max(1, _BATCH_ENTRIES // entries))
    batches = np.resize(np.arange(total), (count, math.ceil(total / count)))
    keys = jax.random.split(jax.random.key(seed), total)
    fixed = tuple(name for name, site in sites.items() if site.kind == "fixed")
    results = []
    for batch in batches:
        values = {name: array[np.unravel_index(batch, shape)] for name, array in given.items()}
        try:
            results.append(jax.device_get(_run_batch(body, keys[batch], values, names, fixed)))
        except NotImplementedError as error:
            raise ValueError(
                "One of the model's distributions cannot be drawn from. Replace any improper "
                "prior with a proper one, and give a custom distribution a sample method."
            ) from error
    joined = {name: np.concatenate([part[name] for part in results])[:total] for name in names}
    return {name: array.reshape(*shape, *array.shape[1:]) for name, array in joined.items()}
