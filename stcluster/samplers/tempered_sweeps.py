"""A zoo mixture's own sweep under parallel tempering, and the choice of a mixture's sampler."""

import math
from dataclasses import dataclass, replace
from typing import Any, Protocol

import jax
import numpy as np
from jax import Array

from stcluster.util.arrays import Values

from . import tempering
from .jumps.anchors import Anchors
from .jumps.sampler import JumpingSweeps
from .lifted_sweeps import LiftedSweeps
from .sampler import Draw, Sampler, Task
from .sweep_sampler import ChainState, Sweep, SweepSampler, sweep_sampler
from .tempered import Rung, TemperedSampler, TemperedState, coldest, pairs_apart

# A ladder needs rungs in proportion to the root of the labels. With more, too few swaps succeed.
MOST_LABELS = 100


class MixtureSweep(Sweep, Protocol):
    """A dataclass whose values hold a ``label``."""

    @property
    def power(self) -> Array | float:
        """A field: the power to which every update raises the likelihood given the labels."""

    def log_likelihood(self, values: Values) -> Array:
        """Given the labels, up to a constant."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TemperedSweeps(TemperedSampler):
    sampler: SweepSampler

    @property
    def _sweep(self) -> Any:
        return self.sampler.sweep

    def unextended(self) -> SweepSampler:
        return self.sampler

    def _probes(self, key: Array, chain: int) -> list[Rung]:
        states = map(self.sampler.start, jax.random.split(key, tempering.PROBES))
        return [(state.values, state[1:]) for state in states]

    def _move(
        self, key: Array, rung: Rung, beta: Array, rungs: Array, iteration: Array, warmup: Array
    ) -> tuple[Rung, dict]:
        sampler = replace(self.sampler, sweep=replace(self._sweep, power=beta), shares=rungs)
        state, stats = sampler.step(key, ChainState(rung[0], *rung[1]), iteration, warmup)
        return (state.values, state[1:]), stats

    def _energy(self, replica: Values) -> Array:
        return self._sweep.log_likelihood(replica)

    def _apart(self, replica: Values) -> Array:
        return pairs_apart(replica["label"])

    def _record(self, rung: Rung, stats: dict) -> Draw:
        return self.sampler.record(ChainState(rung[0], *rung[1]), stats)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class JumpingLadder(JumpingSweeps):
    """The coldest rung of a `TemperedSweeps` jumps too, over barriers that no rung melts."""

    def unextended(self) -> SweepSampler:
        return self.sampler.unextended()

    def _first(self, key: Array, found: list[dict], rng: np.random.Generator) -> tuple[Any, dict]:
        """A poor start would make the trial build a ladder to do what one jump does."""
        inner = self.sampler.start(key)
        return inner, self._chain(inner).values

    def _guided(self, anchors: Anchors) -> TemperedSweeps:
        """The hotter rungs are not in those modes."""
        return self.sampler

    def _chain(self, inner: TemperedState) -> ChainState:
        values, tuning = coldest(inner)
        return ChainState(values, *tuning)

    def _holding(self, inner: TemperedState, chain: ChainState) -> TemperedState:
        rungs, cold = inner.replicas.kernel[:2], (chain.values, chain[1:])
        replicas, tuning = jax.tree.map(lambda rows, row: rows.at[0].set(row), rungs, cold)
        return TemperedState(inner.replicas.holding(position=replicas, shared=tuning))


def mixture_sampler(sweep: MixtureSweep, task: Task) -> Sampler | None:
    sampler, label = sweep_sampler(sweep, task), task.sites.get("label")
    if sampler is None or label is None:
        return sampler
    can_jump = hasattr(sweep, "landscape")
    if math.prod(label.shape) > MOST_LABELS:
        if hasattr(sweep, "lift"):
            return LiftedSweeps(**vars(sampler))
        return JumpingSweeps(sampler) if can_jump else sampler
    return JumpingLadder(TemperedSweeps(sampler)) if can_jump else TemperedSweeps(sampler)
