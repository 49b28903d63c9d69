"""A sampler with labels, on each rung of a ladder."""

from abc import abstractmethod
from collections.abc import Sequence
from functools import partial
from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stcluster.kernels.choices import select
from stcluster.kernels.tempering import Ladder
from stcluster.util.arrays import PyTree

from . import tempering
from .chains import TracedSampler
from .sampler import Draw, Sampler

MOST_RUNGS = 16
MOST_PAIRS = 2000  # of a mixture's units, watched for whether they share a cluster

Rung = tuple[PyTree, PyTree]  # a replica, and the tuning that stays when it is swapped


class TemperedState(NamedTuple):
    replicas: tempering.Tempered  # they share nothing, but each rung keeps its own tuning


def pairs_apart(labels: Array) -> Array:
    """Whether some pairs are in different clusters, which renaming those does not change."""
    units = np.random.default_rng(0).permutation(labels.size)[:MOST_PAIRS]
    return jnp.ravel(labels)[units] != jnp.ravel(labels)[np.roll(units, 1)]


class TemperedSampler(TracedSampler):
    """An iteration is one of another sampler on each rung, and one round of swaps."""

    sampler: Sampler

    @property
    def summary(self) -> str:
        return f"{self.sampler.summary}; tempering if warm-up finds a need"

    @abstractmethod
    def _probes(self, key: Array, chain: int) -> Sequence[Rung]:
        """The trial's starts, far apart."""

    @abstractmethod
    def _move(
        self, key: Array, rung: Rung, beta: Array, rungs: Array, iteration: Array, warmup: Array
    ) -> tuple[Rung, dict]: ...

    @abstractmethod
    def _energy(self, replica: PyTree) -> Array:
        """The part of the log density that is tempered."""

    @abstractmethod
    def _apart(self, replica: PyTree) -> Array:
        """The indicators on which the trial's replicas must agree."""

    @abstractmethod
    def _record(self, rung: Rung, stats: dict) -> Draw: ...

    def start(self, key: Array, chain: int = 0) -> TemperedState:
        replicas, tunings = zip(*self._probes(key, chain), strict=True)
        probes = jax.tree.map(lambda *leaves: np.stack(leaves), *replicas)
        tuning = jax.tree.map(lambda leaf: np.stack([leaf] * MOST_RUNGS), tunings[0])
        watched = len(self._apart(replicas[0]))
        return TemperedState(tempering.start(probes, tuning, watched, MOST_RUNGS))

    def step(
        self, key: Array, state: TemperedState, iteration: Array, warmup: Array
    ) -> tuple[TemperedState, dict]:
        move = jax.jit(partial(self._move, iteration=iteration, warmup=warmup))

        def explore(key: Array, replicas: PyTree, shared: tuple, ladder: Ladder) -> tuple:
            def at_rung(rung: Array, carry: tuple) -> tuple:
                rungs, energies, stats = carry
                own_key, own = jax.random.fold_in(key, rung), jax.tree.map(itemgetter(rung), rungs)
                moved, own_stats = move(own_key, own, ladder.betas[rung], ladder.size)
                rungs = jax.tree.map(lambda rows, row: rows.at[rung].set(row), rungs, moved)
                energies = energies.at[rung].set(self._energy(moved[0]))
                return rungs, energies, select(rung == 0, own_stats, stats)

            start = (replicas, shared[0]), jnp.zeros(MOST_RUNGS), shared[1]
            rungs, energies, stats = jax.lax.fori_loop(jnp.int32(0), ladder.size, at_rung, start)
            return rungs[0], (rungs[1], stats), energies, ladder.marks

        _, tuning, ladder = state.replicas.kernel
        form = move.eval_shape(key, coldest(state), ladder.betas[0], ladder.size)[1]
        replicas = state.replicas.holding(shared=(tuning, jax.tree.map(jnp.zeros_like, form)))
        replicas, round_trips = tempering.scan(key, replicas, explore, 1)
        tuning, stats = replicas.kernel.shared
        replicas, order = tempering.adapt(replicas, self._apart, iteration, warmup)
        tuning = jax.tree.map(itemgetter(order), tuning)
        stats |= {"rungs": ladder.size, "round_trips": round_trips}
        return TemperedState(replicas.holding(shared=tuning)), stats

    def record(self, state: TemperedState, stats: dict) -> Draw:
        return self._record(coldest(state), stats)


def coldest(state: TemperedState) -> Rung:
    return jax.tree.map(itemgetter(0), state.replicas.kernel[:2])
