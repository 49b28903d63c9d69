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

from stcluster.compilation import TRACING
from stcluster.kernels.partition import select

from .adaptation import Adaptation, adapt, start_adaptation, step_size_of
from .engine import Draw, read_trace
from .pace import Pace, observe, start_pace, sweeps_per_draw

EARLY_SHARE = 0.55


class ChainState(NamedTuple):
    values: dict[str, Array]
    adaptations: dict[str, Adaptation]
    pace: Pace


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class BlockEngine:
    """``sweep(key, values, nuts, settled)`` updates every site, and calls ``nuts`` once for each
    block. ``settled`` rises from 0 to 1 in the first part of warm-up.
    ``sweep.sites(values)`` gives the sites, as a sweep may keep them in coordinates of its own.
    ``sweep.watched(values)`` is a vector whose mixing in warm-up sets the sweeps in a draw.
    A sweep that corrects NUTS by Metropolis-Hastings adds the outcome to its values, as ``kept``.

    Each block is tuned on its own. The usual sample stats are the first block's in the last sweep,
    but a draw diverges if any block does in any sweep.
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
        adaptations = {name: start_adaptation(n) for name, n in self.sweep.block_sizes.items()}
        with TRACING:
            (size,) = jax.eval_shape(type(self.sweep).watched, self.sweep, values).shape
        return ChainState(values, adaptations, start_pace(size))

    def step(
        self, key: Array, state: ChainState, iteration: Array, warmup: Array
    ) -> tuple[ChainState, dict]:
        sweeps = jnp.where(iteration < warmup, 1, sweeps_per_draw(state.pace))
        # Traced once, though it is asked for its shapes before it runs.
        sweep = jax.jit(lambda engine, *arguments: engine._sweep(*arguments))

        def again(index: Array, carry: tuple[ChainState, dict]) -> tuple[ChainState, dict]:
            state, stats = sweep(self, jax.random.fold_in(key, index), carry[0], iteration, warmup)
            return state, stats | {n: stats[n] | carry[1][n] for n in stats if "diverging" in n}

        shapes = sweep.eval_shape(self, key, state, iteration, warmup)[1]
        blank = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), shapes)
        state, stats = jax.lax.fori_loop(0, sweeps, again, (state, blank))
        is_watching = (EARLY_SHARE * warmup <= iteration) & (iteration < warmup)
        pace = select(
            is_watching, observe(state.pace, self.sweep.watched(state.values)), state.pace
        )
        return state._replace(pace=pace), stats | {"sweeps": sweeps}

    def _sweep(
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
            tuned: Any = True,
            least_target: float = 0.0,
        ) -> Array:
            """``lightness`` multiplies the inverse mass, which is 1 where it is not ``tuned``.
            ``early_depth`` caps the trees in the first part of warm-up, where a poor mass matrix
            makes them needlessly long. ``least_target`` is a floor on the target acceptance rate.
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
                    jnp.where(tuned, tuning.inverse_mass, 1.0) * lightness,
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
                jnp.maximum(self.target_accept, least_target),  # type: ignore[arg-type]
                iteration,
                warmup,
            )
            return end.position

        settled = jnp.minimum((iteration + 1) / (EARLY_SHARE * warmup + 1), 1.0)
        values = self.sweep(jax.random.fold_in(key, 0), state.values, nuts, settled)
        if "kept" in values:
            stats["correction_accepted"] = values.pop("kept")
        return ChainState(values, adaptations, state.pace), stats

    def record(self, state: ChainState, stats: dict) -> Draw:
        log_probs, trace = compute_log_probs(self.body, (), {}, self.sweep.sites(state.values))
        return read_trace(trace, {**stats, "lp": jnp.stack(list(log_probs.values())).sum()})
