"""What the partition kernels share: their state, their target, splitting and merging.

A partition is a spanning forest with some edges cut. The kernels target

    p(forest, partition) ∝ exp(log_prior[C] + loglikelihood_fn(labels)),

where ``C`` counts the clusters. Each cluster holds its own label, one of ``len(log_prior) - 1``
slots, and every way of handing out the slots is equally likely a priori.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from blackjax.base import SamplingAlgorithm, build_sampling_algorithm
from jax import Array
from jax.typing import ArrayLike

from . import trees
from .choices import acceptance_probability, pick, select
from .trees import Graph

LogLikelihood = Callable[[Array], Array]


class Partition(NamedTuple):
    """Labels and a forest that fits them. An edge is cut where its ends' labels differ."""

    labels: Array
    parent: Array

    @property
    def cut(self) -> Array:
        """Nodes whose edge to their parent is cut."""
        return self.labels != self.labels[self.parent]

    @property
    def roots(self) -> Array:
        return self.parent == trees.node_range(self.parent)

    @property
    def uncut(self) -> Array:
        """Nodes whose edge to their parent lies inside a cluster."""
        return ~self.cut & ~self.roots

    @property
    def num_clusters(self) -> Array:
        return (~self.uncut).sum()


class PartitionState(NamedTuple):
    """``position`` holds the labels, and ``parent`` the spanning forest."""

    position: Array
    parent: Array
    loglikelihood: Array


class PartitionInfo(NamedTuple):
    """The mean acceptance probability of a step's proposals, and the cluster count after it."""

    acceptance_rate: Array
    num_clusters: Array


# (key, partition, graph, slots) -> candidate and log Hastings ratio, -inf if there is no move.
Proposal = Callable[[Array, Partition, Graph, int], tuple[Partition, Array]]
Kernel = Callable[
    [Array, PartitionState, LogLikelihood, Graph, Array], tuple[PartitionState, PartitionInfo]
]


def init(
    position: ArrayLike,
    loglikelihood_fn: LogLikelihood,
    graph: Graph,
    rng_key: Array | None = None,
) -> PartitionState:
    """Start from labels whose clusters are contiguous. A key makes the first forest random."""
    labels = jnp.asarray(position, jnp.int32)
    if labels.shape != graph.component.shape:
        raise ValueError(
            f"The labels have shape {labels.shape}, but the graph has {len(graph.component)} "
            "nodes. Give one label for each node."
        )
    partition = with_forest(labels, graph, rng_key)
    pieces = partition.num_clusters
    if not isinstance(pieces, jax.core.Tracer) and pieces != len(set(labels.tolist())):
        raise ValueError(
            f"The {len(set(labels.tolist()))} starting clusters fall into {pieces} connected "
            "pieces. Give each piece its own label; graph.component is always a valid start."
        )
    return PartitionState(labels, partition.parent, jnp.asarray(loglikelihood_fn(labels), float))


def refresh(state: PartitionState, loglikelihood_fn: LogLikelihood) -> PartitionState:
    """The same labels and forest under a new likelihood. Call it whenever that has changed."""
    return state._replace(loglikelihood=jnp.asarray(loglikelihood_fn(state.position), float))


@jax.jit
def with_forest(labels: Array, graph: Graph, key: Array | None = None) -> Partition:
    """The minimum spanning forest under weights that are light inside clusters."""
    weights = 1.0 * (labels[graph.source] != labels[graph.target])
    if key is None:
        roots = trees.first_members(graph.component) == trees.node_range(labels)
    else:
        weight_key, root_key = jax.random.split(key)
        weights += jax.random.uniform(weight_key, weights.shape, maxval=0.5)
        roots = trees.random_roots(root_key, graph)
    return Partition(labels, trees.minimum_spanning_forest(graph, weights, roots))


def split(partition: Partition, node: Array, uniform: Array, slots: int) -> Partition:
    """Cut the edge above ``node``. The smaller side moves to a random free slot.

    The chance of that slot cancels against the prior on slots, so it enters no Hastings ratio.
    """
    labels, parent = partition
    cluster = labels == labels[node]
    below = trees.descendants(parent, node) & cluster
    leaving = jnp.where(2 * below.sum() <= cluster.sum(), below, cluster & ~below)
    slot = pick(uniform, jnp.ones(slots, bool).at[labels].set(False))
    return Partition(jnp.where(leaving, slot, labels), parent)


