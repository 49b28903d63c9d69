"""Start, warm-up and bookkeeping around the cluster hybrid kernel."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.adaptation.step_size import DualAveragingAdaptationState
from jax import Array
from numpyro import handlers

from stcluster.distributions import SpanningTreePartition
from stcluster.kernels import cluster_hybrid
from stcluster.kernels.choices import select
from stcluster.kernels.cluster_cache import is_first_member, total_score
from stcluster.kernels.cluster_hybrid import (
    ClusterHybridInfo,
    ClusterHybridState,
    ClusterTarget,
    Tuning,
)
from stcluster.samplers.adaptation import start_averaging, step_size_of, update_averaging
from stcluster.samplers.chains import TracedSampler
from stcluster.samplers.keys import numpy_generator
from stcluster.samplers.sampler import Draw, Model, Task, read_trace
from stcluster.util.arrays import Values
from stcluster.util.compilation import compiled

from .agglomeration import agglomerate

# Warm-up begins with a search on the approximate marginals: several annealing cycles, after each
# of which the chain returns to the best partition that it has seen. NUTS is tuned in the rest.
# On a large map these moves are too few to matter, and the start is annealed instead.
SEARCH_SHARE = 0.75
LARGE_MAP = 200
CYCLES = 5
FIRST_INVERSE_TEMPERATURE = 0.2
ROUGH_TOLERANCE = 5.0  # nats, for the cluster fits of the starting partition
# A move costs in proportion to the map, so an iteration on a large one makes no more of them.
REGIONS_PER_RUN, MOST_RUNS = 12, 40
FITS_PER_RUN, SEARCH_FITS_PER_RUN = 0.5, 1.0
LEAST_MOVES, MOST_MOVES, MOST_SEARCH_MOVES = 2, 30, 100


class SearchableClusters(ClusterTarget, Protocol):
    """What the start and the records need of a model, beside what the kernel does."""

    @property
    def fit_cost(self) -> float:
        """Roughly how long a fit takes, where 1 is 100 periods of counts with a cell effect."""

    def sites(self, parameters: Array) -> Values:
        """One cluster's sites."""

    def fit(self, members: np.ndarray, tolerance: float = ...) -> np.ndarray:
        """``approximate``, for calls from Python."""

    def calibrated(self) -> Self:
        """With whatever makes later fits faster."""

    def surrogate(self, records: np.ndarray, alone: np.ndarray) -> Any:
        """A `Surrogate`, from the records of each region's cluster and of the region alone."""


