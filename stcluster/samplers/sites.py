"""The sites of a NumPyro model, found by tracing it without running it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import handlers
from numpyro.distributions import biject_to, constraints
from numpyro.primitives import _PYRO_STACK, Messenger

from stcluster.distributions import SpanningTreePartition
from stcluster.kernels.trees import first_members

from .dependence import feeding_sites
from .handlers import holds_missing_entries, is_set_parameter, layers


@dataclass(frozen=True)
class Site:
    """``kind`` is observed, deterministic, continuous, partition, categorical or unbounded.

    Two more are told by what depends on them. A ``fixed`` site is a parameter that
    ``handlers.condition`` sets. An ``imputed`` site holds missing values that nothing depends on.
    """

    name: str
    kind: str
    shape: tuple[int, ...]
    dims: tuple[str | None, ...] = ()  # the plate of each leading axis
    free_shape: tuple[int, ...] = ()  # a continuous site's shape with its constraint removed
    values: range = range(0)  # a categorical site's support

    @property
    def is_latent(self) -> bool:
        return self.kind not in ("observed", "deterministic", "fixed")


class SlotSites(NamedTuple):
    """Sites with a value for each slot of a partition. A fit gives them by region instead."""

    partition: str
    names: tuple[str, ...]

    def by_region(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """One draw, in which each cluster has the slot of its first region."""
        labels = jnp.asarray(values[self.partition])
        moved = {name: jnp.asarray(values[name])[labels] for name in self.names}
        return {**values, **moved, self.partition: first_members(labels)}


def is_likelihood(message: dict[str, Any]) -> bool:
    """An observed site, but not a ``numpyro.factor``, which has no data."""
    if message["type"] != "sample" or not message["is_observed"] or is_set_parameter(message):
        return False
    return not isinstance(layers(message["fn"])[-1], dist.Unit)


def observation_mask(message: dict[str, Any]) -> Any:
    """Which entries of a site's log probability count, or None if the site has no mask."""
    mask, reduced = None, 0
    for layer in layers(message["fn"]):
        reduced += getattr(layer, "reinterpreted_batch_ndims", 0)
        if isinstance(layer, dist.MaskedDistribution):
            own = jnp.broadcast_to(layer._mask, layer.batch_shape)
            own = own.any(axis=tuple(range(-reduced, 0)))
            mask = own if mask is None else mask & own
    return mask


def feasible(message: dict[str, Any]) -> Any:
    """For ``handlers.substitute``: a value at each continuous site, even one that cannot sample."""
    if message["type"] != "sample" or message["is_observed"] or message["fn"].is_discrete:
        return None
    bijection = biject_to(message["fn"].support)
    shape = message["fn"].shape(message["kwargs"].get("sample_shape", ()))
    return bijection(jnp.zeros(bijection.inverse_shape(shape)))


def find_sites(model: Callable) -> tuple[dict[str, Site], dict[str, SpanningTreePartition]]:
    """Every site, and the prior of each partition site."""
    sites, partitions, forms, missing = {}, {}, {}, set()
    conditioned = _note_conditioned(model)

    def inspect() -> None:
        run = handlers.substitute(handlers.seed(conditioned, 0), substitute_fn=feasible)
        for name, message in handlers.trace(run).get_trace().items():
            if message["type"] == "plate" and message["args"][1] not in (None, message["args"][0]):
                raise ValueError(
                    f"The plate {name!r} subsamples its data, and MCMC needs all of it. "
                    "Remove subsample_size."
                )
            if message["type"] == "sample":
                value = message["value"]
                forms[name] = jax.ShapeDtypeStruct(jnp.shape(value), jnp.result_type(value))
                missing.update([name] * holds_missing_entries(message))
            if (site := _site(name, message)) is not None:
                sites[name] = site
                if site.kind == "partition":
                    partitions[name] = message["fn"]

    jax.eval_shape(inspect)
    given = conditioned.names & sites.keys()
    if given or missing:
        feeding = feeding_sites(model, forms, given | missing)
        sites |= {name: replace(sites[name], kind="fixed") for name in given & feeding}
        sites |= {name: replace(sites[name], kind="imputed") for name in missing - feeding}
    return sites, partitions


class _note_conditioned(Messenger):
    """Only the stack of handlers tells ``handlers.condition`` from ``obs=``."""

    def __init__(self, model: Callable) -> None:
        self.names: set[str] = set()
        super().__init__(model)

    def process_message(self, message: dict[str, Any]) -> None:
        if not is_likelihood(message):
            return
        for handler in _PYRO_STACK:
            if isinstance(handler, handlers.condition) and conditions(
                handler.condition_fn if handler.data is None else handler.data, message
            ):
                self.names.add(message["name"])


def conditions(given: Any, message: dict[str, Any]) -> bool:
    """Whether the mapping or function of a ``handlers.condition`` sets this site."""
    return (given(message) if callable(given) else given.get(message["name"])) is not None


def _site(name: str, message: dict[str, Any]) -> Site | None:
    if message["type"] not in ("sample", "deterministic"):
        return None
    shape = jnp.shape(message["value"])
    if message["type"] == "deterministic":
        return Site(name, "deterministic", shape)
    fn = message["fn"]
    plates = {frame.dim: (frame.name, frame.size) for frame in message["cond_indep_stack"]}
    batch = shape[: len(shape) - fn.event_dim]
    found = (plates.get(axis - len(batch), (None, size)) for axis, size in enumerate(batch))
    dims = tuple(
        dim if size == own else None for (dim, size), own in zip(found, batch, strict=True)
    )
    if is_set_parameter(message):
        return Site(name, "deterministic", shape, dims)
    if message["is_observed"]:
        return Site(name, "observed", shape, dims) if is_likelihood(message) else None
    if not fn.is_discrete:
        if observation_mask(message) is not None:
            raise ValueError(
                f"The latent site {name!r} is masked, so some of its entries have no prior. Put "
                "only the observed site under the mask."
            )
        return Site(name, "continuous", shape, dims, biject_to(fn.support).inverse_shape(shape))
    if isinstance(fn, SpanningTreePartition) and len(shape) == 1 and message["scale"] is None:
        return Site(name, "partition", shape)
    values = _finite_support(fn)
    return Site(name, "categorical" if values else "unbounded", shape, dims, values=values)


def _finite_support(fn: dist.Distribution) -> range:
    if any(isinstance(layer, SpanningTreePartition) for layer in layers(fn)):
        return range(0)
    support = fn.support
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    if support is constraints.boolean:
        return range(2)
    bounds = [getattr(support, name, None) for name in ("lower_bound", "upper_bound")]
    if support.event_dim or any(b is None or isinstance(b, jax.core.Tracer) for b in bounds):
        return range(0)
    return range(int(np.min(np.asarray(bounds[0]))), int(np.max(np.asarray(bounds[1]))) + 1)
