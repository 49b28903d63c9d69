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
from ..keys import numpy_generator
from ..pace import start_pace
from ..sampler import Draw
from ..sweep_sampler import STARTING, ChainState, Sweep, SweepSampler
from .anchors import Anchors, filed, locate, no_anchors
from .bridge import steps_for, tuned
from .itinerary import NEGLIGIBLE, Itinerary, first_itinerary
from .jump import Arrival, Route, travel
from .landscape import Landscape
from .scouting import scout

CANDIDATES = 32
LEAST_WARMUP = 200  # in which a chain can be trusted to leave a poor start
SEARCH_START, SCOUT_EVERY = 0.1, 10  # a share of warm-up, and iterations
OWN_EVERY = 5  # of the scouts, start where the chain is
TRIES_A_CANDIDATE = 3
ROUNDS = 3  # chances to jump in a draw
BUDGET, WARMUP_BUDGET = 150.0, 50.0  # steps along bridges in a draw, on average
FIRST_STEP_SIZE, TARGET_ACCEPTANCE = 0.25, 0.85


class JumpingSweep(Sweep, Protocol):
    """A dataclass whose values hold a ``label``."""

    @property
    def anchors(self) -> Anchors | None:
        """A field: the modes found so far, by which it may scale its own moves."""

    @property
    def shape(self) -> tuple[int, int, int]:
        """The number of a position's coordinates, of clusters and of labels."""

    def candidates(self, rng: np.random.Generator, most: int) -> list[dict[str, Any]]:
        """Starts in different modes, the most promising first."""

    def landscape(self, key: Array, values: Values) -> Landscape: ...


class Search(NamedTuple):
    candidates: Values  # along a leading axis
    size: Array | int  # of them, before they repeat
    base: Values  # a far start; then the chain's as the search began, from which all scouts look


class Modes(NamedTuple):
    anchors: Anchors
    itinerary: Itinerary
    step_size: Any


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
        rows = (found[index % len(found)] for index in range(CANDIDATES))
        search = Search(jax.tree.map(lambda *each: np.stack(each), *rows), len(found), far)
        modes = Modes(no_anchors(*self._sweep.shape), first_itinerary(), FIRST_STEP_SIZE)
        return JumpingState(inner, search, modes)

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
        search, modes = self._search(search_key, chain.values, state, iteration, warmup)

        def again(index: Array, old: tuple) -> tuple[Values, Modes, Array]:
            own_key = jax.random.fold_in(jump_key, index)
            values, modes, is_kept = self._jump(own_key, old[0], old[1], is_warming)
            return values, modes, old[2] + is_kept

        first = chain.values, modes, jnp.zeros((), int)
        values, modes, jumps = jax.lax.fori_loop(0, ROUNDS, again, first)
        # A change of mode would look like slow mixing, which more sweeps cannot mend.
        pace = select(is_warming & (jumps > 0), start_pace(len(chain.pace.total)), chain.pace)
        inner = self._holding(inner, ChainState(values, chain.blocks, pace))
        stats |= {"rival_modes": modes.itinerary.rivals(modes.anchors.is_used), "jumps": jumps}
        return JumpingState(inner, search, modes), stats

    def record(self, state: JumpingState, stats: dict) -> Draw:
        return self.sampler.record(state.inner, stats)

    def _search(
        self, key: Array, values: Values, state: JumpingState, iteration: Array, warmup: Array
    ) -> tuple[Search, Modes]:
        since = iteration - jnp.int32(SEARCH_START * warmup)
        search = state.search._replace(base=select(since == 0, values, state.search.base))
        turn = since // SCOUT_EVERY
        number = turn - turn // OWN_EVERY - 1
        is_due = (since >= 0) & (since % SCOUT_EVERY == 0) & (iteration < EARLY_SHARE * warmup)

        def add_mode(modes: Modes) -> Modes:
            candidate = jax.tree.map(itemgetter(number % search.size), search.candidates)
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

        modes = _if(is_due & (number < TRIES_A_CANDIDATE * search.size), add_mode, state.modes)
        # So far the anchors were rough, and the chain's own moves may have been tempered.
        has_ended = iteration == jnp.ceil(EARLY_SHARE * warmup)
        doubted = select(
            has_ended & (iteration < warmup), modes.itinerary.doubted(), modes.itinerary
        )
        return search, modes._replace(itinerary=doubted)

    def _jump(
        self, key: Array, values: Values, modes: Modes, is_warming: Array
    ) -> tuple[Values, Modes, Array]:
        route_key, split_key, travel_key, accept_key = jax.random.split(key, 4)
        anchors, itinerary, step_size = modes
        budget = jnp.where(is_warming, WARMUP_BUDGET, BUDGET) / ROUNDS / steps_for(step_size)
        chances = itinerary.proposals(anchors.is_used, budget)
        origin, order = locate(anchors, values["label"])
        target = jnp.searchsorted(jnp.cumsum(chances[origin]), jax.random.uniform(route_key))
        is_due = target < len(chances)

        def attempt(_: tuple) -> tuple[Values, Modes, Array]:
            route, landscape = (
                Route(origin, target, order),
                self._sweep.landscape(split_key, values),
            )
            stages = jnp.where(is_due, itinerary.stages[origin, target], 1)  # idle, if vectorised
            arrival = travel(travel_key, landscape, values, anchors, route, stages, step_size)
            odds = jnp.exp(arrival.log_ratio) * _return_odds(chances, route)
            warmer = _learnt(modes, route, arrival)
            # Warm-up need not wait for a lucky bridge to leave a mode of no account.
            hope = warmer.itinerary.hope(anchors.is_used)
            is_kept = is_warming & (hope[origin] < NEGLIGIBLE) & (hope[target] > 0)
            is_kept |= jax.random.uniform(accept_key) < odds
            is_kept &= arrival.can_return & jnp.isfinite(arrival.log_ratio)
            return (
                select(is_kept, arrival.values, values),
                select(is_warming, warmer, modes),
                is_kept,
            )

        return _if(is_due, attempt, (values, modes, jnp.array(False)))


def _learnt(modes: Modes, route: Route, arrival: Arrival) -> Modes:
    crossing, is_sound = arrival.crossing, jnp.isfinite(arrival.log_ratio)
    measured = modes._replace(
        itinerary=modes.itinerary.after(*route[:2], arrival.log_ratio, crossing.gap),
        step_size=tuned(modes.step_size, crossing.acceptance, TARGET_ACCEPTANCE),
    )
    modes = select(is_sound, measured, modes)
    landed = modes.itinerary.landed(route.target, arrival.can_return & is_sound)
    return modes._replace(itinerary=landed)


def _return_odds(chances: Array, route: Route) -> Array:
    return chances[route.target, route.origin] / chances[route.origin, route.target]


def _if(condition: Array, change: Callable[[PyTree], PyTree], tree: PyTree) -> PyTree:
    """Vectorised chains run both sides of a branch, but a loop only if some chain needs it.

    The branch stays, on the loop's counter, or XLA would move the work out of the loop.
    """

    def once(count: Array, old: PyTree) -> PyTree:
        return jax.lax.cond(count == 0, change, lambda same: same, old)

    return jax.lax.fori_loop(0, jnp.int32(condition), once, tree)