class ChainState(NamedTuple):
    kernel: ClusterHybridState
    step_size: DualAveragingAdaptationState
    log_moves: Array
    best: tuple[Array, Array, Array]  # the score, labels and forest of the best partition so far


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PartitionSampler(TracedSampler):
    """For a model with one partition site and, in one plate, sites for each cluster."""

    body: Model
    target: SearchableClusters
    prior: SpanningTreePartition
    target_accept: float
    max_tree_depth: int = field(metadata={"static": True})
    site: str = field(metadata={"static": True})

    @property
    def summary(self) -> str:
        return f"cluster_hybrid (partition moves for {self.site}; NUTS for each cluster's sites)"

    @property
    def is_large(self) -> bool:
        return len(self.prior.graph.component) >= LARGE_MAP

    def start(self, key: Array) -> ChainState:
        edges, log_prior = self.prior.graph.edges, np.asarray(_log_prior(self.prior))
        rng, size = numpy_generator(key), len(self.prior.graph.component)
        fit = partial(self.target.fit, tolerance=ROUGH_TOLERANCE)
        labels = agglomerate(lambda members: float(fit(members)[0]), edges, size, log_prior, rng)
        if self.is_large:
            # Numba is slow to import.
            from .refinement import refine
            from .scorer import PartitionScorer

            scorer = PartitionScorer(self.target.fit, self.target.surrogate, edges, log_prior)
            labels = refine(scorer, labels, rng)
        return first_state(self, labels, key)

    def step(
        self, key: Array, state: ChainState, iteration: Array, warmup: Array
    ) -> tuple[ChainState, dict]:
        search_share = 0.0 if self.is_large else SEARCH_SHARE
        cycle_length = jnp.floor(search_share * warmup / CYCLES).astype(jnp.int32)
        warming, exact = iteration < warmup, iteration >= CYCLES * cycle_length
        cooled = jnp.where(exact, 1.0, (iteration % cycle_length + 1) / cycle_length)
        adapted = state.step_size
        tuning = Tuning(
            step_size=step_size_of(adapted, warming),
            num_runs=int(np.clip(len(state.kernel.position) // REGIONS_PER_RUN, 2, MOST_RUNS)),
            num_moves=jnp.round(jnp.exp(state.log_moves)).astype(jnp.int32),
            exact=exact,
            inverse_temperature=FIRST_INVERSE_TEMPERATURE ** (1 - cooled),
        )
        # The penalty is tempered too. Left whole, a strong one would melt the map into one cluster.
        penalty = jnp.nan_to_num(self.prior.log_count_probs, neginf=0.0)
        log_prior = self.prior.log_prior + (tuning.inverse_temperature - 1) * penalty
        kernel_state, info = cluster_hybrid.build_kernel(self.prior.tree, self.max_tree_depth)(
            key, state.kernel, self.target, self.prior.graph, log_prior, tuning
        )
        log_moves = _adapt_moves(state.log_moves, info, tuning, self.target.fit_cost)
        # A large map has many small clusters, and a draw diverges if any one of them does.
        refusals = (1 - self.target_accept) / (5 if self.is_large else 1)
        tuned = update_averaging(adapted, info.acceptance_rate, 1 - refusals)
        kernel_state, best = self._remember(kernel_state, state.best, ~exact & (cooled == 1))
        tuned = select(warming & exact, tuned, adapted)
        state = ChainState(
            kernel_state, tuned, jnp.where(warming, log_moves, state.log_moves), best
        )
        return state, {
            "acceptance_rate": info.acceptance_rate,
            "diverging": info.is_divergent,
            "n_steps": info.num_integration_steps,
            "tree_depth": info.num_trajectory_expansions,
            "step_size": tuning.step_size,
            "partition_moves": tuning.num_runs * tuning.num_moves,
            "partition_proposed": info.num_runs_moved,
            "partition_accepted": info.num_runs_accepted,
            "cluster_fits": info.num_fits,
            "failed_cluster_fits": info.num_failed_fits,
        }

    def _remember(
        self, state: ClusterHybridState, best: tuple, go_back: Array
    ) -> tuple[ClusterHybridState, tuple]:
        count = is_first_member(state.position).sum()
        score = total_score(state.position, state.table) + self.prior.log_prior[count]
        best = select(score > best[0], (score, state.position, state.parent), best)
        labels, parent = select(go_back, best[1:], (state.position, state.parent))
        return state._replace(position=labels, parent=parent), best

    def record(self, state: ChainState, stats: dict) -> Draw:
        # A cluster's slot is its first region, so values by region are also values by slot.
        labels = state.kernel.position
        values = jax.vmap(self.target.sites)(state.kernel.parameters[labels])
        model = handlers.substitute(self.body, {**values, self.site: labels})
        trace, used = handlers.trace(model).get_trace(), is_first_member(labels)
        draw = read_trace(trace, stats)
        lp = self.prior.log_prior[used.sum()] + sum(v.sum() for v in draw.log_likelihood.values())
        for name, value in values.items():
            lp += jnp.where(used, trace[name]["fn"].log_prob(value), 0.0).sum()
        return draw._replace(sample_stats={**stats, "lp": lp})


def partition_sampler(target: SearchableClusters, task: Task) -> PartitionSampler | None:
    if task.changes:
        return None
    ((site, prior),) = task.partitions.items()
    settings = task.target_accept, task.max_tree_depth
    return PartitionSampler(task.body, target.calibrated(), prior, *settings, site)


def _adapt_moves(
    log_moves: Array, info: ClusterHybridInfo, tuning: Tuning, fit_cost: float
) -> Array:
    """Lengthen the runs while their clusters are mostly cached and their ends mostly accepted."""
    search_fits = SEARCH_FITS_PER_RUN / np.clip(fit_cost, 1 / 8, 1)
    cost = info.num_fits / (jnp.where(tuning.exact, FITS_PER_RUN, search_fits) * tuning.num_runs)
    refused = (info.num_runs_moved - info.num_runs_accepted) / (0.5 * tuning.num_runs)
    pressure = jnp.minimum(jnp.maximum(cost, refused), 4.0)
    most = jnp.where(tuning.exact, MOST_MOVES, MOST_SEARCH_MOVES)
    return jnp.clip(log_moves + 0.05 * (1 - pressure), np.log(LEAST_MOVES), jnp.log(most))


@compiled
def _log_prior(prior: SpanningTreePartition) -> Array:
    return prior.log_prior


@compiled
def first_state(sampler: PartitionSampler, labels: Array, key: Array) -> ChainState:
    state = cluster_hybrid.init(labels, sampler.target, sampler.prior.graph, key)
    unscored = (jnp.array(-jnp.inf), state.position, state.parent)
    return ChainState(state, start_averaging(0.3), jnp.log(10.0), unscored)
