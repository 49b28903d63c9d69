"""A mixture's sweeps, with a search for its modes in warm-up and then jumps between them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from operator import itemgetter
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stcluster.kernels.choices import select
from stcluster.util.arrays import PyTree, Values

from ..blocks import EARLY_SHARE
from ..chains import TracedSampler
from ..sampler import Draw
from ..sweep_sampler import ChainState, Sweep, SweepSampler
from .anchors import Anchors, filed, no_anchors
from .bridge import tuned
from .itinerary import NEGLIGIBLE, Itinerary, first_itinerary
from .jump import Route, locate, travel
from .landscape import Landscape
from .scouting import scout

CANDIDATES = 32
SEARCH_START, SCOUT_EVERY = 0.1, 10  # a share of warm-up, and iterations
OWN_EVERY = 5  # of the scouts, start where the chain is
TRIES_A_CANDIDATE = 3
ROUNDS = 3  # chances to jump in a draw
BUDGET, WARMUP_BUDGET = 24.0, 9.0  # stages of bridges in a draw, on average
LEAST_SHARE = 0.02  # of the posterior, that makes a mode a rival
FIRST_STEP_SIZE, TUNING_RATE = 0.25, 0.5
STRAY_PENALTY = 3.0  # nats, so that a mode which jumps do not end in loses interest


class JumpingSweep(Sweep, Protocol):
    """Its values hold a ``label``."""

    @property
    def shape(self) -> tuple[int, int, int]:
        """The number of a position's coordinates, of clusters and of labels."""

    def candidates(self, rng: np.random.Generator, most: int) -> list[dict[str, Any]]:
        """Starts in different modes, the most promising first."""

    def landscape(self, key: Array, values: Values) -> Landscape: ...


class Search(NamedTuple):
    candidates: Values  # along a leading axis
    count: Array  # of them, before they repeat
    base: Values  # the chain's as the search began. All scouts see the landscape from there.


class Modes(NamedTuple):
    anchors: Anchors
    itinerary: Itinerary
    step_size: Array

    @property
    def rivals(self) -> Array:
        """How many modes, besides the heaviest, may have a share of the posterior."""
        return jnp.maximum((self.itinerary.shares(self.anchors.is_used) > LEAST_SHARE).sum() - 1, 0)


