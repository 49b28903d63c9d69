"""The density of a few modes of the fields in a patch of cells, and leapfrog steps under it.

They are routines, since XLA would spend most of the time on starting its small operations.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from stcluster.kernels import routines
from stcluster.kernels.routines import Machine, Memory, Number, Stored

from ..panel_likelihood import cell_terms

STATIONS = 32


class Patch(NamedTuple):
    """Its modes are over (contrast, time mode, space mode), and count from where they start."""

    logits: Stored  # (contrast, time, station), at the start
    fits: Stored  # (cluster, time, station)
    in_time: Stored  # (contrast, time, time mode)
    in_space: Stored  # (space mode, station)
    in_space_transposed: Stored
    start: Stored

    def logdensity(self, modes: Array) -> Array:
        value = routines.run(_log_likelihood, (self, modes), jnp.zeros(()))
        return value - ((self.start + modes) ** 2).sum() / 2

    def leapfrog(self, scale: Array, steps: Array, modes: Array, momentum: Array) -> tuple:
        """Gradients are in single precision. They only steer, so the steps are still reversible."""
        rough = jax.tree.map(jnp.float32, self)
        return routines.run(_leapfrog, (rough, scale, steps), (modes, momentum))


def _log_likelihood(machine: Machine, given: tuple[Patch, Memory], value: Memory) -> None:
    value[()] = _Cells(machine, given[0]).score(given[1])


def _leapfrog(machine: Machine, given: tuple[Patch, Memory, Memory], state: tuple) -> None:
    (patch, scale, steps), (modes, momentum) = given, state
    cells = _Cells(machine, patch)
    rounded, gradient = (machine.scratch(modes.shape, patch.logits.dtype) for _ in range(2))

    def each_row(update: Callable[[tuple], None]) -> None:
        contrasts, count, _ = modes.shape
        machine.loop(contrasts, lambda c: machine.loop(count, lambda a: update((c, a))))

    def drift(row: tuple) -> None:
        rounded[row] = modes[row] = modes[row] + 0.5 * scale[row] * momentum[row]

    def kick_and_drift(row: tuple) -> None:
        momentum[row] += scale[row] * (gradient[row] - patch.start[row] - modes[row])
        drift(row)

    def step(_: Number) -> None:
        each_row(drift)
        cells.score(rounded)
        cells.gradient(gradient)
        each_row(kick_and_drift)

    machine.loop(steps[()], step)


class _Cells:
    """The likelihood's working memory, in the patch's precision."""

    def __init__(self, machine: Machine, patch: Patch) -> None:
        self.machine, self.patch, dtype = machine, patch, patch.logits.dtype
        self.by_mode = machine.scratch(patch.start.shape, dtype)
        self.by_time = machine.scratch(patch.logits.shape, dtype)
        self.zeros = machine.scratch((STATIONS,), dtype)
        self.zeros[()] = 0.0

    def score(self, modes: Memory) -> Number:
        """It leaves the slopes in the logits for `gradient`."""
        machine, patch, by_mode, by_time = self.machine, self.patch, self.by_mode, self.by_time
        contrasts, times, count = patch.in_time.shape
        self._fill(by_mode, lambda c, a, j: modes[c, a, j] * patch.in_space[j], STATIONS)
        self._fill(by_time, lambda c, t, a: patch.in_time[c, t, a] * by_mode[c, a], count)
        total = machine.variable(self.zeros[()])

        def add_period(time: Number) -> None:
            logits = [patch.logits[c, time] + by_time[c, time] for c in range(contrasts)]
            fits = [patch.fits[k, time] for k in range(contrasts + 1)]
            terms, slopes, _ = cell_terms(machine, logits, fits)
            total.value += terms
            for c, slope in enumerate(slopes):
                by_time[c, time] = slope

        machine.loop(times, add_period)
        return machine.sum(total.value)

    def gradient(self, out: Memory) -> None:
        in_time, back = self.patch.in_time, self.patch.in_space_transposed
        by_mode, by_time = self.by_mode, self.by_time
        self._fill(by_mode, lambda c, a, t: in_time[c, t, a] * by_time[c, t], in_time.shape[1])
        self._fill(out, lambda c, a, i: by_mode[c, a, i] * back[i], STATIONS)

    def _fill(self, result: Memory, term: Callable, terms: int) -> None:
        """A product for each contrast. Their sums are independent, which keeps a CPU busy."""

        def fill(row: Number) -> None:
            sums = [self.machine.variable(self.zeros[()]) for _ in range(result.shape[0])]

            def add_term(j: Number) -> None:
                for c, total in enumerate(sums):
                    total.value += term(c, row, j)

            self.machine.loop(terms, add_term)
            for c, total in enumerate(sums):
                result[c, row] = total.value

        self.machine.loop(result.shape[1], fill)
