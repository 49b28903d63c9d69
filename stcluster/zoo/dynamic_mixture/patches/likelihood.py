"""The log likelihood of a patch of cells, as a few modes of the fields move, and its gradient.

It is one routine, since XLA would spend most of the time on starting its small operations.
"""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from stcluster.kernels import routines
from stcluster.kernels.routines import Machine, Memory, Number, Stored

from ..panel_likelihood import cell_terms

STATIONS = 32


class Patch(NamedTuple):
    logits: Stored  # (contrast, time, station), where the modes are zero
    fits: Stored  # (cluster, time, station)
    in_time: Stored  # (contrast, time, time mode)
    in_space: Stored  # (space mode, station)
    in_space_transposed: Stored


def value_and_gradient(patch: Patch, modes: Array) -> tuple[Array, Array]:
    """``modes`` are over (contrast, time mode, space mode)."""
    return routines.run(_routine, (patch, modes), (jnp.zeros(()), jnp.zeros_like(modes)))


def _routine(machine: Machine, given: tuple[Patch, Memory], out: tuple[Memory, Memory]) -> None:
    (patch, modes), (value, gradient) = given, out
    contrasts, times, count = patch.in_time.shape
    by_mode = machine.scratch((contrasts, count, STATIONS), float)
    by_time = machine.scratch((contrasts, times, STATIONS), float)
    zeros = machine.scratch((STATIONS,), float)
    zeros[()] = 0.0

    def products(result: Memory, left: Any, right: Any, inner: int) -> None:
        """For each contrast. Their sums are independent, which keeps the processor busy."""

        def fill(row: Number) -> None:
            sums = [machine.variable(zeros[()]) for _ in range(contrasts)]

            def add_term(j: Number) -> None:
                for c, total in enumerate(sums):
                    total.value += left(c, row, j) * right(c, j)

            machine.loop(inner, add_term)
            for c, total in enumerate(sums):
                result[c, row] = total.value

        machine.loop(result.shape[1], fill)

    def score(total: Any, time: Number) -> None:
        logits = [patch.logits[c, time] + by_time[c, time] for c in range(contrasts)]
        fits = [patch.fits[k, time] for k in range(contrasts + 1)]
        terms, slopes, _ = cell_terms(machine, logits, fits)
        total.value += terms
        for c, slope in enumerate(slopes):
            by_time[c, time] = slope

    products(by_mode, lambda c, a, j: modes[c, a, j], lambda c, j: patch.in_space[j], STATIONS)
    products(by_time, lambda c, t, a: patch.in_time[c, t, a], lambda c, a: by_mode[c, a], count)
    total = machine.variable(zeros[()])
    machine.loop(times, partial(score, total))
    value[()] = machine.sum(total.value)
    products(by_mode, lambda c, a, t: patch.in_time[c, t, a], lambda c, t: by_time[c, t], times)
    back = patch.in_space_transposed
    products(gradient, lambda c, a, i: by_mode[c, a, i], lambda c, i: back[i], STATIONS)
