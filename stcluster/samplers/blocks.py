"""NUTS on one block of a sweep, with that block's own tuning."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import blackjax
import jax
import jax.numpy as jnp
from blackjax.mcmc.hmc import HMCState
from jax import Array
from jax.typing import ArrayLike

from stcluster.kernels.choices import select

from .adaptation import Adaptation, adapt, start_adaptation, step_size_of

EARLY_SHARE = 0.55
MEMORY = 20  # iterations over which the length of NUTS's trajectories is averaged
# Shares of NUTS's trajectory. It ends about half-way, which is too near for slow directions.
SHORTEST_HMC, LONGEST_HMC = 0.5, 1.2


class Block(NamedTuple):
    adaptation: Adaptation
    usual_steps: Array  # of NUTS, at the end of warm-up


def start_block(size: int) -> Block:
    return Block(start_adaptation(size), jnp.ones(()))


@dataclass
class BlockMoves:
    """The ``nuts`` of one sweep. Calls leave their results in ``tuned`` and ``stats``."""

    key: Array
    blocks: dict[str, Block]
    iteration: Array
    warmup: Array
    is_last: Array  # of the sweeps in this draw
    uses_hmc: bool  # in place of NUTS
    target_accept: float
    max_tree_depth: int
    tuned: dict[str, Block] = field(default_factory=dict)
    stats: dict[str, Any] = field(default_factory=lambda: {"diverging": False})

    def __call__(
        self,
        name: str,
        logdensity_fn: Callable,
        position: Array,
        inverse_mass_factor: ArrayLike = 1,
        early_depth: int | None = None,
        tuned: ArrayLike = True,
        retarget: Callable[[Any], Any] = lambda target: target,
        is_nearly_normal: bool = False,
    ) -> Array:
        """The factor multiplies the inverse mass, which is 1 where it is not ``tuned``.

        ``early_depth`` caps the trees in the first part of warm-up, where a poor mass matrix makes
        them needlessly long. ``retarget`` adjusts the user's target acceptance rate.

        If the bulk of very many coordinates ``is_nearly_normal``, NUTS turns after half an orbit,
        or misses that turn at great cost. Plain HMC then takes its place, for about that long.
        """
        block, is_warming = self.blocks[name], self.iteration < self.warmup
        step_size = step_size_of(block.adaptation.averaging, is_warming)
        arguments = (
            jax.random.fold_in(self.key, 1 + len(self.tuned)),
            blackjax.nuts.init(position, logdensity_fn),
            logdensity_fn,
            step_size,
            jnp.where(tuned, block.adaptation.inverse_mass, 1.0) * inverse_mass_factor,
        )
        full = partial(_nuts, *arguments, self.max_tree_depth)
        is_early = self.iteration < EARLY_SHARE * self.warmup
        early_depth = min(early_depth or self.max_tree_depth, self.max_tree_depth)
        if is_nearly_normal:
            most = 2 ** jnp.where(is_early, early_depth, min(self.max_tree_depth, 30)) - 1
            end, figures = _hmc(*arguments, jnp.minimum(jnp.pi / step_size, most / LONGEST_HMC))
        elif self.uses_hmc:
            end, figures = _hmc(*arguments, block.usual_steps)
        elif early_depth == self.max_tree_depth:
            end, figures = full()
        else:
            end, figures = jax.lax.cond(is_early, partial(_nuts, *arguments, early_depth), full)
        self._report(name, figures | {"step_size": step_size})
        if self.uses_hmc:  # never a draw's last sweep, which alone is tuned on
            self.tuned[name] = block
            return end.position

        adaptation = adapt(
            block.adaptation,
            end.position,
            end.logdensity_grad,
            figures["acceptance_rate"],
            retarget(self.target_accept),
            self.iteration,
            self.warmup,
        )
        usual_steps = block.usual_steps + (figures["n_steps"] - block.usual_steps) / MEMORY
        self.tuned[name] = select(is_warming & self.is_last, Block(adaptation, usual_steps), block)
        return end.position

    def _report(self, name: str, figures: dict[str, Array]) -> None:
        prefix = f"{name}_" if self.tuned else ""
        has_diverged = self.stats["diverging"] | figures["diverging"]
        if len(self.blocks) > 1:
            del figures["energy"]
        self.stats |= {prefix + key: value for key, value in figures.items()}
        self.stats["diverging"] = has_diverged


def _nuts(*arguments: Any) -> tuple[HMCState, dict[str, Array]]:
    end, info = blackjax.nuts.build_kernel()(*arguments)
    return end, nuts_stats(info, info.num_trajectory_expansions)


def _hmc(key: Array, *arguments: Any) -> tuple[HMCState, dict[str, Array]]:
    """The last argument is NUTS's usual number of steps. A random share of it cannot resonate."""
    length_key, key = jax.random.split(key)
    share = jax.random.uniform(length_key, minval=SHORTEST_HMC, maxval=LONGEST_HMC)
    steps = jnp.ceil(share * arguments[-1]).astype(int)
    end, info = blackjax.hmc.build_kernel()(key, *arguments[:-1], steps)
    return end, nuts_stats(info, jnp.ceil(jnp.log2(steps + 1)))


def nuts_stats(info: Any, tree_depth: Any) -> dict[str, Array]:
    return {
        "acceptance_rate": info.acceptance_rate,
        "diverging": info.is_divergent,
        "energy": info.energy,
        "n_steps": jnp.asarray(info.num_integration_steps, int),
        "tree_depth": jnp.asarray(tree_depth, int),
    }
