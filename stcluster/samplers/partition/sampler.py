"""The sampler of a partition whose clusters own their parameters.

Cheap moves explore on a surrogate's scores, and the exact chain takes from them what the true
density accepts. Early in warm-up it only follows them, to show where the curves lie.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.adaptation.step_size import DualAveragingAdaptationState
from jax import Array
from numpyro import handlers

from stcluster.distributions import SpanningTreePartition
from stcluster.kernels.choices import select
from stcluster.kernels.subtrees import hybrid
from stcluster.kernels.subtrees.correction import ListedTarget, Rows
from stcluster.kernels.subtrees.hybrid import HybridInfo, HybridState, Scores, Space, Tuning
from stcluster.samplers import tempering
from stcluster.samplers.adaptation import start_averaging, step_size_of, update_averaging
from stcluster.samplers.chains import TracedSampler
from stcluster.samplers.keys import numpy_generator
from stcluster.samplers.sampler import Draw, Model, Task, read_trace
from stcluster.util.arrays import STATIC, Arrays, Values
from stcluster.util.compilation import compiled

from . import large_maps
from .exploring import Explorer, Plan, first_scores, space_of
from .replicas import first_replicas
from .starts import scattered_labels
from .surrogate import Surrogate

ADOPT_EVERY = 10
SWAP_SHARES = 0.05, 0.8  # the least and the most iterations that try to swap whole maps
CLUSTERS_PER_REFUSAL, MOST_CAUTION = 20, 5


class PartitionTarget(ListedTarget, Protocol):
    """What the sampler needs of a model, beside what the kernel does."""

    @property
    def first_curves(self) -> Array: ...

    @property
    def own(self) -> Any:
        """The regions' own parameters, which the clusters' steps leave alone, or None."""

    def given(self, own: Any) -> "PartitionTarget": ...

    def update_own(self, key: Array, clusters: Rows) -> tuple[Any, Array]:
        """From each region's cluster. Also gives what each adds to that cluster's log density."""

    def sites(self, parameters: Array) -> tuple[Values, Values]:
        """By region: the sites of its cluster, from that one's parameters, and its own."""

    def curves(self, parameters: Array) -> Array:
        """Over (region, time), from the parameters of each region's cluster."""

    def surrogate(self, mean: Array, variance: Array) -> Surrogate:
        """The cheap scores, at their best for curves with these moments."""


class Tuner(NamedTuple):
    step_size: DualAveragingAdaptationState
    window_size: Array
    swap_rate: Array
    curves: tuple[Array, ...]  # their count, sum and sum of squares in this round


