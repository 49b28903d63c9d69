"""Draws that are stored by cluster, as the arrays by region and by cell that a fit shows."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import cloudpickle
import jax
import numpy as np
from jax import Array
from numpyro import handlers

from stcluster.samplers.chains import shared_copy
from stcluster.samplers.sampler import Model, read_trace
from stcluster.samplers.sites import Site
from stcluster.util.arrays import Arrays
from stcluster.util.compilation import compiled, separate_compilations
from stcluster.util.lazy import LazyArray

from .by_cluster import ClusterStore, Rows
from .store import flatten, rows_before

# From a chain's position, a draw and positions along the first axis of its value, to those rows.
DrawReader = Callable[[int, int, np.ndarray], np.ndarray]


def expanded(
    store: ClusterStore, chains: list[int], stored: Arrays, body: Model, sites: Mapping[str, Site]
) -> dict[str, Any]:
    """What the store ``stored`` of these chains, and lazy arrays of all that it did not."""
    thinning = store.thinning
    labels = stored[f"posterior/{thinning.slots.partition}"]
    owned = {
        name: _Owned(labels, [rows[chain] for chain in chains], sites[name].shape[0])
        for name, rows in store.rows.items()
    }
    latent = [name for name, site in sites.items() if site.is_latent and name not in owned]
    model = _Rerun(_Body(body), {name: stored[f"posterior/{name}"] for name in latent}, owned)

    readers: dict[str, DrawReader] = {f"posterior/{name}": owned[name].by_region for name in owned}
    derived = [f"posterior/{name}" for name in thinning.fields if name not in owned]
    if thinning.keeps_log_likelihood:
        derived += [f"log_likelihood/{n}" for n, site in sites.items() if site.kind == "observed"]
    readers |= {key: partial(model.read, key) for key in derived}

    arrays: dict[str, Any] = dict(stored)
    for key, read in readers.items():
        site, stride = sites[key.split("/", 1)[1]], thinning.stride(key)
        own = site.shape[: len(site.dims)] if site.kind == "observed" else site.shape
        shape = (len(chains), rows_before(labels.shape[1], stride), *own)
        dtype = read(0, 0, np.arange(1)).dtype if site.kind != "observed" else np.dtype(float)
        arrays[key] = LazyArray(shape, dtype, partial(_read_draws, read, stride, dtype))
    return dict(sorted(arrays.items()))  # the order in which a sampler gives them


def _read_draws(read: DrawReader, stride: int, dtype: np.dtype, *at: np.ndarray) -> np.ndarray:
    chains, draws, rows, *rest = at
    values = np.empty([len(positions) for positions in at], dtype)
    for i, j in np.ndindex(values.shape[:2]):
        part = read(chains[i], stride * draws[j], rows)
        for axis, positions in enumerate(rest, 1):
            if not np.array_equal(positions, np.arange(part.shape[axis])):
                part = part.take(positions, axis)
        values[i, j] = part
    return values


@dataclass(frozen=True)
class _Owned:
    """The draws of a site that the clusters own."""

    labels: np.ndarray
    rows: Sequence[Rows]
    slots: int

    def by_slot(self, chain: int, draw: int, slots: np.ndarray) -> np.ndarray:
        """An empty slot gets the value of another, which the model never reads."""
        is_used = np.bincount(self.labels[chain, draw], minlength=self.slots) > 0
        return self.rows[chain][draw].take(is_used.cumsum()[slots] - 1, axis=0)

    def by_region(self, chain: int, draw: int, regions: np.ndarray) -> np.ndarray:
        return self.by_slot(chain, draw, self.labels[chain, draw, regions])


class _Body:
    """A copy of the model, whose compiled programs last as long as the fit."""

    def __init__(self, body: Model) -> None:
        self._body, self._context = jax.tree.map(np.array, body), separate_compilations()

    def __reduce__(self) -> tuple:
        # Plain pickle would refuse a prior that the user defined in a function.
        return _unpickled_body, (cloudpickle.dumps(self._body),)

    @cached_property
    def _on_device(self) -> Model:
        return shared_copy(self._body)

    def __call__(self, values: Arrays, key: str) -> np.ndarray:
        with jax.enable_x64(True):
            return np.asarray(self._context.copy().run(_recorded, self._on_device, values, key))


def _unpickled_body(content: bytes) -> _Body:
    with jax.enable_x64(True):
        return _Body(cloudpickle.loads(content))


@partial(compiled, static_argnums=2)
def _recorded(body: Model, values: Arrays, key: str) -> Array | np.ndarray:
    trace = handlers.trace(handlers.substitute(body, values)).get_trace()
    return flatten(read_trace(trace, {}))[key]


@dataclass(frozen=True)
class _Rerun:
    """Always a whole draw, so that an entry's rounding does not depend on what is read with it."""

    body: _Body
    others: Arrays
    owned: Mapping[str, _Owned]

    def read(self, key: str, chain: int, draw: int, rows: np.ndarray) -> np.ndarray:
        values = {name: array[chain, draw] for name, array in self.others.items()}
        for name, site in self.owned.items():
            values[name] = site.by_slot(chain, draw, np.arange(site.slots))
        return self.body(values, key).take(rows, axis=0)
