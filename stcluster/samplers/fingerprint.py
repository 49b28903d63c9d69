"""Tell whether two models are the same by what they compute, not by how they are written.

A fingerprint holds the observations, and every entry of every site's log probability at a few
fixed points. That covers data which a model closes over, and it does not depend on the process,
on how JAX traces the model or, within a tolerance, on the machine's rounding.
"""

import zlib
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

import jax
import numpy as np
from numpyro import handlers
from numpyro.distributions import biject_to
from numpyro.infer.util import compute_log_probs

from stcluster.distributions import SpanningTreePartition
from stcluster.util.arrays import Arrays
from stcluster.util.compilation import compiled
from stcluster.util.messages import show_values

from .density import without_priors
from .sites import Site, is_likelihood

# With covariates in large units, only points near zero give finite values.
RADII = (1.0, 0.03, 1e-4)
TOLERANCE = 1e-8


def fingerprint(
    body: Callable, sites: Mapping[str, Site], partitions: Mapping[str, SpanningTreePartition]
) -> Arrays:
    """Keys are ``kind/site``."""
    latent = [site for site in sites.values() if site.is_latent]
    probes = []
    for number, radius in enumerate(RADII):
        values = {site.name: _value(site, number, radius, partitions) for site in latent}
        free = {site.name: values.pop(site.name) for site in latent if site.kind == "continuous"}
        observed, computed = jax.device_get(_probe(body, free, values, tuple(partitions)))
        probes.append(computed)
    marks = {f"data/{name}": value for name, value in observed.items()}
    marks |= {f"values/{name}": np.stack([probe[name] for probe in probes]) for name in probes[0]}
    for name, prior in partitions.items():
        # Its log probability would cost the cube of the number of regions.
        edges = np.unique(np.column_stack([prior.graph.source, prior.graph.target]), axis=0)
        parts = [edges.ravel(), prior.log_count_probs, [zlib.crc32(prior.tree.encode())]]
        marks[f"partition/{name}"] = np.concatenate(parts)
    return {key: np.asarray(value, float) for key, value in marks.items()}


def changed_keys(saved: Arrays, current: Arrays) -> list[str]:
    def differs(key: str) -> bool:
        tolerance = 0.0 if key.startswith("data/") and _whole(saved[key]) else TOLERANCE
        floor = 0.0 if key.startswith("data/") else TOLERANCE
        return saved[key].shape != current[key].shape or not np.allclose(
            saved[key], current[key], tolerance, floor, equal_nan=True
        )

    return [*(saved.keys() ^ current.keys()), *filter(differs, saved.keys() & current.keys())]


def difference(saved: Arrays, current: Arrays) -> str | None:
    """What the saved fingerprint is of, if not of the current model."""

    def names(keys: Iterable[str]) -> str:
        return show_values(sorted({key.split("/", 1)[1] for key in keys}))

    if saved.keys() != current.keys():
        return f"another model: only one of the two has {names(saved.keys() ^ current.keys())}"
    changed = changed_keys(saved, current)
    if observations := [key for key in changed if key.startswith("data/")]:
        return f"other data: the observations of {names(observations)} differ"
    if changed:
        return f"another model or other data: priors or inputs differ at {names(changed)}"
    return None


def has_same_form(saved: Arrays, current: Arrays) -> bool:
    """Whether two models have the same observations, and sites of the same shapes."""
    if {key: saved[key].shape for key in saved} != {key: current[key].shape for key in current}:
        return False
    return not any(key.startswith("data/") for key in changed_keys(saved, current))


def _whole(values: np.ndarray) -> bool:
    return bool((values == values.round()).all())


def _value(
    site: Site, number: int, radius: float, partitions: Mapping[str, SpanningTreePartition]
) -> np.ndarray:
    # NumPy promises that this generator's stream will never change.
    rng = np.random.RandomState([zlib.crc32(site.name.encode()), number])
    if site.kind == "continuous":
        return rng.uniform(-radius, radius, site.free_shape)
    if site.kind == "imputed":
        return np.ones(site.shape)
    values = range(partitions[site.name].slots) if site.kind == "partition" else site.values
    values = values or range(1, 10)
    return rng.randint(values.start, values.stop, site.shape, np.int64)


@partial(compiled, static_argnums=3)
def _probe(
    body: Callable, free: dict, discrete: dict, partitions: tuple[str, ...]
) -> tuple[dict, dict]:
    def constrained(message: dict[str, Any]) -> Any:
        name = message["name"]
        if message["type"] != "sample":
            return None
        return biject_to(message["fn"].support)(free[name]) if name in free else discrete.get(name)

    model = handlers.substitute(without_priors(body, set(partitions)), substitute_fn=constrained)
    computed, trace = compute_log_probs(model, (), {}, {}, sum_log_prob=False)
    computed |= {name: m["value"] for name, m in trace.items() if m["type"] == "deterministic"}
    return {name: m["value"] for name, m in trace.items() if is_likelihood(m)}, computed
