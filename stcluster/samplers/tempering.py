"""Warm-up for parallel tempering: whether it is needed, its ladder, and the scans in a draw.

It begins with a trial, in which a few replicas start far apart and move untempered. If they come
to agree, the ladder keeps one rung. If not, the first of them fills the ladder, whose rungs are
then moved, in rounds, until each is as far from the next.

Probes can all fall into one mode. So where rungs are cheap, the ladder is built in any case, and
is dropped only if it finds nothing that the probes missed. It is halved if the probes did cross
every mode that it finds, though too slowly: the barriers are then low.
"""

from collections.abc import Callable
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stcluster.kernels import tempering
from stcluster.kernels.choices import select
from stcluster.kernels.tempering import Explore, TemperingState, new_ladder

PROBES, FIRST_RUNGS = 4, 12
HOTTEST = 0.1
# Distances between rungs, in standard deviations of the energy. At the first, half the swaps fail.
SPACING, WIDEST_SPACING = 1.0, 3.0
# Shares of warm-up. The trial counts from the first end to the second.
ROUND_ENDS = np.array([0.05, 0.2, 0.24, 0.3, 0.4, 0.55, 0.75])
TRIAL_END, SECOND_LOOK = 1, 5
MOST_SPREAD, FEW_BORDERS = 1.25, 0.1
MOST_GAP, MOST_SECOND_GAP = 0.7, 0.2  # between two shares of one indicator
IN_DOUBT, LEAST_CROSSING = 0.2, 0.05  # a share, and the part of its variance that a probe must show


class Tempered(NamedTuple):
    kernel: TemperingState
    squares: Array  # of the swaps' log ratios, summed over this round's scans
    scans: Array
    watched: Array  # for each probe, sums over the trial, and then over the iterations since
    iterations: Array
    probed: Array  # each probe's shares in the trial
    most_rungs: Array

    def holding(self, **parts: Any) -> "Tempered":
        return self._replace(kernel=self.kernel._replace(**parts))


def start(probes: Any, shared: Any, num_watched: int, rungs: int, parts: int = 1) -> Tempered:
    """``probes`` are replicas along a leading axis. The first is the chain's own start."""
    replicas = jax.tree.map(lambda rows: rows[np.arange(rungs) % PROBES], probes)
    kernel = TemperingState(replicas, shared, new_ladder(jnp.ones(rungs), PROBES, parts))
    zero, watched = jnp.zeros(()), jnp.zeros((PROBES, num_watched))
    return Tempered(kernel, jnp.zeros(rungs - 1), zero, watched, zero, watched, jnp.int32(rungs))


def round_ends(warmup: Array) -> Array:
    return jnp.floor(ROUND_ENDS * warmup).astype(jnp.int32)


def in_trial(ladder: tempering.Ladder) -> Array:
    return ladder.betas[1] == 1


def scan(
    key: Array, state: Tempered, explore: Explore, count: Array | int
) -> tuple[Tempered, Array]:
    """Move and swap ``count`` times. Also gives the round trips."""
    kernel, ladder = tempering.build_kernel(), state.kernel.ladder

    def once(index: Array, carry: tuple) -> tuple:
        moved, squares, trips = carry
        # No pair has a parity of -1, so the probes keep their places.
        own = moved.ladder._replace(parity=jnp.where(in_trial(ladder), -1, moved.ladder.parity))
        moved, info = kernel(jax.random.fold_in(key, index), moved._replace(ladder=own), explore)
        return moved, squares + info.log_ratios**2, trips + info.round_trips

    start = state.kernel, state.squares, jnp.zeros(())
    moved, squares, trips = jax.lax.fori_loop(0, count, once, start)
    return state._replace(kernel=moved, squares=squares, scans=state.scans + count), trips


