"""A leg: some seconds of a chain, as a pure function of where the chain stands.

Between legs a chain is plain NumPy data. So it can be saved, sent to another process, or run
again if that process dies, and its draws do not depend on where its legs begin and end.
"""

import threading
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np

from stcluster.posterior.scores.moments import add_draws
from stcluster.samplers.chains import advance, advance_together, shared_copy, without_weak_types
from stcluster.samplers.cores import ALL_BUT_ONE_CORE, one_blas_thread, turn_for
from stcluster.samplers.keys import chain_keys, iteration_keys
from stcluster.samplers.sampler import Draw, Engine
from stcluster.samplers.site_sampler import HybridEngine
from stcluster.util.compilation import TRACING

from .store import Arrays, Thinning, flatten

CHUNK_SECONDS = 0.5  # a chain can be stopped only between chunks


class Chain(NamedTuple):
    number: int
    iteration: int = 0  # the next one, counting warm-up
    state: Any = None  # None until the chain has a starting point
    sums: Arrays | None = None  # for WAIC, if the log likelihood is thinned

    @property
    def state_bytes(self) -> int:
        return sum(leaf.nbytes for leaf in jax.tree.leaves(self.state))


@dataclass(frozen=True)
class Course:
    """All that a fit's chains need in order to run."""

    engine: Engine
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
    """Runs a course's legs in this process, from any thread."""

    def __init__(self, course: Course) -> None:
        self.course = course
        self._engines: dict[Any, Engine] = {}
        self._placing, self._compiling = threading.Lock(), threading.Lock()

    def start(self, number: int) -> Any:
        with ExitStack() as held:
            if isinstance(self.course.engine, HybridEngine):
                # Its start is brief, but runs a model that may do anything, and not all compiled.
                held.enter_context(ALL_BUT_ONE_CORE)
                held.enter_context(TRACING)
            state = self._engine(None).start(chain_keys(self.course.seed, number)[0])
            return jax.tree.map(np.array, state)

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
            if group.chains[0].state is not None:
                return self._advance(group, seconds, go_on)
            started = (c._replace(state=self.start(c.number)) for c in group.chains)
            return Leg(group._replace(chains=tuple(started)), rows)

    def _advance(self, group: Group, seconds: float, go_on: Callable[[int], bool]) -> Leg:
        course, chains, alone = self.course, group.chains, len(group.chains) == 1
        device = None if group.device is None else jax.local_devices()[group.device]
        engine, iteration = self._engine(device), chains[0].iteration
        loop, state, key = self._arguments(chains, device)
        with self._compiling:
            traced = loop.trace(engine, state, key, 0, 0, course.warmup)
            turn = turn_for(traced, jax.default_backend())
        length = jax.tree.leaves(traced.out_info[1])[0].shape[0 if alone else 1]

        kept = [_Kept(course.thinning, chain.sums) for chain in chains]
        with turn:
            # No iterations: this compiles, if need be, before the leg's time begins.
            state, _ = loop(engine, state, key, 0, 0, course.warmup)
            deadline, count, going = time.perf_counter() + seconds, 1, go_on(0)
            while going:
                end = course.warmup if iteration < course.warmup else course.iterations
                count, began = min(count, end - iteration), time.perf_counter()
                state, chunk = jax.block_until_ready(
                    loop(engine, state, key, iteration, count, course.warmup)
                )
                if iteration >= course.warmup:
                    for own, draws in zip(kept, _by_chain(chunk, len(chains)), strict=True):
                        own.add(draws, iteration - course.warmup, count)
                iteration, now = iteration + count, time.perf_counter()
                going = go_on(count * len(chains)) and iteration < course.iterations
                going = going and now < deadline
                count = min(max(int(count * CHUNK_SECONDS / (now - began)), 1), length)
        ends = (
            Chain(chain.number, iteration, end_state, own.sums)
            for chain, end_state, own in zip(chains, _by_chain(state, len(kept)), kept, strict=True)
        )
        return Leg(group._replace(chains=tuple(ends)), [own.rows() for own in kept])

    def _arguments(self, chains: Sequence[Chain], device: Any) -> tuple[Any, Any, Any]:
        """The loop, a copy of the state for it to overwrite, and the key."""
        if len(chains) == 1:
            key = chain_keys(self.course.seed, chains[0].number)[1]
            return advance, without_weak_types(chains[0].state, device), key
        state = jax.tree.map(lambda *leaves: np.stack(leaves), *(chain.state for chain in chains))
        keys = iteration_keys(self.course.seed, [chain.number for chain in chains])
        return advance_together, jax.device_put(state, device), keys

    def _engine(self, device: Any) -> Engine:
        with self._placing:
            if device not in self._engines:
                self._engines[device] = shared_copy(self.course.engine, device)
            return self._engines[device]


def _by_chain(tree: Any, chains: int) -> list[Any]:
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
        names = self._parts[0] if self._parts else ()
        return {name: np.concatenate([part[name] for part in self._parts]) for name in names}
