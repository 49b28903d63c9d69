"""Warm-up's search for modes: when scouts set out, from where, and which anchors stay."""

from operator import itemgetter
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stcluster.kernels.choices import only_if, select
from stcluster.util.arrays import Values

from ..blocks import EARLY_SHARE
from ..sweep_sampler import Sweep
from .anchors import Anchors, filed, locate
from .itinerary import Modes
from .landscape import Landscape
from .scouting import scout

CANDIDATES = 32
SEARCH_START, SCOUT_EVERY = 0.1, 10  # a share of warm-up, and iterations
OWN_EVERY = 5  # of the scouts, start where the chain is
TRIES_A_CANDIDATE = 3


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


def first_search(found: list[dict[str, Any]], far: dict[str, Any]) -> Search:
    rows = (found[index % len(found)] for index in range(CANDIDATES))
    return Search(jax.tree.map(lambda *each: np.stack(each), *rows), len(found), far)


def scouted(
    key: Array,
    sweep: JumpingSweep,
    values: Values,
    search: Search,
    modes: Modes,
    iteration: Array,
    warmup: Array,
) -> tuple[Search, Modes]:
    """After each iteration, in which the chain has reached ``values``."""
    since = iteration - jnp.int32(SEARCH_START * warmup)
    search = search._replace(base=select(since == 0, values, search.base))
    turn = since // SCOUT_EVERY
    number = turn - turn // OWN_EVERY - 1
    is_due = (since >= 0) & (since % SCOUT_EVERY == 0) & (iteration < EARLY_SHARE * warmup)

    def add_mode(modes: Modes) -> Modes:
        candidate = jax.tree.map(itemgetter(number % search.size), search.candidates)
        start = select(turn % OWN_EVERY == 0, values, candidate)
        start_key, scout_key = jax.random.split(key)
        landscape = sweep.landscape(jax.random.key(0), search.base)
        position = landscape.position_of(start_key, start)
        guess = jax.nn.one_hot(start["label"].ravel(), sweep.shape[1], axis=0)
        found = scout(scout_key, landscape, position, guess, modes.step_size)
        here = locate(modes.anchors, values["label"])[0]
        hope = modes.itinerary.hope(modes.anchors.is_used)
        spare = jnp.argmin(hope.at[here].set(jnp.where(turn == 0, -jnp.inf, jnp.inf)))
        anchors, is_new = filed(landscape, modes.anchors, found, spare)
        itinerary = select(is_new, modes.itinerary.forgetting(spare, here), modes.itinerary)
        return Modes(anchors, itinerary, modes.step_size)

    modes = only_if(is_due & (number < TRIES_A_CANDIDATE * search.size), add_mode, modes)
    # So far the anchors were rough, and the chain's own moves may have been tempered.
    has_ended = iteration == jnp.ceil(EARLY_SHARE * warmup)
    doubted = select(has_ended & (iteration < warmup), modes.itinerary.doubted(), modes.itinerary)
    return search, modes._replace(itinerary=doubted)