class ChainState(NamedTuple):
    exact: HybridState
    explorer: Explorer
    tuner: Tuner
    own: Any


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PartitionSampler(TracedSampler):
    """For a model with one partition site and, in one plate, sites for each cluster."""

    body: Model
    target: PartitionTarget
    prior: SpanningTreePartition
    space: Space
    target_accept: float
    max_tree_depth: int = field(metadata=STATIC)
    site: str = field(metadata=STATIC)

    is_vectorisable = False  # each chain would do the cluster fits of all

    @property
    def summary(self) -> str:
        return f"tempered subtree moves for {self.site}; NUTS for each cluster's sites"

    def start(self, key: Array, chain: int = 0) -> ChainState:
        labels = scattered_labels(self.prior, chain, tempering.PROBES, numpy_generator(key))
        return first_state(self, labels)

    def taken_over(self, saved: Arrays, first: ChainState) -> ChainState:
        labels = scattered_labels(self.prior, 0, tempering.PROBES, np.random.default_rng(0))
        labels[0] = saved[".kernel.position"]
        return jax.tree.map(np.array, first_state(self, labels))

    def step(
        self, key: Array, state: ChainState, iteration: Array, warmup: Array
    ) -> tuple[ChainState, dict]:
        step_key, own_key = jax.random.split(key)
        ends, warming = tempering.round_ends(warmup), iteration < warmup
        is_new, is_exact = ~state.exact.clusters.listing.count.any(), iteration >= ends[-1]
        state = self._refitted(state, is_new | (warming & (iteration == ends).any()))
        tuner, target = state.tuner, self.target.given(state.own)
        tuning = Tuning(
            step_size=step_size_of(tuner.step_size, warming),
            adopts=is_new | (~is_exact & ((ends[-1] - iteration) % ADOPT_EVERY == 1)),
            exact=is_exact,
            num_windows=jnp.ceil(len(self.space.nearest) / tuner.window_size).astype(jnp.int32),
            swap_share=tuner.swap_rate.clip(*SWAP_SHARES),
        )
        plan = Plan(target, self.space, iteration, warmup, tuning, self.max_tree_depth)
        explorer, exact, info, stats = state.explorer.step(step_key, state.exact, plan)
        state, (nuts, counts) = state._replace(exact=exact, explorer=explorer), info
        if state.own is not None:
            state = self._with_own_updated(own_key, state, tuning)
        tuner = jax.lax.cond(warming, lambda: self._tuned(state, info, tuning), lambda: tuner)
        return state._replace(tuner=tuner), stats | {
            "acceptance_rate": nuts.acceptance_rate,
            "diverging": nuts.is_divergent,
            "n_steps": nuts.num_integration_steps,
            "tree_depth": nuts.num_trajectory_expansions,
            "step_size": tuning.step_size,
            "partition_proposed": counts.proposed,
            "partition_accepted": counts.accepted,
            "cluster_fits": counts.fits,
            "failed_cluster_fits": counts.failed_fits,
        }

    def _with_own_updated(self, key: Array, state: ChainState, tuning: Tuning) -> ChainState:
        clusters = state.exact.clusters
        own, changes = jax.lax.cond(
            tuning.adopts | tuning.exact,
            lambda: self.target.given(state.own).update_own(key, clusters.by_node),
            lambda: (state.own, jnp.zeros(len(clusters.row))),
        )
        log_weight = clusters.rows.log_weight.at[clusters.row[clusters.listing.label]].add(changes)
        clusters = clusters._replace(rows=clusters.rows._replace(log_weight=log_weight))
        return state._replace(exact=state.exact._replace(clusters=clusters), own=own)

    def _tuned(self, state: ChainState, info: HybridInfo, tuning: Tuning) -> Tuner:
        (exact, _, tuner, own), (nuts, counts) = state, info
        # A draw diverges if any one of its clusters does.
        caution = jnp.clip(exact.forest.count / CLUSTERS_PER_REFUSAL, 1, MOST_CAUTION)
        wanted = 1 - (1 - self.target_accept) / caution
        tuned = (
            update_averaging(tuner.step_size, nuts.acceptance_rate, wanted),
            0.9 * tuner.window_size + 0.1 * counts.window_nodes / counts.windows,
            tuner.swap_rate + 0.05 * (counts.swaps_accepted - counts.swaps * tuner.swap_rate),
        )
        curves = self.target.given(own).curves(exact.clusters.by_node.parameters)
        sums = tuple(total + curves**power for power, total in enumerate(tuner.curves))
        return Tuner(*select(tuning.judges, tuned, tuner[:-1]), sums)

    def _refitted(self, state: ChainState, is_due: Array) -> ChainState:
        """With the cheap scores made afresh, around the curves of the last round."""

        def refit(scores: Scores, sums: tuple) -> tuple:
            count, total, squares = sums
            mean = total / count
            variance = jnp.maximum(squares / count - mean**2, 0)
            is_known = jnp.isfinite(variance)  # not at first, nor after a failed fit
            mean = jnp.where(is_known, mean, self.target.first_curves)
            variance = jnp.where(is_known, variance, 0.0)
            cache, sums = jax.tree.map(jnp.zeros_like, (scores.cache, sums))
            return Scores(self.target.surrogate(mean, variance), cache), sums

        explorer, tuner = state.explorer, state.tuner
        scores, sums = jax.lax.cond(
            is_due, refit, lambda *same: same, explorer.scores, tuner.curves
        )
        tuner = tuner._replace(curves=sums)
        return state._replace(explorer=explorer.with_scores(scores), tuner=tuner)

    def record(self, state: ChainState, stats: dict) -> Draw:
        # A cluster's slot is its first region, so values by region are also values by slot.
        clusters = state.exact.clusters
        labels, used = clusters.listing.label, clusters.listing.count > 0
        values, own = self.target.given(state.own).sites(clusters.by_node.parameters)
        model = handlers.substitute(self.body, {**values, **own, self.site: labels})
        trace = handlers.trace(model).get_trace()
        draw = read_trace(trace, stats)
        lp = self.prior.log_prior[used.sum()] + sum(v.sum() for v in draw.log_likelihood.values())
        for name, value in {**values, **own}.items():
            lp += jnp.where(used | (name in own), trace[name]["fn"].log_prob(value), 0.0).sum()
        log_marginal = jnp.where(used, clusters.by_node.record[:, 0], 0.0).sum()
        return draw._replace(sample_stats={**stats, "lp": lp, "log_marginal": log_marginal})


def partition_sampler(target: PartitionTarget, task: Task) -> PartitionSampler:
    ((site, prior),) = task.partitions.items()
    settings = task.target_accept, task.max_tree_depth
    return PartitionSampler(task.body, target, prior, space_of(prior), *settings, site)


@compiled
def first_state(sampler: PartitionSampler, labels: Array) -> ChainState:
    """The first step fills in the scores and the parameters."""
    target, curves = sampler.target, sampler.target.first_curves
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(target.surrogate, curves, curves))
    sums, scores = (jnp.zeros_like(curves),) * 3, first_scores(blank, len(curves))
    return ChainState(
        hybrid.init(labels[0], target),
        first_replicas(sampler.space, labels, scores)
        if len(curves) < large_maps.LEAST_REGIONS
        else large_maps.first_patchwork(sampler.space, scores),
        Tuner(start_averaging(0.3), jnp.asarray(1.0 * len(curves)), jnp.asarray(0.5), sums),
        target.own,
    )
