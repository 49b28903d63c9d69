"""The general sampler under parallel tempering, for a user's partition or mixture."""

import math
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stcluster.distributions import SpanningTreePartition
from stcluster.kernels.hybrid import HybridState
from stcluster.util.arrays import Arrays

from . import tempering
from .density import is_tempered
from .keys import numpy_generator
from .partition.starts import scattered_labels
from .sampler import Draw
from .site_sampler import ChainState, SiteSampler
from .sites import Site
from .tempered import Rung, TemperedSampler, TemperedState, pairs_apart


def has_clusters(site: Site) -> bool:
    return site.kind == "partition" or (site.kind == "categorical" and math.prod(site.shape) > 1)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TemperedSites(TemperedSampler):
    sampler: SiteSampler

    @property
    def _priors(self) -> dict[str, SpanningTreePartition]:
        kernels = self.sampler.site_kernels
        return {each.site.name: each.data for each in kernels if each.site.kind == "partition"}

    def _probes(self, key: Array, chain: int) -> list[Rung]:
        rng, keys = numpy_generator(key), jax.random.split(key, tempering.PROBES)
        labels = {n: scattered_labels(p, chain, len(keys), rng) for n, p in self._priors.items()}
        slots = {n: [np.unique(row, return_inverse=True)[1] for row in labels[n]] for n in labels}
        return [
            self.sampler.start(own, given={name: rows[probe] for name, rows in slots.items()})
            for probe, own in enumerate(keys)
        ]

    def taken_over(self, saved: Arrays, first: TemperedState) -> TemperedState:
        def moved(path: tuple, rows: np.ndarray) -> np.ndarray:
            return np.concatenate([saved[f".kernel{jax.tree_util.keystr(path)}"][None], rows[1:]])

        position = jax.tree.map_with_path(moved, first.replicas.kernel.position)
        return TemperedState(first.replicas.holding(position=position))

    def _apart(self, replica: HybridState) -> Array:
        found = []
        for kernel in self.sampler.site_kernels:
            labels = jnp.ravel(replica.position[1][kernel.site.name])
            if kernel.site.kind == "partition":
                found.append(labels[kernel.data.graph.source] != labels[kernel.data.graph.target])
            elif has_clusters(kernel.site):
                found.append(pairs_apart(labels))
        return jnp.concatenate(found)

    def _energy(self, replica: HybridState) -> Array:
        density = self.sampler.density
        log_probs, trace = density.log_probs(density.values(*replica.position))
        return sum((log_probs[n].sum() for n in log_probs if is_tempered(trace[n])), jnp.zeros(()))

    def _move(
        self, key: Array, rung: Rung, beta: Array, rungs: Array, iteration: Array, warmup: Array
    ) -> tuple[Rung, dict]:
        sampler = replace(self.sampler, density=replace(self.sampler.density, beta=beta))
        state, stats = sampler.step(key, ChainState(*rung), iteration, warmup)
        return state[:], stats

    def _record(self, rung: Rung, stats: dict) -> Draw:
        return self.sampler.record(ChainState(*rung), stats)
