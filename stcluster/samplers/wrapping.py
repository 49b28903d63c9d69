"""Describe any model. A zoo model inside NumPyro's handlers keeps all that is still true of it."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax.tree_util import Partial
from numpyro import handlers
from numpyro.primitives import Messenger

from stcluster.distributions import SpanningTreePartition
from stcluster.util.arrays import Arrays
from stcluster.util.compilation import compiled, forgetting_compilations
from stcluster.util.precision import fresh

from .description import Description, description_of, descriptions_run
from .fingerprint import changed_keys, fingerprint
from .handlers import masked_entries_follow_prior
from .sampler import Changes, Model
from .sites import Site, SlotSites, feasible, find_sites


def _fresh_arguments(args: tuple, kwargs: Mapping[str, Any]) -> tuple[list, dict]:
    """Only plain arrays are touched: rebuilding a user's containers could reorder them."""

    def each(value: Any) -> Any:
        return fresh(value) if isinstance(value, np.ndarray) else value

    return [each(value) for value in args], {name: each(value) for name, value in kwargs.items()}


def describe(model: Callable, args: tuple, kwargs: Mapping[str, Any]) -> Description:
    """A zoo model's own description, what holds of it under handlers, or a bare one."""
    if not callable(model):
        raise TypeError(
            f"Expected a NumPyro model function, but got {type(model).__name__}. Pass the "
            "function itself, or what a function of stc.models returned."
        )
    description = description_of(model)
    if description is None:
        own_args, own_kwargs = _fresh_arguments(args, kwargs)
        body = Partial(lambda: masked_entries_follow_prior(model)(*own_args, **own_kwargs))
        with descriptions_run() as inner:
            sites = find_sites(body)[0]
        if len({id(each) for each in inner}) != 1:
            return Description(body, changes=Changes({}, priors=bool(inner)))
        with forgetting_compilations():
            return _wrapped(inner[0], body, sites)
    if args or kwargs:
        raise TypeError(
            "A model from stc.models holds its data and takes no arguments. Give the other "
            "settings by name, as in stc.sample(model, chains=4)."
        )
    return description


def _wrapped(own: Description, body: Model, sites: Mapping[str, Site]) -> Description:
    """``sites`` are those of ``body``, which calls the model that ``own`` describes."""
    own_sites = find_sites(own.body)[0]
    # handlers.scope puts a prefix before each name.
    names = {name.rpartition("/")[2]: name for name in sites} | {name: name for name in sites}
    names = {old: names[old] for old in own_sites if old in names}
    given = jax.device_get(_given_values(body))
    fixed = {
        new: np.broadcast_to(given[new], own_sites[old].shape)
        for old, new in names.items()
        if own_sites[old].is_latent and new in given
    }
    body = _set_parameters(body, fixed)
    dims = {names[old]: dims for old, dims in own.dims.items() if old in names}
    slots = None
    if own.slots is not None and own.slots.partition in names:
        # handlers.reparam adds sites to the clusters' plate.
        added = {name: ("region",) for name, site in sites.items() if site.dims[:1] == ("cluster",)}
        owned = {names[old] for old in own.slots.names if old in names} | added.keys()
        dims, slots = added | dims, SlotSites(names[own.slots.partition], tuple(sorted(owned)))
    is_told_apart = "label" in fixed or any(
        dims.get(name, ())[:1] == ("cluster",) and (value != value[0]).any()
        for name, value in fixed.items()
    )
    return replace(
        own,
        body=body,
        dims=dims,
        constant_data=_with_response(own, given.get(names.get(own.attrs.get("response", "")))),
        exchangeable=own.exchangeable and not is_told_apart,
        slots=slots,
        changes=_changes(_set_parameters(own.body, fixed), body, fixed),
        rebased=None,
    )


@compiled
def _given_values(body: Model) -> dict[str, Any]:
    model = handlers.substitute(handlers.seed(body, 0), substitute_fn=feasible)
    trace = handlers.trace(model).get_trace()
    return {name: message["value"] for name, message in trace.items() if message.get("is_observed")}


def _set_parameters(body: Model, fixed: Arrays) -> Model:
    return Partial(lambda: _setting(fresh(body), fixed)())


class _setting(Messenger):
    """Fix parameters at values of their full shape, and have the fit record them."""

    def __init__(self, model: Model, fixed: Arrays) -> None:
        self.fixed = fixed
        super().__init__(model)

    def process_message(self, message: dict[str, Any]) -> None:
        if message["type"] == "sample" and message["name"] in self.fixed:
            value = jnp.asarray(fresh(self.fixed[message["name"]]))
            message.update(
                value=value if message["fn"].is_discrete else 1.0 * value, is_observed=True
            )
            message["infer"] = {**message["infer"], "is_set_parameter": True}
            if isinstance(message["fn"], SpanningTreePartition):  # a constant, and a costly one
                message["fn"] = message["fn"].mask(False)


def _with_response(own: Description, observed: np.ndarray | None) -> xr.Dataset:
    """The constant data, with the observations that the handlers give the model."""
    constants = own.constant_data.copy(deep=True)
    if observed is not None and "cell_region" in own.coords:
        cells = {dim: xr.Variable(*own.coords[f"cell_{dim}"]) for dim in ("region", "time")}
        constants["response"].loc[cells] = observed
    return constants


def _changes(own: Model, body: Model, fixed: Arrays) -> Changes:
    """By what the two compute, since a handler may change nothing or anything."""
    before, after = find_sites(own), find_sites(body)
    latent = [{n: s for n, s in sites.items() if s.is_latent} for sites, _ in (before, after)]
    if latent[0] != latent[1]:
        return Changes(fixed, priors=True)
    keys = changed_keys(fingerprint(own, *before), fingerprint(body, *after))
    recorded = {name for name, site in after[0].items() if site.kind == "deterministic"}
    changed = {key.split("/", 1)[1] for key in keys} - (recorded - fixed.keys())
    return Changes(fixed, bool(changed & latent[0].keys()), bool(changed - latent[0].keys()))
