"""The engine for a zoo model that brings its own sweep over blocks of sites."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.infer.util import compute_log_probs

from .adaptation import Adaptation, adapt, start_adaptation, step_size_of
from .engine import Draw, read_trace

EARLY_SHARE = 0.55


class ChainState(NamedTuple):
    values: dict[str, Array]
    adaptations: dict[str, Adaptation]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class BlockEngine:
    """``sweep(key, values, nuts)`` updates every site, and calls ``nuts`` once for each block.
    ``sweep.sites(values)`` gives the sites, as a sweep may keep them in coordinates of its own.

    Each block is tuned on its own. The usual sample stats are the first block's, but a draw
    diverges if any block does.
    """

    body: Any
    sweep: Any
    target_accept: float
    max_tree_depth: int = field(metadata={"static": True})

    @property
    def summary(self) -> str:
        return self.sweep.summary

    def start(self, key: Array) -> ChainState:
        values = self.sweep.start(np.random.default_rng(np.asarray(jax.random.key_data(key))))
        sizes = self.sweep.block_sizes
        return ChainState(values, {name: start_adaptation(size) for name, size in sizes.items()})

    def step(
        self, key: Array, state: ChainState, iteration: Array, warmup: Array
    ) -> tuple[ChainState, dict]:
        adaptations: dict[str, Adaptation] = {}
        stats: dict[str, Any] = {"diverging": False}

        def nuts(
            block: str,
            logdensity_fn: Callable,
            position: Array,
            lightness: Any = 1,
            early_depth: int | None = None,
        ) -> Array:
            """``lightness`` multiplies the inverse mass. ``early_depth`` caps the trees in the
            first part of warm-up, where a poor mass matrix makes them needlessly long.
            """
            tuning = state.adaptations[block]
            step_size = step_size_of(tuning.averaging, iteration < warmup)
            start = blackjax.nuts.init(position, logdensity_fn)

            def move(depth: int) -> tuple:
                return blackjax.nuts.build_kernel()(
                    jax.random.fold_in(key, 1 + len(adaptations)),
                    start,
                    logdensity_fn,
                    step_size,
                    tuning.inverse_mass * lightness,
                    depth,
                )

            full = partial(move, self.max_tree_depth)
            if early_depth is None or early_depth >= self.max_tree_depth:
                end, info = full()
            else:
                is_early = iteration < EARLY_SHARE * warmup
                end, info = jax.lax.cond(is_early, partial(move, early_depth), full)
            prefix = f"{block}_" if adaptations else ""
            stats["diverging"] |= info.is_divergent
            if prefix:
                stats[f"{prefix}diverging"] = info.is_divergent
            if len(state.adaptations) == 1:
                stats["energy"] = info.energy
            stats[f"{prefix}acceptance_rate"] = info.acceptance_rate
            stats[f"{prefix}n_steps"] = info.num_integration_steps
            stats[f"{prefix}tree_depth"] = info.num_trajectory_expansions
            stats[f"{prefix}step_size"] = step_size
            adaptations[block] = adapt(
                tuning,
                end.position,
                end.logdensity_grad,
                info.acceptance_rate,
                self.target_accept,
                iteration,
                warmup,
            )
            return end.position

        values = self.sweep(jax.random.fold_in(key, 0), state.values, nuts)
        return ChainState(values, adaptations), stats

    def record(self, state: ChainState, stats: dict) -> Draw:
        log_probs, trace = compute_log_probs(self.body, (), {}, self.sweep.sites(state.values))
        return read_trace(trace, {**stats, "lp": jnp.stack(list(log_probs.values())).sum()})
