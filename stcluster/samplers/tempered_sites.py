"""The general sampler under parallel tempering, for a user's partition or mixture."""

import math
from dataclasses import dataclass, replace
from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stcluster.distributions import SpanningTreePartition
from stcluster.kernels.choices import select
from stcluster.kernels.hybrid import HybridState
from stcluster.kernels.tempering import Ladder
from stcluster.util.arrays import Arrays

from . import tempering
from .chains import TracedSampler
from .density import is_tempered
from .keys import numpy_generator
from .partition.starts import scattered_labels
from .sampler import Draw
from .site_sampler import ChainState, SiteSampler
from .sites import Site

MOST_RUNGS = 16
MOST_PAIRS = 2000  # of a mixture's units, watched for whether they share a cluster


def has_clusters(site: Site) -> bool:
    return site.kind == "partition" or (site.kind == "categorical" and math.prod(site.shape) > 1)


class TemperedState(NamedTuple):
    replicas: tempering.Tempered  # they share nothing, but each rung keeps its own adaptation


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TemperedSites(TracedSampler):
    """An iteration is one of the general sampler on each rung, and one round of swaps."""

    sampler: SiteSampler

    @property
    def summary(self) -> str:
        return f"{self.sampler.summary}; tempering if warm-up finds a need"

    @property
    def _priors(self) -> dict[str, SpanningTreePartition]:
        kernels = self.sampler.site_kernels
        return {each.site.name: each.data for each in kernels if each.site.kind == "partition"}

    def start(self, key: Array, chain: int = 0) -> TemperedState:
        rng, keys = numpy_generator(key), jax.random.split(key, tempering.PROBES)
        labels = {n: scattered_labels(p, chain, len(keys), rng) for n, p in self._priors.items()}
        slots = {n: [np.unique(row, return_inverse=True)[1] for row in labels[n]] for n in labels}
        states = [
            self.sampler.start(own, given={name: rows[probe] for name, rows in slots.items()})
            for probe, own in enumerate(keys)
        ]
        probes = jax.tree.map(lambda *leaves: np.stack(leaves), *(each.kernel for each in states))
        tuning = jax.tree.map(lambda leaf: np.stack([leaf] * MOST_RUNGS), states[0].adaptation)
        watched = len(self._apart(states[0].kernel))
        return TemperedState(tempering.start(probes, tuning, watched, MOST_RUNGS))

    def taken_over(self, saved: Arrays, first: TemperedState) -> TemperedState:
        def moved(path: tuple, rows: np.ndarray) -> np.ndarray:
            return np.concatenate([saved[f".kernel{jax.tree_util.keystr(path)}"][None], rows[1:]])

        position = jax.tree.map_with_path(moved, first.replicas.kernel.position)
        return TemperedState(first.replicas.holding(position=position))

    def _apart(self, replica: HybridState) -> Array:
        """Whether some pairs are in different clusters, which renaming those does not change."""
        found = []
        for kernel in self.sampler.site_kernels:
            labels = jnp.ravel(replica.position[1][kernel.site.name])
            if kernel.site.kind == "partition":
                found.append(labels[kernel.data.graph.source] != labels[kernel.data.graph.target])
            elif has_clusters(kernel.site):
                units = np.random.default_rng(0).permutation(len(labels))[:MOST_PAIRS]
                found.append(labels[units] != labels[np.roll(units, 1)])
        return jnp.concatenate(found)

    def _energy(self, replica: HybridState) -> Array:
        density = self.sampler.density
        log_probs, trace = density.log_probs(density.values(*replica.position))
        return sum((log_probs[n].sum() for n in log_probs if is_tempered(trace[n])), jnp.zeros(()))

    def step(
        self, key: Array, state: TemperedState, iteration: Array, warmup: Array
    ) -> tuple[TemperedState, dict]:
        @jax.jit
        def move(key: Array, rung: ChainState, beta: Array) -> tuple[ChainState, dict]:
            sampler = replace(self.sampler, density=replace(self.sampler.density, beta=beta))
            return sampler.step(key, rung, iteration, warmup)

        def explore(key: Array, replicas: HybridState, shared: tuple, ladder: Ladder) -> tuple:
            def at_rung(rung: Array, carry: tuple) -> tuple:
                rungs, energies, stats = carry
                own = jax.tree.map(itemgetter(rung), rungs)
                moved, own_stats = move(jax.random.fold_in(key, rung), own, ladder.betas[rung])
                rungs = jax.tree.map(lambda rows, row: rows.at[rung].set(row), rungs, moved)
                energies = energies.at[rung].set(self._energy(moved.kernel))
                return rungs, energies, select(rung == 0, own_stats, stats)

            start = ChainState(replicas, shared[0]), jnp.zeros(MOST_RUNGS), shared[1]
            rungs, energies, stats = jax.lax.fori_loop(jnp.int32(0), ladder.size, at_rung, start)
            return rungs.kernel, (rungs.adaptation, stats), energies, ladder.marks

        _, tuning, ladder = state.replicas.kernel
        form = move.eval_shape(key, self._coldest(state), ladder.betas[0])[1]
        replicas = state.replicas.holding(shared=(tuning, jax.tree.map(jnp.zeros_like, form)))
        replicas, round_trips = tempering.scan(key, replicas, explore, 1)
        tuning, stats = replicas.kernel.shared
        replicas, order = tempering.adapt(replicas, self._apart, iteration, warmup)
        tuning = jax.tree.map(itemgetter(order), tuning)
        stats |= {"rungs": ladder.size, "round_trips": round_trips}
        return TemperedState(replicas.holding(shared=tuning)), stats

    def _coldest(self, state: TemperedState) -> ChainState:
        return jax.tree.map(itemgetter(0), ChainState(*state.replicas.kernel[:2]))

    def record(self, state: TemperedState, stats: dict) -> Draw:
        return self.sampler.record(self._coldest(state), stats)
