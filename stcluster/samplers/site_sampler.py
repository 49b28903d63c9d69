"""Start, warm-up and bookkeeping around the general hybrid kernel, for any NumPyro model."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from stcluster.kernels import collapsed, hybrid
from stcluster.util.arrays import Arrays
from stcluster.util.compilation import TRACING, compiled

from .adaptation import Adaptation, adapt, start_adaptation, step_size_of
from .blocks import nuts_stats
from .chains import TracedSampler
from .cores import ALL_BUT_ONE_CORE
from .density import Coordinates, Density
from .keys import chain_keys
from .sampler import Draw, Task, read_trace
from .sites import SlotSites
from .starts import random_start
from .updates import Choice, SiteKernel, site_kernel

_IMPUTING = 2**20  # far from the keys that splitting gives the kernels


class ChainState(NamedTuple):
    kernel: hybrid.HybridState
    adaptation: Adaptation


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SiteSampler(TracedSampler):
    density: Density
    site_kernels: tuple[SiteKernel, ...]
    target_accept: float
    max_tree_depth: int = field(metadata={"static": True})
    slots: SlotSites | None = field(default=None, metadata={"static": True})

    @property
    def summary(self) -> str:
        parts = [f"{kernel.name} for {kernel.site.name}" for kernel in self.site_kernels]
        if self.density.nuts_sites:
            parts.append("NUTS for " + ", ".join(site.name for site in self.density.nuts_sites))
        parts += [f"predictive draws for {name}" for name in sorted(self.density.names("imputed"))]
        return "; ".join(parts)

    def start(self, key: Array, chain: int = 0, given: Arrays | None = None) -> ChainState:
        # It is brief, but runs a model that may do anything, and not all of it compiled.
        with ALL_BUT_ONE_CORE, TRACING:
            state = jax.block_until_ready(random_start(self.density, key, given))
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
        stats = nuts_stats(nuts, nuts.num_trajectory_expansions) | {"step_size": step_size}
        stats |= {f"{name}_acceptance_rate": rate for name, rate in rates.items()}
        return ChainState(moved, adaptation), stats

    def _move(
        self, key: Array, state: hybrid.HybridState, step_size: Array, inverse_mass: Array
    ) -> tuple[hybrid.HybridState, hybrid.HybridInfo]:
        summed = next((k for k in self.site_kernels if k.choice == "collapsed"), None)
        rest = [kernel for kernel in self.site_kernels if kernel is not summed]
        updates = {kernel.site.name: partial(kernel.update, self.density) for kernel in rest}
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
        draw = read_trace(trace, {**stats, "lp": lp})
        return draw._replace(posterior=self.slots.by_region(draw.posterior)) if self.slots else draw


def site_sampler(
    task: Task, choices: Mapping[str, Choice], coordinates: Coordinates | None = None
) -> SiteSampler:
    """Pick a kernel from the distribution at each discrete site, and give the rest to NUTS."""
    sites = tuple(task.sites.values())
    for_nuts = tuple(s for s in sites if s.kind == "continuous" and s.name not in choices)
    rest = [s for s in sites if s.is_latent and s.kind != "imputed" and s not in for_nuts]
    density, found = Density(task.body, coordinates, sites, for_nuts), []
    if rest:
        point = random_start(density, chain_keys(0, 0)[0]).position
        found = [
            site_kernel(s, choices.get(s.name), task.partitions.get(s.name), density, point)
            for s in rest
        ]
    # NUTS can sum out one site. The one with the most labels gains most.
    summable = [k for k in found if k.choice == "collapsed" and density.size]
    summed = max(summable, key=lambda k: math.prod(k.site.shape), default=None)
    kernels = tuple(
        replace(k, choice="allocation") if k.choice == "collapsed" and k is not summed else k
        for k in found
    )
    return SiteSampler(density, kernels, task.target_accept, task.max_tree_depth)


_start_adaptation = compiled(start_adaptation, static_argnums=0)
