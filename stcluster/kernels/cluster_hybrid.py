"""The hybrid kernel for models whose clusters are independent given the partition.

A split that draws the new cluster's parameters blindly is almost never accepted. So the
partition moves run on approximate marginal likelihoods, and a Metropolis-Hastings step on the
true density then accepts or rejects the whole run together with parameters for the clusters it
made. NUTS updates each cluster's parameters. A poor approximation costs speed, not correctness.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import blackjax
import jax
import jax.numpy as jnp
from blackjax.base import SamplingAlgorithm, build_sampling_algorithm
from blackjax.mcmc.hmc import HMCState
from jax import Array

from . import trees
from .choices import acceptance_probability, select
from .cluster_cache import Records, empty_records, is_first_member, total_score, update_table
from .partition import Partition, log_prior_ratio, with_forest
from .partition_mixture import propose_any
from .reference import draw_reference, log_reference
from .rows import for_each, set_row
from .trees import Graph

__all__ = ["ClusterTarget", "Tuning", "as_top_level_api", "build_kernel", "init"]

CACHE_BYTES = 2**26


class ClusterTarget(Protocol):
    """One cluster's posterior, for any set of members (a boolean mask over the nodes)."""

    @property
    def num_parameters(self) -> int: ...

    @property
    def num_hyperparameters(self) -> int:
        """How many leading coordinates are proposed with heavier tails than a normal's."""

    def approximate(self, members: Array) -> Array:
        """A vector: the approximate log marginal likelihood, then whatever `standardize` needs."""

    def standardize(self, members: Array, record: Array) -> Callable[[Array], tuple[Array, Array]]:
        """A map from roughly standard normal coordinates to (log density, parameters).

        The log density is that of the cluster's data and parameters, with every constant and
        the Jacobian, so that its integral is the true marginal likelihood.
        """


class Tuning(NamedTuple):
    """A step makes ``num_runs`` runs of ``num_moves`` partition moves, then NUTS.

    While ``exact`` is false the step only searches: it moves the partition on the approximate
    marginals, tempered by ``inverse_temperature``, and leaves the parameters alone.
    """

    step_size: Array | float
    num_runs: Array | int
    num_moves: Array | int
    exact: Array | bool = True
    inverse_temperature: Array | float = 1.0


class ClusterHybridState(NamedTuple):
    """A cluster's label is its first member, and its values are in that row of each array."""

    position: Array
    parent: Array
    parameters: Array
    continuous: HMCState  # in the coordinates of ``ClusterTarget.standardize``
    table: Records
    cache: Records


class ClusterHybridInfo(NamedTuple):
    """NUTS figures are over the clusters: the mean acceptance, and the worst of the others."""

    acceptance_rate: Array
    is_divergent: Array
    num_integration_steps: Array
    num_trajectory_expansions: Array
    num_runs_moved: Array
    num_runs_accepted: Array
    num_fits: Array
    num_failed_fits: Array  # proposals refused because a cluster had no finite score


