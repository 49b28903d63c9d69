"""The sampler for a zoo model that brings its own sweep over blocks of sites."""

import threading
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.infer.util import compute_log_probs

from stcluster.kernels.choices import select
from stcluster.util.arrays import Values, zeros_of
from stcluster.util.compilation import TRACING

from .blocks import EARLY_SHARE, Block, BlockMoves, start_block
from .chains import TracedSampler
from .keys import numpy_generator
from .pace import Pace, observe, start_pace, sweeps_per_draw
from .sampler import Draw, Model, Task, read_trace

# A start is many small NumPy calls. Two at once fight over the GIL, and take longer than in turn.
STARTING = threading.Lock()


class ChainState(NamedTuple):
    values: dict[str, Any]
    blocks: dict[str, Block]
    pace: Pace


class Sweep(Protocol):
    """A pytree that updates every site of a model. A chain's values may be in its own terms."""

    most_sweeps: int  # in one draw
    repeats_with_hmc: bool  # whether all but a draw's last sweep use plain HMC in place of NUTS

    @property
    def summary(self) -> str:
        """Which kernel updates which sites."""

    @property
    def block_sizes(self) -> dict[str, int]:
        """The length of each vector that NUTS moves."""

    def start(self, rng: np.random.Generator) -> dict[str, Any]:
        """A chain's first values. Other chains are being traced, so it must not run NumPyro."""

    def __call__(self, key: Array, values: Values, nuts: BlockMoves, settled: Array) -> Values:
        """Call ``nuts`` once for each block. ``settled`` rises from 0 to 1 early in warm-up.

        A sweep that corrects NUTS by Metropolis-Hastings adds the outcome, as ``kept``.
        """

    def sites(self, values: Values) -> Values:
        """The value of every latent site."""

    def watched(self, values: Values) -> Array:
        """A vector whose mixing in warm-up sets the sweeps in a draw."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SweepSampler(TracedSampler):
    """Each block is tuned on its own. The usual sample stats are the first block's in the last
    sweep, but a draw diverges if any block does in any sweep.
    """

    body: Model
    sweep: Sweep
    target_accept: float
    max_tree_depth: int = field(metadata={"static": True})
    shares: Array | int = 1  # of a draw's most sweeps, where rungs or attempts each take one

    @property
    def summary(self) -> str:
        return self.sweep.summary

    def start(self, key: Array, chain: int = 0) -> ChainState:
        rng = numpy_generator(key)
        with STARTING:
            values = self.sweep.start(rng)
        return self.start_at(values)

    def start_at(self, values: dict[str, Any]) -> ChainState:
        blocks = {name: start_block(n) for name, n in self.sweep.block_sizes.items()}
        with TRACING:
            (size,) = jax.eval_shape(type(self.sweep).watched, self.sweep, values).shape
        return ChainState(values, blocks, start_pace(size))

    def step(
        self, key: Array, state: ChainState, iteration: Array, warmup: Array
    ) -> tuple[ChainState, dict]:
        # Warm-up uses the pace as soon as it has one, so that a doubtful chain is watched longer.
        sweeps = sweeps_per_draw(state.pace, jnp.maximum(self.sweep.most_sweeps // self.shares, 1))
        # Traced once, though it is asked for its shapes before it runs.
        sweep = jax.jit(lambda sampler, *arguments: sampler._sweep(*arguments), static_argnums=6)
        uses_hmc = self.sweep.repeats_with_hmc

        def again(index: Array, carry: tuple, uses_hmc: bool = uses_hmc) -> tuple:
            own_key, is_last = jax.random.fold_in(key, index), index == sweeps - 1
            state, stats = sweep(self, own_key, carry[0], iteration, warmup, is_last, uses_hmc)
            return state, stats | {n: stats[n] | carry[1][n] for n in stats if "diverging" in n}

        shapes = sweep.eval_shape(self, key, state, iteration, warmup, sweeps == 1, uses_hmc)[1]
        state, stats = jax.lax.fori_loop(0, sweeps - uses_hmc, again, (state, zeros_of(shapes)))
        if uses_hmc:  # Not a branch in the loop, of which vectorised chains would run both sides.
            state, stats = again(sweeps - 1, (state, stats), uses_hmc=False)
        return state, stats | {"sweeps": sweeps}

    def _sweep(
        self,
        key: Array,
        state: ChainState,
        iteration: Array,
        warmup: Array,
        is_last: Array,
        uses_hmc: bool,
    ) -> tuple[ChainState, dict]:
        settings = uses_hmc, self.target_accept, self.max_tree_depth
        nuts = BlockMoves(key, state.blocks, iteration, warmup, is_last, *settings)
        settled = jnp.minimum((iteration + 1) / (EARLY_SHARE * warmup + 1), 1.0)
        values = self.sweep(jax.random.fold_in(key, 0), state.values, nuts, settled)
        if "kept" in values:
            nuts.stats["correction_accepted"] = values.pop("kept")
        is_watching = (EARLY_SHARE * warmup <= iteration) & (iteration < warmup)
        pace = select(is_watching, observe(state.pace, self.sweep.watched(values)), state.pace)
        return ChainState(values, nuts.tuned, pace), nuts.stats

    def record(self, state: ChainState, stats: dict) -> Draw:
        log_probs, trace = compute_log_probs(self.body, (), {}, self.sweep.sites(state.values))
        return read_trace(trace, {**stats, "lp": jnp.stack(list(log_probs.values())).sum()})


def sweep_sampler(sweep: Sweep, task: Task) -> SweepSampler | None:
    settings = task.target_accept, task.max_tree_depth
    return None if task.changes else SweepSampler(task.body, sweep, *settings)
