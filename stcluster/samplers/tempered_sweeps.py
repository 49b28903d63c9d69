"""A zoo mixture's own sweep under parallel tempering."""

import math
from dataclasses import dataclass, replace
from typing import Any, Protocol

import jax
from jax import Array

from stcluster.util.arrays import Values

from . import tempering
from .jumps.sampler import JumpingSweeps
from .sampler import Draw, Sampler, Task
from .sweep_sampler import ChainState, Sweep, SweepSampler, sweep_sampler
from .tempered import Rung, TemperedSampler, pairs_apart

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


def mixture_sampler(sweep: MixtureSweep, task: Task) -> Sampler | None:
    sampler, label = sweep_sampler(sweep, task), task.sites.get("label")
    if sampler is None or label is None:
        return sampler
    if math.prod(label.shape) <= MOST_LABELS:
        return TemperedSweeps(sampler)
    return JumpingSweeps(sampler) if hasattr(sweep, "landscape") else sampler