def init(
    position: Array, target: ClusterTarget, graph: Graph, rng_key: Array | None = None
) -> ClusterHybridState:
    """Start from contiguous labels below ``n``. The first step fills in the parameters."""
    labels = trees.first_members(jnp.asarray(position, jnp.int32))
    size = len(labels)
    (record_size,) = jax.eval_shape(target.approximate, labels == 0).shape
    cache_rows = min(CACHE_BYTES // (8 * record_size), 2 ** min(size + 4, 17))
    zeros = jnp.zeros((size, target.num_parameters))
    return ClusterHybridState(
        position=labels,
        parent=with_forest(labels, graph, rng_key).parent,
        parameters=zeros,
        continuous=HMCState(zeros, jnp.full(size, -jnp.inf, float), zeros),
        table=empty_records(size, record_size),
        cache=empty_records(cache_rows, record_size),
    )


def build_kernel(tree: str = "uniform", max_num_doublings: int = 10) -> Callable:
    def kernel(
        rng_key: Array,
        state: ClusterHybridState,
        target: ClusterTarget,
        graph: Graph,
        log_prior: Array,
        tuning: Tuning,
    ) -> tuple[ClusterHybridState, ClusterHybridInfo]:
        partition_key, nuts_key = jax.random.split(rng_key)

        def run(index: Array, carry: tuple) -> tuple:
            state, counts = carry
            walk_key, correct_key = jax.random.split(jax.random.fold_in(partition_key, index))
            walked, fits = _walk(walk_key, state, target, graph, log_prior, tuning, tree)
            state, moved, accepted = _correct(correct_key, state, walked, target, tuning.exact)
            return state, counts + jnp.stack([moved, moved & accepted, *fits])

        state, counts = jax.lax.fori_loop(0, tuning.num_runs, run, (state, jnp.zeros(4, jnp.int32)))
        state, nuts_figures = _nuts_by_cluster(nuts_key, state, target, tuning, max_num_doublings)
        return state, ClusterHybridInfo(*nuts_figures, *counts)

    return kernel


def as_top_level_api(
    target: ClusterTarget, graph: Graph, log_prior: Array, tuning: Tuning, tree: str = "uniform"
) -> SamplingAlgorithm:
    """A complete sampler of the partition and of every cluster's parameters."""
    arguments = graph, jnp.asarray(log_prior), tuning
    return build_sampling_algorithm(
        build_kernel(tree), init, target, (graph,), arguments, pass_rng_key_to_init=True
    )


def _walk(
    key: Array,
    state: ClusterHybridState,
    target: ClusterTarget,
    graph: Graph,
    log_prior: Array,
    tuning: Tuning,
    tree: str,
) -> tuple[ClusterHybridState, Array]:
    """A run of partition moves that is reversible under the approximate marginals."""

    def move(index: Array, carry: tuple) -> tuple:
        current, score, table, cache, fits = carry
        proposal_key, accept_key = jax.random.split(jax.random.fold_in(key, index))
        (candidate, log_hastings), gibbs = propose_any(
            proposal_key, current, graph, len(current.labels), tree, relabel=False
        )
        log_ratio = log_hastings + log_prior_ratio(candidate, current, log_prior)
        # The table follows the candidates, since to restore it would cost a copy. The first and
        # last moves stay put, which fills it with the cluster fit compiled only once.
        filling = (index == 0) | (index > tuning.num_moves)
        candidate = select((log_ratio > -jnp.inf) & ~filling, candidate, current)
        table, cache, new_fits = update_table(candidate.labels, table, cache, target.approximate)
        new_score = total_score(candidate.labels, table)
        gain = tuning.inverse_temperature * (new_score - score)
        probability = acceptance_probability(log_ratio + gain, gibbs)
        fits += jnp.stack([new_fits, ~jnp.isfinite(new_score)])
        accepted = filling | (jax.random.uniform(accept_key) < probability)
        return *select(accepted, (candidate, new_score), (current, score)), table, cache, fits

    partition, no_fits = Partition(state.position, state.parent), jnp.zeros(2, jnp.int32)
    (labels, parent), _, table, cache, fits = jax.lax.fori_loop(
        0, tuning.num_moves + 2, move, (partition, jnp.zeros(()), state.table, state.cache, no_fits)
    )
    labels = trees.first_members(labels)
    return state._replace(position=labels, parent=parent, table=table, cache=cache), fits


def _correct(
    key: Array,
    state: ClusterHybridState,
    walked: ClusterHybridState,
    target: ClusterTarget,
    exact: Array | bool,
) -> tuple[ClusterHybridState, Array, Array]:
    """Draw parameters for the clusters that a walk made, and decide by the true density."""
    draw_key, accept_key = jax.random.split(key)
    changed = (walked.table.hashes != state.table.hashes).any(axis=1)
    made, lost = (changed & is_first_member(each.position) for each in (walked, state))

    # After a search there are no parameters to compare with, and every cluster needs some.
    is_set = jnp.isfinite(state.continuous.logdensity) | ~is_first_member(state.position)
    comparable = exact & is_set.all()

    sizes = target.num_parameters, target.num_hyperparameters

    def draw(node: Array, values: HMCState) -> HMCState:
        density = target.standardize(walked.position == node, walked.table.values[node])
        point = draw_reference(jax.random.fold_in(draw_key, node), *sizes)
        # Nothing would refuse a first draw from a far tail, where NUTS can be stuck for good.
        point = point.at[: target.num_hyperparameters].multiply(comparable)
        return set_row(values, node, blackjax.nuts.init(point, lambda point: density(point)[0]))

    needed = jnp.where(comparable, made, exact & is_first_member(walked.position))
    unset = jnp.where(exact, state.continuous.logdensity, -jnp.inf)
    continuous = for_each(needed, draw, state.continuous._replace(logdensity=unset))
    candidate = walked._replace(continuous=continuous)
    log_ratio = _log_weight(candidate, made, target) - _log_weight(state, lost, target)
    probability = acceptance_probability(log_ratio, gibbs=False)
    accepted = ~comparable | (jax.random.uniform(accept_key) < probability)
    kept = select(accepted, candidate[:-1], state[:-1])
    return ClusterHybridState(*kept, cache=walked.cache), changed.any(), accepted


def _log_weight(state: ClusterHybridState, rows: Array, target: ClusterTarget) -> Array:
    """log of true density / (approximate marginal x proposal density), over some clusters."""
    reference = log_reference(state.continuous.position, target.num_hyperparameters)
    weights = state.continuous.logdensity - state.table.values[:, 0] - reference
    return jnp.where(rows, weights, 0.0).sum()


def _nuts_by_cluster(
    key: Array,
    state: ClusterHybridState,
    target: ClusterTarget,
    tuning: Tuning,
    max_num_doublings: int,
) -> tuple[ClusterHybridState, tuple[Array, Array, Array, Array]]:
    """One NUTS step in each cluster's own coordinates, where one step size suits them all."""
    nuts = blackjax.nuts.build_kernel()
    rows = is_first_member(state.position) & tuning.exact

    def update(node: Array, values: tuple) -> tuple:
        density = target.standardize(state.position == node, state.table.values[node])
        end, info = nuts(
            jax.random.fold_in(key, node),
            jax.tree.map(lambda rows: rows[node], state.continuous),
            lambda point: density(point)[0],
            tuning.step_size,
            jnp.ones(target.num_parameters),
            max_num_doublings,
        )
        figures = jnp.stack([getattr(info, name) for name in ClusterHybridInfo._fields[:4]])
        return set_row(values, node, (density(end.position)[1], end, figures))

    start = (state.parameters, state.continuous, jnp.zeros((len(rows), 4)))
    parameters, continuous, figures = for_each(rows, update, start)
    _, divergent, steps, doublings = figures.max(axis=0).astype(jnp.int32)
    acceptance = figures[:, 0].sum() / jnp.maximum(rows.sum(), 1)
    state = state._replace(parameters=parameters, continuous=continuous)
    return state, (acceptance, divergent > 0, steps, doublings)
