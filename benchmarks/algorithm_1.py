"""The spanning-tree paper's Algorithm 1, compiled, with our own Laplace marginal.

Like the paper it refits only the clusters that a move changes.
"""

import itertools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np

from stcluster.distributions import SpanningTreePartition
from stcluster.kernels import birth_death, cluster_cache, tree_resampling
from stcluster.kernels import partition as moves
from stcluster.kernels.members import Members
from stcluster.samplers.chains import without_weak_types
from stcluster.samplers.keys import chain_keys
from stcluster.util.compilation import compiled

BATCH, HYPER_SHARE = 20, 0.05
Path = Iterator[tuple[int, np.ndarray]]


def members_of(mask: jax.Array) -> Members:
    return Members(
        jnp.int32(jnp.nonzero(mask, size=len(mask))[0]), jnp.int32(0), jnp.int32(mask.sum())
    )


@compiled
def algorithm_1_batch(target: Any, prior: Any, state: tuple, key: jax.Array, first: int) -> tuple:
    def iterate(index: jax.Array, state: tuple) -> tuple:
        current, table = state
        keys = jax.random.split(jax.random.fold_in(key, index), 3)
        arguments = (keys[0], current, prior.graph, prior.slots)
        candidate, log_ratio = jax.lax.cond(
            jax.random.uniform(keys[1]) < HYPER_SHARE,
            lambda: tree_resampling.propose_mst(*arguments),
            lambda: birth_death.propose(*arguments),
        )
        log_ratio += moves.log_prior_ratio(candidate, current, prior.log_prior)
        no_memory = cluster_cache.empty_records(1, table.values.shape[1])
        scored, _, _ = cluster_cache.update_table(
            candidate.labels, table, no_memory, lambda mask: target.approximate(members_of(mask))
        )
        log_ratio += cluster_cache.total_score(candidate.labels, scored)
        log_ratio -= cluster_cache.total_score(current.labels, table)
        accepted = (index == 0) | (jnp.log(jax.random.uniform(keys[2])) < log_ratio)
        return moves.select(accepted, (candidate, scored), state)

    return jax.lax.fori_loop(first, first + BATCH, iterate, state)


def algorithm_1(target: Any, prior: Any, seed: int, clusters: int) -> Path:
    """Starts from that many random clusters, and never ends."""
    graph = nx.empty_graph(len(prior.graph.component))
    graph.add_edges_from(np.column_stack(prior.graph[:2]).tolist())
    start_key, key = chain_keys(seed, 0)
    random = SpanningTreePartition(graph, min_clusters=clusters, max_clusters=clusters)
    forest = moves.with_forest(random.sample(start_key).astype(jnp.int32), prior.graph, start_key)
    record = target.fit(np.arange(1), 1.0)
    state = without_weak_types((forest, cluster_cache.empty_records(len(graph), len(record))))
    for first in itertools.count(0, BATCH):
        state = algorithm_1_batch(target, prior, state, key, first)
        yield first + BATCH, np.array(state[0].labels)
