"""Start, warm-up and bookkeeping around the general hybrid kernel, for any NumPyro model."""

from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from stcluster.kernels import collapsed, hybrid, trees
from stcluster.util.compilation import compiled

from .adaptation import Adaptation, adapt, start_adaptation, step_size_of
from .density import Density
from .sampler import Draw, read_trace
from .starts import random_start
from .updates import SiteKernel

_IMPUTING = 2**20  # far from the keys that splitting gives the kernels


class ChainState(NamedTuple):
    kernel: hybrid.HybridState
    adaptation: Adaptation


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class HybridEngine:
    density: Density
    site_kernels: tuple[SiteKernel, ...]
    target_accept: float
    max_tree_depth: int = field(metadata={"static": True})
    # The partition site of a zoo model, whose fits give the clusters' values by region.
    by_region: str | None = field(default=None, metadata={"static": True})

    @property
    def summary(self) -> str:
        parts = [f"{kernel.name} for {kernel.site.name}" for kernel in self.site_kernels]
        if self.density.nuts_sites:
            parts.append("NUTS for " + ", ".join(site.name for site in self.density.nuts_sites))
        parts += [f"predictive draws for {name}" for name in sorted(self.density.names("imputed"))]
        return "; ".join(parts)

    def start(self, key: Array) -> ChainState:
        state = random_start(self.density, key)
        return ChainState(state, _start_adaptation(len(state.logdensity_grad)))

    def step(
        self, key: Array, state: ChainState, iteration: Array, warmup: Array
    ) -> tuple[ChainState, dict]:
        step_size = step_size_of(state.adaptation.averaging, iteration < warmup)
        moved, (nuts, rates) = self._move(
            key, state.kernel, step_size, state.adaptation.inverse_mass
        )
        if self.density.names("imputed"):
            # Some of JAX's samplers accept its default kind of key alone.
            own_key = jax.random.key(
                jax.random.bits(jax.random.fold_in(key, _IMPUTING), dtype=jnp.uint32)
            )
            others = self.density.imputed(own_key, *moved.position)
            moved = moved._replace(position=(moved.position[0], others))
        adaptation = adapt(
            state.adaptation,
            moved.position[0],
            moved.logdensity_grad,
            nuts.acceptance_rate,
            self.target_accept,
            iteration,
            warmup,
        )
        return ChainState(moved, adaptation), {
            "acceptance_rate": nuts.acceptance_rate,
            "diverging": nuts.is_divergent,
            "energy": nuts.energy,
            "n_steps": nuts.num_integration_steps,
            "tree_depth": nuts.num_trajectory_expansions,
            "step_size": step_size,
            **{f"{name}_acceptance_rate": rate for name, rate in rates.items()},
        }

    def _move(
        self, key: Array, state: hybrid.HybridState, step_size: Array, inverse_mass: Array
    ) -> tuple[hybrid.HybridState, hybrid.HybridInfo]:
        summed = next((k for k in self.site_kernels if k.choice == "collapsed"), None)
        updates = {
            k.site.name: partial(k.update, self.density)
            for k in self.site_kernels
            if k is not summed
        }
        if summed is None:
            kernel = hybrid.build_kernel(updates)
            return kernel(key, state, self.density, step_size, inverse_mass, self.max_tree_depth)

        discrete_key, collapsed_key = jax.random.split(key)
        others, rates = hybrid.update_discrete(discrete_key, updates, *state.position)
        name, first = summed.site.name, summed.site.values.start
        moved, info = collapsed.build_kernel()(
            collapsed_key,
            collapsed.init((state.position[0], others[name] - first)),
            lambda position: summed.factorize(self.density, position, others),
            step_size,
            inverse_mass,
            lambda position, labels: self.density(position, {**others, name: labels + first}),
            self.max_tree_depth,
        )
        position = (moved.position[0], {**others, name: moved.position[1] + first})
        # Only warm-up reads the gradient on this route, and nothing reads the density.
        state = state._replace(position=position, logdensity_grad=info.logdensity_grad)
        return state, hybrid.HybridInfo(info.nuts, {**rates, name: info.acceptance_rate})

    def record(self, state: ChainState, stats: dict) -> Draw:
        values = self.density.values(*state.kernel.position)
        log_probs, trace = self.density.log_probs(values)
        lp = jnp.stack([value.sum() for value in log_probs.values()]).sum()
        for kernel in self.site_kernels:
            if kernel.site.kind == "partition":
                lp += kernel.data.log_prior[kernel.data.count(values[kernel.site.name])]
        if self.by_region is not None:
            labels = values[self.by_region]
            values = {name: value[labels] for name, value in values.items()}
            _, trace = self.density.log_probs(
                {**values, self.by_region: trees.first_members(labels)}
            )
        return read_trace(trace, {**stats, "lp": lp})


_start_adaptation = compiled(start_adaptation, static_argnums=0)