def adapt(
    state: Tempered,
    watch: Callable[[Any], Array],
    iteration: Array,
    warmup: Array,
    is_cheap: bool = False,
    widest: float = WIDEST_SPACING,
) -> tuple[Tempered, Array]:
    """After each iteration. ``watch`` gives a replica's indicators, such as those of borders.

    Also gives, for each rung, the rung whose replica it has taken.
    """
    ends, (replicas, _, ladder) = round_ends(warmup), state.kernel
    rungs, was_trial = np.arange(len(ladder.betas)), in_trial(ladder)
    watched = state.watched + jax.vmap(watch)(jax.tree.map(lambda rows: rows[:PROBES], replicas))
    shares = watched / (state.iterations + 1)
    is_decided = was_trial & (iteration + 1 >= ends[TRIAL_END])
    has_ended = (iteration + 1 == ends).any() | is_decided

    size = min(FIRST_RUNGS, len(rungs))
    first = new_ladder(HOTTEST ** (rungs / (size - 1)), size, ladder.marks.shape[1])
    is_needless, most_rungs = is_decided & _agree(shares, MOST_GAP), state.most_rungs
    if is_cheap:
        is_due, pooled = ~was_trial & (iteration + 1 == ends[SECOND_LOOK]), state.probed.mean(0)
        is_needless = is_due & _agree(state.probed, MOST_GAP)
        is_needless &= _agree(jnp.stack([pooled, shares[0]]), MOST_SECOND_GAP)
        most_rungs //= 1 + (is_due & _have_crossed(state.probed, shares[0]))
    spaced, nearest = _respaced(ladder, state.squares / state.scans, widest, most_rungs)
    is_spaced = has_ended & ~was_trial & (ladder.size > 1) & (state.scans > 0)
    ladder = select(is_decided, first, select(is_spaced, spaced, ladder))
    order = jnp.where(is_decided, 0, jnp.where(is_spaced, nearest, rungs))
    ladder = ladder._replace(size=jnp.where(is_needless, 1, ladder.size))
    return Tempered(
        TemperingState(jax.tree.map(itemgetter(order), replicas), state.kernel.shared, ladder),
        squares=jnp.where(has_ended, 0.0, state.squares),
        scans=jnp.where(has_ended, 0.0, state.scans),
        watched=jnp.where(has_ended & was_trial, 0.0, watched),
        iterations=jnp.where(has_ended & was_trial, 0.0, state.iterations + 1),
        probed=jnp.where(is_decided, shares, state.probed),
        most_rungs=most_rungs,
    ), order


def _agree(shares: Array, most_gap: float) -> Array:
    """Whether two runs' draws differ little more than those of one, and nowhere by much."""
    gaps = shares[:, None] - shares
    within = (2 * shares * (1 - shares)).sum(axis=1).mean()
    between = (gaps**2).sum() / (len(shares) * (len(shares) - 1))
    return (between <= (MOST_SPREAD - 1) * within + FEW_BORDERS) & (jnp.abs(gaps).max() < most_gap)


def _have_crossed(probed: Array, shares: Array) -> Array:
    """Whether each indicator that these shares leave in doubt has changed within the probes."""
    in_doubt, within = jnp.abs(shares - 0.5) < 0.5 - IN_DOUBT, (probed * (1 - probed)).mean(axis=0)
    return in_doubt.any() & (~in_doubt | (within > LEAST_CROSSING * shares * (1 - shares))).all()


def _respaced(
    ladder: tempering.Ladder, mean_squares: Array, widest: float, most_rungs: Array
) -> tuple[tempering.Ladder, Array]:
    """A ladder of equal steps, and for each of its rungs the nearest old one.

    Between rungs at a distance d, a swap's log ratio is about N(-d², 2 d²).
    """
    rungs = np.arange(len(ladder.betas))
    distances = jnp.sqrt(jnp.sqrt(1 + jnp.nan_to_num(mean_squares, posinf=0)) - 1) + 1e-3
    along = jnp.pad(jnp.cumsum(jnp.where(rungs[1:] < ladder.size, distances, 1e-3)), (1, 0))
    # A ladder that stopped short may grow again, at the pace of its last step.
    logs = jnp.log(jnp.where(rungs < ladder.size, ladder.betas, HOTTEST))
    last = ladder.size - 1
    rate = distances[last - 1] / (logs[last - 1] - logs[last])
    along += (rungs > last) * rate * (logs[last] - np.log(HOTTEST))
    size = jnp.clip(jnp.ceil(along[-1] / SPACING) + 1, 2, most_rungs)
    places = rungs * jnp.minimum(along[-1] / (size - 1), widest)
    nearest = jnp.minimum(jnp.round(jnp.interp(places, along, 1.0 * rungs)).astype(int), last)
    return new_ladder(
        jnp.exp(jnp.interp(places, along, logs)), size, ladder.marks.shape[1]
    ), nearest
