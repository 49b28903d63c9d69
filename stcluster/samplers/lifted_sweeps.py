"""Sweeps under a density whose `Valleys` are lifted, thinned back to the posterior.

A state is a draw with probability exp(-lift), and otherwise the chain goes on. The states that are
kept form a Markov chain of their own, whose stationary law is exactly the posterior.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from stcluster.kernels.choices import only_if, select
from stcluster.util.arrays import zeros_of
from stcluster.util.compilation import TRACING

from .adaptation import WINDOW_ENDS
from .blocks import EARLY_SHARE
from .pace import sweeps_per_draw
from .sweep_sampler import ChainState, SweepSampler
from .valleys import no_valleys

EXPLORING = float(WINDOW_ENDS[-1]), 0.95  # shares of warm-up, once the mass matrix is final
SLOW_PACE = 3  # sweeps a draw, from which a chain looks for valleys
EFFORT = 6  # draws' worth of sweeps in each iteration of warm-up, once it does
LEAST_SURPLUS = 1.05  # of a lift that is worth refining
FULL_ATTEMPTS = 2  # beyond so many, a draw's attempts share their sweeps


class _Attempts(NamedTuple):
    made: Array
    is_over: Array
    state: ChainState
    stats: dict


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LiftedSweeps(SweepSampler):
    """The sweep is a dataclass whose ``levels(values)`` are ``(cluster, time)``. Every update that
    moves them adds its field ``lift``, a function of them, to the log density.
    """

    sweep: Any

    def start_at(self, values: dict[str, Any]) -> ChainState:
        with TRACING:
            shape = jax.eval_shape(type(self.sweep).levels, self.sweep, values).shape
        return super().start_at(values | {"valleys": no_valleys(*shape)})

    def step(
        self, key: Array, state: ChainState, iteration: Array, warmup: Array
    ) -> tuple[ChainState, dict]:
        attempts = state.values["valleys"].surplus  # that a draw is expected to need
        sharing = replace(self, shares=jnp.maximum(attempts / FULL_ATTEMPTS, 1))
        once = jax.jit(SweepSampler.step)

        def attempt(old: _Attempts) -> _Attempts:
            sweep_key, keep_key = jax.random.split(jax.random.fold_in(key, old.made))
            new, stats = once(sharing, sweep_key, old.state, iteration, warmup)
            stats["sweeps"] += old.stats["sweeps"]
            stats["diverging"] |= old.stats["diverging"]
            has_tried = (old.made + 1 >= EFFORT) | ~self._is_learning(new, iteration, warmup)
            is_over = jnp.where(iteration < warmup, has_tried, self._is_kept(keep_key, new.values))
            return _Attempts(old.made + 1, is_over, new, stats)

        shapes = once.eval_shape(sharing, key, state, iteration, warmup)[1]
        first = _Attempts(jnp.int32(0), jnp.array(False), state, zeros_of(shapes))
        return jax.lax.while_loop(lambda each: ~each.is_over, attempt, first)[2:]

    def _is_kept(self, key: Array, values: dict) -> Array:
        """So is a state that is not a number, or the attempts would never end."""
        return ~(jax.random.exponential(key) < values["valleys"].lift(self.sweep.levels(values)))

    def _is_learning(self, state: ChainState, iteration: Array, warmup: Array) -> Array:
        is_slow = sweeps_per_draw(state.pace, SLOW_PACE) == SLOW_PACE
        valleys = state.values["valleys"]
        is_unfinished = valleys.is_exploring | (valleys.surplus > LEAST_SURPLUS)
        is_due = (iteration >= EXPLORING[0] * warmup) & (iteration < warmup)
        return is_due & (is_unfinished | (is_slow & (iteration < EXPLORING[1] * warmup)))

    def _sweep(
        self, key: Array, state: ChainState, iteration: Array, warmup: Array, *last: Any
    ) -> tuple[ChainState, dict]:
        valleys = state.values["valleys"]
        lifted = replace(self, sweep=replace(self.sweep, lift=valleys.lift))
        new, stats = SweepSampler._sweep(lifted, key, state, iteration, warmup, *last)
        level, is_learning = (
            self.sweep.levels(new.values),
            self._is_learning(state, iteration, warmup),
        )
        is_watching = (iteration >= EARLY_SHARE * warmup) & (iteration < EXPLORING[0] * warmup)
        is_exploring = is_learning & (iteration < EXPLORING[1] * warmup)
        valleys = select(is_watching, valleys.watching(level), valleys)
        valleys = only_if(is_learning, lambda old: old.visiting(level, is_exploring), valleys)
        # An explorer's wanderings would look like slow mixing.
        pace = select(is_exploring, state.pace, new.pace)
        return ChainState(new.values | {"valleys": valleys}, new.blocks, pace), stats