def merge(partition: Partition, node: Array) -> Partition:
    """Restore the edge above ``node``. The larger side keeps its slot, which undoes a split."""
    labels, parent = partition
    below, above = labels == labels[node], labels == labels[parent[node]]
    slot = jnp.where(below.sum() <= above.sum(), labels[parent[node]], labels[node])
    return Partition(jnp.where(below | above, slot, labels), parent)


def log_prior_ratio(candidate: Partition, current: Partition, log_prior: Array) -> Array:
    """Zero prior mass for a candidate that needs more slots than there are."""
    extended = jnp.append(log_prior, -jnp.inf)
    return extended[candidate.num_clusters] - extended[current.num_clusters]


def accept_or_reject(
    key: Array,
    state: PartitionState,
    proposed: tuple[Partition, Array],
    loglikelihood_fn: LogLikelihood,
    log_prior: Array,
    gibbs: Array | bool,
) -> tuple[PartitionState, PartitionInfo]:
    """Decide on one proposal. The likelihood is not evaluated if the labels cannot change."""
    candidate, log_hastings = proposed
    log_ratio = log_hastings + log_prior_ratio(candidate, Partition(*state[:2]), log_prior)
    loglikelihood = jax.lax.cond(
        (log_ratio > -jnp.inf) & (candidate.labels != state.position).any(),
        lambda: jnp.asarray(loglikelihood_fn(candidate.labels), float),
        lambda: state.loglikelihood,
    )
    probability = acceptance_probability(log_ratio + loglikelihood - state.loglikelihood, gibbs)
    accepted = jax.random.uniform(key) < probability
    state = select(accepted, PartitionState(*candidate, loglikelihood), state)
    return state, PartitionInfo(probability, Partition(*state[:2]).num_clusters)


def metropolis_kernel(propose: Proposal) -> Kernel:
    """The kernel that makes one Metropolis-Hastings step with ``propose``."""
    return repeated_kernel(lambda _, *at: (propose(*at), False), lambda key, _: key[None])


def repeated_kernel(propose: Callable, keys_of: Callable[[Array, Array], Array]) -> Kernel:
    """A step for each of ``keys_of(key, labels)``. ``propose`` takes the step's number before the
    arguments of a `Proposal`, and also says whether to decide by Gibbs.
    """

    def kernel(
        rng_key: Array,
        state: PartitionState,
        loglikelihood_fn: LogLikelihood,
        graph: Graph,
        log_prior: Array,
    ) -> tuple[PartitionState, PartitionInfo]:
        def step(state: PartitionState, turn: tuple) -> tuple[PartitionState, PartitionInfo]:
            key, accept_key = jax.random.split(turn[1])
            moved, gibbs = propose(turn[0], key, Partition(*state[:2]), graph, len(log_prior) - 1)
            return accept_or_reject(accept_key, state, moved, loglikelihood_fn, log_prior, gibbs)

        keys = keys_of(rng_key, state.position)
        state, infos = jax.lax.scan(step, state, (trees.node_range(keys), keys))
        return state, PartitionInfo(infos.acceptance_rate.mean(), infos.num_clusters[-1])

    return kernel


def as_algorithm(
    kernel: Kernel, loglikelihood_fn: LogLikelihood, graph: Graph, log_prior: ArrayLike
) -> SamplingAlgorithm:
    """Bind a kernel to its target, as BlackJAX's ``as_top_level_api`` functions do."""
    arguments = graph, jnp.asarray(log_prior)
    return build_sampling_algorithm(
        kernel, init, loglikelihood_fn, (graph,), arguments, pass_rng_key_to_init=True
    )


def top_level_api(kernel: Kernel, summary: str) -> Callable[..., SamplingAlgorithm]:
    """The ``as_top_level_api`` of a kernel that has no options."""

    def as_top_level_api(
        loglikelihood_fn: LogLikelihood, graph: Graph, log_prior: ArrayLike
    ) -> SamplingAlgorithm:
        return as_algorithm(kernel, loglikelihood_fn, graph, log_prior)

    as_top_level_api.__doc__ = f"{summary} Alternate it with tree resampling."
    return as_top_level_api