class JumpingState(NamedTuple):
    chain: ChainState
    search: Search
    modes: Modes


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class JumpingSweeps(TracedSampler):
    sampler: SweepSampler

    @property
    def summary(self) -> str:
        return f"{self.sampler.summary}; jumps between the modes that warm-up finds"

    @property
    def _sweep(self) -> Any:
        return self.sampler.sweep

    def unextended(self) -> SweepSampler:
        return self.sampler

    def start(self, key: Array, chain: int = 0) -> JumpingState:
        """At any of the candidates, however poor, so that chains begin far apart."""
        found: list[dict[str, Any]] = []

        def choose(rng: np.random.Generator) -> dict[str, Any]:
            found.extend(self._sweep.candidates(rng, CANDIDATES))
            return found[rng.integers(len(found))]

        state = self.sampler.start_at(key, choose)
        rows = (found[index % len(found)] for index in range(CANDIDATES))
        search = Search(jax.tree.map(lambda *r: np.stack(r), *rows), len(found), state.values)
        modes = Modes(no_anchors(*self._sweep.shape), first_itinerary(), FIRST_STEP_SIZE)
        return JumpingState(state, search, modes)

    def step(
        self, key: Array, state: JumpingState, iteration: Array, warmup: Array
    ) -> tuple[JumpingState, dict]:
        sweep_key, search_key, jump_key = jax.random.split(key, 3)
        # Where there are rivals, they are what mixes slowly, and more sweeps would not help.
        shares = jnp.where(state.modes.rivals > 0, self._sweep.most_sweeps, 1)
        chain, stats = replace(self.sampler, shares=shares).step(
            sweep_key, state.chain, iteration, warmup
        )
        search, modes = self._search(search_key, state._replace(chain=chain), iteration, warmup)

        def again(index: Array, old: tuple) -> tuple[Values, Modes, Array]:
            *new, is_kept = self._jump(jax.random.fold_in(jump_key, index), *old[:2], is_warming)
            return new[0], new[1], old[2] + is_kept

        is_warming, first = iteration < warmup, (chain.values, modes, jnp.zeros((), int))
        values, modes, jumps = jax.lax.fori_loop(0, ROUNDS, again, first)
        stats |= {"rival_modes": modes.rivals, "jumps": jumps}
        return JumpingState(chain._replace(values=values), search, modes), stats

    def record(self, state: JumpingState, stats: dict) -> Draw:
        return self.sampler.record(state.chain, stats)

    def _search(
        self, key: Array, state: JumpingState, iteration: Array, warmup: Array
    ) -> tuple[Search, Modes]:
        values, since = state.chain.values, iteration - jnp.int32(SEARCH_START * warmup)
        search = state.search._replace(base=select(since == 0, values, state.search.base))
        turn = since // SCOUT_EVERY
        number = turn - turn // OWN_EVERY - 1
        is_due = (since >= 0) & (since % SCOUT_EVERY == 0) & (iteration < EARLY_SHARE * warmup)

        def add_mode(modes: Modes) -> Modes:
            candidate = jax.tree.map(itemgetter(number % search.count), search.candidates)
            start = select(turn % OWN_EVERY == 0, values, candidate)
            start_key, scout_key = jax.random.split(key)
            landscape = self._sweep.landscape(jax.random.key(0), search.base)
            position = landscape.position_of(start_key, start)
            guess = jax.nn.one_hot(start["label"].ravel(), self._sweep.shape[1], axis=0)
            found = scout(scout_key, landscape, position, guess, modes.step_size)
            here = locate(modes.anchors, values["label"])[0]
            hope = modes.itinerary.hope(modes.anchors.is_used)
            spare = jnp.argmin(hope.at[here].set(jnp.where(turn == 0, -jnp.inf, jnp.inf)))
            anchors, is_new = filed(landscape, modes.anchors, found, spare)
            itinerary = select(is_new, modes.itinerary.forgetting(spare, here), modes.itinerary)
            return Modes(anchors, itinerary, modes.step_size)

        is_due &= number < TRIES_A_CANDIDATE * search.count
        return search, _if(is_due, add_mode, state.modes)

    def _jump(
        self, key: Array, values: Values, modes: Modes, is_warming: Array
    ) -> tuple[Values, Modes, Array]:
        route_key, split_key, travel_key, accept_key = jax.random.split(key, 4)
        anchors, itinerary, step_size = modes
        budget = jnp.where(is_warming, WARMUP_BUDGET, BUDGET) / ROUNDS
        chances = itinerary.proposals(anchors.is_used, budget)
        origin, order = locate(anchors, values["label"])
        target = jnp.searchsorted(jnp.cumsum(chances[origin]), jax.random.uniform(route_key))

        def attempt(_: tuple) -> tuple[Values, Modes, Array]:
            landscape, route = (
                self._sweep.landscape(split_key, values),
                Route(origin, target, order),
            )
            stages = itinerary.stages[origin, target]
            new, log_ratio, can_return, crossing = travel(
                travel_key, landscape, values, anchors, route, stages, step_size
            )
            odds = jnp.exp(log_ratio) * _return_odds(chances, route)
            is_kept = jax.random.uniform(accept_key) < odds
            measured = log_ratio - STRAY_PENALTY * ~can_return
            learnt = itinerary.after(origin, target, measured, crossing.gap)
            learnt = select(jnp.isfinite(log_ratio), learnt, itinerary)
            # Warm-up need not wait for a lucky bridge to leave a mode of no account.
            hope = learnt.hope(anchors.is_used)
            is_kept |= is_warming & (hope[origin] < NEGLIGIBLE) & (hope[target] > 0)
            is_kept &= can_return & jnp.isfinite(log_ratio)
            warmer = Modes(anchors, learnt, tuned(step_size, crossing.acceptance, TUNING_RATE))
            return select(is_kept, new, values), select(is_warming, warmer, modes), is_kept

        return _if(target < len(chances), attempt, (values, modes, jnp.array(False)))


def _return_odds(chances: Array, route: Route) -> Array:
    return chances[route.target, route.origin] / chances[route.origin, route.target]


def _if(condition: Array, change: Callable[[PyTree], PyTree], tree: PyTree) -> PyTree:
    """Vectorised chains run both sides of a branch, but a loop only if some chain needs it.

    The branch stays, on the loop's counter, or XLA would move the work out of the loop.
    """

    def once(count: Array, old: PyTree) -> PyTree:
        return jax.lax.cond(count == 0, change, lambda same: same, old)

    return jax.lax.fori_loop(0, jnp.int32(condition), once, tree)
