"""CPU time to come within 3 nats of the best partition: our sampler against Algorithm 1.

The baseline is the paper's algorithm, compiled, with our own Laplace marginal. Like the paper it
refits only the clusters that a move changes, and starts from ten random clusters. Partitions
are scored by log marginal likelihood plus log prior. The clock is read every iteration for us
and every 20 for the baseline.
"""

import itertools
import time
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from common import cpu_seconds, data_folder
from threadpoolctl import threadpool_limits

import stcluster as stc
from stcluster.compilation import compiled
from stcluster.description import describe
from stcluster.kernels import birth_death, cluster_cache, tree_resampling
from stcluster.kernels import partition as moves
from stcluster.sampling.chains import advance, without_weak_types
from stcluster.sampling.keys import chain_keys
from stcluster.sampling.planning import plan

SEEDS = range(5)
MARGIN = 3.0
BATCH, MOST_ITERATIONS = 20, 100_000
HYPER_SHARE, FIRST_CLUSTERS = 0.05, 10
Path = Iterator[tuple[int, np.ndarray]]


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
            candidate.labels, table, no_memory, target.approximate
        )
        log_ratio += cluster_cache.total_score(candidate.labels, scored)
        log_ratio -= cluster_cache.total_score(current.labels, table)
        accepted = (index == 0) | (jnp.log(jax.random.uniform(keys[2])) < log_ratio)
        return moves.select(accepted, (candidate, scored), state)

    return jax.lax.fori_loop(first, first + BATCH, iterate, state)


def algorithm_1(target: Any, graph: Any, prior: Any, seed: int) -> Path:
    start_key, key = chain_keys(seed, 0)
    ten = stc.distributions.SpanningTreePartition(
        graph, min_clusters=FIRST_CLUSTERS, max_clusters=FIRST_CLUSTERS
    )
    forest = moves.with_forest(ten.sample(start_key).astype(jnp.int32), prior.graph, start_key)
    record = target.fit(np.arange(len(graph)) == 0, 1.0)
    state = without_weak_types((forest, cluster_cache.empty_records(len(graph), len(record))))
    for first in range(0, MOST_ITERATIONS, BATCH):
        state = algorithm_1_batch(target, prior, state, key, first)
        yield first + BATCH, np.array(state[0].labels)


def ours(model: Any, seed: int, iterations: int = 300) -> Path:
    """One chain of stc.sample with its defaults, from the very beginning."""
    engine = without_weak_types(plan(describe(model, (), {}), None, 0.9, 10)[0])
    start_key, key = chain_keys(seed, 0)
    state = without_weak_types(engine.start(start_key))
    for iteration in range(iterations):
        yield iteration, np.array(state.kernel.position)
        state, _ = advance(engine, state, key, iteration, 1, 1000)


def timed(path: Path) -> Iterator[tuple[float, int, np.ndarray]]:
    """Counts only the time spent inside the sampler."""
    total, started = 0.0, time.process_time()
    for iteration, labels in path:
        total += time.process_time() - started
        yield total, iteration, labels
        started = time.process_time()


def main() -> None:
    folder = data_folder("sfclust_binomial")
    panel, graph = stc.read_panel(folder / "panel.csv"), stc.read_graph(folder / "edges.csv")
    model = stc.models.spanning_tree(
        "cases ~ poly(time, 2)", panel, graph, family="binomial", trials="population"
    )
    seconds, fit = cpu_seconds(stc.sample, model, seed=0, progress=False)
    peer = pd.read_csv(folder / "peer_partition.csv", index_col="region").cluster
    agreement = [stc.ari(stc.partition(fit.sel(chain=[chain])), peer) for chain in range(4)]
    print(f"Whole 4-chain fit, compilation included: {seconds:.0f} CPU s")
    print(f"ARI of each chain with sfclust's partition: {np.round(agreement, 3)}")

    description = describe(model, (), {})
    ordered = type(graph)()
    ordered.add_nodes_from(range(len(graph)))
    ordered.add_edges_from(description.constant_data.edges.values.tolist())
    jax.clear_caches()
    with jax.enable_x64(True), threadpool_limits(1, "blas"):
        our_compile, _ = cpu_seconds(list, ours(model, 99, iterations=2))
        target = description.clusters.calibrated()
        prior = without_weak_types(description.body.partition)
        first_batch = itertools.islice(algorithm_1(target, ordered, prior, 99), 1)
        their_compile, _ = cpu_seconds(list, first_batch)
        log_prior, known = np.asarray(prior.log_prior), {}

        def score(labels: np.ndarray) -> float:
            codes = pd.factorize(labels)[0]
            if codes.tobytes() not in known:
                known[codes.tobytes()] = stc.log_marginal(model, codes) + log_prior[codes.max() + 1]
            return known[codes.tobytes()]

        def run(path: Path, enough: float = np.inf) -> list[tuple[float, int, float]]:
            history = []
            for seconds, iteration, labels in timed(path):
                history.append((seconds, iteration, score(labels)))
                if history[-1][2] >= enough:
                    break
            return history

        runs = {"stcluster": [run(ours(model, seed)) for seed in SEEDS]}
        enough = max(known.values()) - 1e-6
        runs["Algorithm 1"] = [run(algorithm_1(target, ordered, prior, s), enough) for s in SEEDS]

    goal, medians = max(known.values()) - MARGIN, {}
    for (name, histories), compiling in zip(
        runs.items(), (our_compile, their_compile), strict=True
    ):
        arrivals = [
            next((h for h in history if h[2] >= goal), history[-1]) for history in histories
        ]
        seconds, iterations, scores = np.transpose(arrivals)
        medians[name] = np.median(seconds)
        print(
            f"{name}: median {medians[name]:.2f} CPU s; by seed {seconds.round(2)}, iterations "
            f"{iterations.astype(int)}, reached {(scores >= goal).sum()} of {len(SEEDS)}; "
            f"compilation {compiling:.0f} CPU s"
        )
    print(f"Ratio of medians: {medians['Algorithm 1'] / medians['stcluster']:.0f}")


if __name__ == "__main__":
    main()
