"""A leg: some seconds of a chain, as a pure function of where the chain stands.

Between legs a chain is plain NumPy data. So it can be saved, sent to another process, or run
again if that process dies, and its draws do not depend on where its legs begin and end.
"""

import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from operator import itemgetter
from typing import NamedTuple

import jax
import numpy as np

from stcluster.posterior.scores.moments import add_draws
from stcluster.samplers.chains import shared_copy, without_weak_types
from stcluster.samplers.cores import one_blas_thread
from stcluster.samplers.keys import chain_keys, iteration_keys
from stcluster.samplers.sampler import Draw, Sampler
from stcluster.util.arrays import Arrays, PyTree

from .store import Thinning, flatten

CHUNK_SECONDS = 0.5  # a chain can be stopped only between chunks


class Chain(NamedTuple):
    number: int
    iteration: int = 0  # the next one, counting warm-up
    state: PyTree = None  # None until the chain has a starting point
    sums: Arrays | None = None  # for WAIC, if the log likelihood is not all kept
    replayed: int | None = None  # the next iteration of a warm-up that a migration runs again

    @property
    def is_starting(self) -> bool:
        return (self.state is None and self.iteration == 0) or self.replayed is not None

    @property
    def state_bytes(self) -> int:
        return sum(leaf.nbytes for leaf in jax.tree.leaves(self.state))


@dataclass(frozen=True)
class ChainPlan:
    """All that a fit's chains need in order to run."""

    sampler: Sampler
    seed: int
    warmup: int
    draws: int
    thinning: Thinning

    @property
    def iterations(self) -> int:
        return self.warmup + self.draws

    def draws_of(self, chain: Chain) -> int:
        return max(chain.iteration - self.warmup, 0)


class Group(NamedTuple):
    """Chains at the same iteration. More than one are vectorised."""

    chains: tuple[Chain, ...]
    device: int | None = None  # a position in ``jax.local_devices()``


class Leg(NamedTuple):
    group: Group  # at the leg's end
    rows: list[Arrays]  # each chain's kept draws


class Runner:
    """Runs a plan's legs in this process, from any thread."""

    def __init__(self, plan: ChainPlan) -> None:
        self.plan = plan
        self._samplers: dict[jax.Device | None, Sampler] = {}
        self._placing, self._compiling = threading.Lock(), threading.Lock()

    def start(self, number: int) -> PyTree:
        key = chain_keys(self.plan.seed, number)[0]
        return jax.tree.map(np.array, self._sampler(None).start(key, number))

    def run(
        self, group: Group, seconds: float, go_on: Callable[[int], bool] = lambda count: True
    ) -> Leg:
        """A new chain's first leg only finds its starting point.

        ``go_on`` is told of the iterations since it was last asked, and can end the leg.
        """
        rows: list[Arrays] = [{} for _ in group.chains]
        if not go_on(0):
            return Leg(group, rows)
        # JAX's precision is set for each thread.
        with jax.enable_x64(True), one_blas_thread():
            if group.chains[0].replayed is not None:
                return self._replay(group, seconds, go_on)
            if group.chains[0].state is not None:
                return self._advance(group, seconds, go_on, self.plan.iterations)
            started = (c._replace(state=self.start(c.number)) for c in group.chains)
            return Leg(group._replace(chains=tuple(started)), rows)

    def _replay(self, group: Group, seconds: float, go_on: Callable[[int], bool]) -> Leg:
        """These iterations are not counted, and the chain then goes on from its last draw."""
        (chain,), warmup = group.chains, self.plan.warmup
        rewound = group._replace(chains=(chain._replace(iteration=chain.replayed or 0),))
        (end,) = self._advance(rewound, seconds, lambda _: go_on(0), warmup).group.chains
        replayed = end.iteration if end.iteration < warmup else None
        return Leg(
            group._replace(chains=(chain._replace(state=end.state, replayed=replayed),)), [{}]
        )

    def _advance(
        self, group: Group, seconds: float, go_on: Callable[[int], bool], last: int
    ) -> Leg:
        plan, chains = self.plan, group.chains
        device = None if group.device is None else jax.local_devices()[group.device]
        sampler, iteration = self._sampler(device), chains[0].iteration
        state, key = self._arguments(chains, device)
        with self._compiling:
            turn = sampler.turn(state, key, plan.warmup)

        kept = [_Kept(plan.thinning, chain.sums) for chain in chains]
        with turn:
            # No iterations: this compiles, if need be, before the leg's time begins.
            state, chunk = sampler.advance(state, key, 0, 0, plan.warmup)
            length = jax.tree.leaves(chunk)[0].shape[key.ndim]
            deadline, count, going = time.perf_counter() + seconds, 1, go_on(0) and iteration < last
            while going:
                end = plan.warmup if iteration < plan.warmup else plan.iterations
                count, began = min(count, end - iteration), time.perf_counter()
                state, chunk = jax.block_until_ready(
                    sampler.advance(state, key, iteration, count, plan.warmup)
                )
                if iteration >= plan.warmup:
                    for own, draws in zip(kept, _by_chain(chunk, len(chains)), strict=True):
                        own.add(draws, iteration - plan.warmup, count)
                iteration, now = iteration + count, time.perf_counter()
                going = go_on(count * len(chains)) and iteration < last
                going = going and now < deadline
                count = min(max(int(count * CHUNK_SECONDS / (now - began)), 1), length)
        ends = (
            Chain(chain.number, iteration, end_state, own.sums)
            for chain, end_state, own in zip(chains, _by_chain(state, len(kept)), kept, strict=True)
        )
        return Leg(group._replace(chains=tuple(ends)), [own.rows() for own in kept])

    def _arguments(
        self, chains: Sequence[Chain], device: jax.Device | None
    ) -> tuple[PyTree, jax.Array]:
        """A copy of the state for the sampler to overwrite, and the key."""
        if len(chains) == 1:
            key = chain_keys(self.plan.seed, chains[0].number)[1]
            return without_weak_types(chains[0].state, device), key
        state = jax.tree.map(lambda *leaves: np.stack(leaves), *(chain.state for chain in chains))
        keys = iteration_keys(self.plan.seed, [chain.number for chain in chains])
        return jax.device_put(state, device), keys

    def _sampler(self, device: jax.Device | None) -> Sampler:
        with self._placing:
            if device not in self._samplers:
                self._samplers[device] = shared_copy(self.plan.sampler, device)
            return self._samplers[device]


def _by_chain(tree: PyTree, chains: int) -> list[PyTree]:
    tree = jax.tree.map(np.asarray, tree)
    if chains == 1:
        return [tree]
    return [jax.tree.map(itemgetter((chain, ...)), tree) for chain in range(chains)]


class _Kept:
    """What one chain keeps of a leg's draws."""

    def __init__(self, thinning: Thinning, sums: Arrays | None) -> None:
        self.thinning = thinning
        self.sums = {name: array.copy() for name, array in (sums or {}).items()}
        self._parts: list[Arrays] = []

    def add(self, chunk: Draw, first: int, count: int) -> None:
        if self.thinning.needs_sums:
            pointwise = {name: np.asarray(a)[:count] for name, a in chunk.log_likelihood.items()}
            add_draws(self.sums, pointwise, first)
        rows = {name: array[:count] for name, array in flatten(chunk).items()}
        thinned = self.thinning.apply(rows, first)
        # Copies, as a view would hold on to the whole chunk.
        self._parts.append({name: array.copy() for name, array in thinned.items()})

    def rows(self) -> Arrays:
        names = dict.fromkeys(name for part in self._parts for name in part)
        return {n: np.concatenate([part[n] for part in self._parts if n in part]) for n in names}
