"""A mixture's sweeps, with a search for its modes in warm-up and then jumps between them."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from stcluster.kernels.choices import select
from stcluster.util.arrays import PyTree

from ..chains import TracedSampler
from ..keys import numpy_generator
from ..pace import start_pace
from ..sampler import Draw
from ..sweep_sampler import STARTING, ChainState, SweepSampler
from .anchors import Anchors
from .attempts import try_jumps
from .itinerary import Modes, first_modes
from .search import CANDIDATES, Search, first_search, scouted

LEAST_WARMUP = 200  # in which a chain can be trusted to leave a poor start


class JumpingState(NamedTuple):
    inner: PyTree
    search: Search
    modes: Modes


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class JumpingSweeps(TracedSampler):
    sampler: Any  # a `SweepSampler`, unless a subclass says how to reach its chain

    @property
    def summary(self) -> str:
        return f"{self.sampler.summary}; jumps between the modes that warm-up finds"

    @property
    def _sweep(self) -> Any:
        return self.unextended().sweep

    def unextended(self) -> SweepSampler:
        return self.sampler

    def _first(self, key: Array, found: list[dict], rng: np.random.Generator) -> tuple[Any, dict]:
        """The sampler's state, and the values that replace its own if warm-up is long enough.

        Those are at any optimum, however poor, so that chains begin far apart.
        """
        return self.sampler.start_at(found[0]), found[rng.integers(len(found))]

    def _guided(self, anchors: Anchors) -> Any:
        return replace(self.sampler, sweep=replace(self._sweep, anchors=anchors))

    def _chain(self, inner: Any) -> ChainState:
        return inner

    def _holding(self, inner: Any, chain: ChainState) -> Any:
        return chain

    def start(self, key: Array, chain: int = 0) -> JumpingState:
        rng = numpy_generator(jax.random.fold_in(key, 1))
        with STARTING:
            found = self._sweep.candidates(rng, CANDIDATES)
        inner, far = self._first(key, found, rng)
        return JumpingState(inner, first_search(found, far), first_modes(*self._sweep.shape))

    def step(
        self, key: Array, state: JumpingState, iteration: Array, warmup: Array
    ) -> tuple[JumpingState, dict]:
        sweep_key, search_key, jump_key = jax.random.split(key, 3)
        is_far, is_warming = (iteration == 0) & (warmup >= LEAST_WARMUP), iteration < warmup
        chain = self._chain(state.inner)
        chain = chain._replace(values=select(is_far, state.search.base, chain.values))
        inner = self._holding(state.inner, chain)
        inner, stats = self._guided(state.modes.anchors).step(sweep_key, inner, iteration, warmup)
        chain = self._chain(inner)
        search, modes = scouted(
            search_key, self._sweep, chain.values, state.search, state.modes, iteration, warmup
        )
        values, modes, jumps = try_jumps(jump_key, self._sweep, chain.values, modes, is_warming)
        # A change of mode would look like slow mixing, which more sweeps cannot mend.
        pace = select(is_warming & (jumps > 0), start_pace(len(chain.pace.total)), chain.pace)
        inner = self._holding(inner, ChainState(values, chain.blocks, pace))
        stats |= {"rival_modes": modes.itinerary.rivals(modes.anchors.is_used), "jumps": jumps}
        return JumpingState(inner, search, modes), stats

    def record(self, state: JumpingState, stats: dict) -> Draw:
        return self.sampler.record(state.inner, stats)
