"""CPU time to come within 3 nats of the best partition: our sampler against Algorithm 1.

Partitions are scored by log marginal likelihood plus log prior. The baseline starts from ten random
clusters, as in the paper. The clock is read every iteration for us and every 20 for the baseline,
and leaves out compilation. A baseline that has not arrived is charged its time so far.
"""

import itertools
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from algorithm_1 import BATCH, Path, algorithm_1, timed
from common import Row, alone, compile_seconds, data_folder, peak_gb
from threadpoolctl import threadpool_limits

import stcluster as stc
from stcluster.samplers.chains import without_weak_types
from stcluster.samplers.description import description_of
from stcluster.samplers.keys import chain_keys
from stcluster.samplers.planning import plan

SEEDS = range(5)
MARGIN = 3.0
OUR_ITERATIONS, MOST_ITERATIONS, FIRST_CLUSTERS = 100, 25_000, 10


def our_chain(model: Any, seed: int) -> Path:
    """One chain of stc.sample with its defaults, from the very beginning."""
    sampler = without_weak_types(plan(description_of(model), None, 0.9, 10))
    start_key, key = chain_keys(seed, 0)
    state = without_weak_types(sampler.start(start_key))
    for iteration in itertools.count():
        yield iteration, np.array(state.kernel.position)
        state, _ = sampler.advance(state, key, iteration, 1, 1000)


def histories_of(sampler: str) -> tuple[Row, list[np.ndarray]]:
    """For each seed, rows of CPU seconds and score."""
    folder = data_folder("sfclust_binomial")
    panel, graph = stc.read_panel(folder / "panel.csv"), stc.read_graph(folder / "edges.csv")
    model = stc.models.spanning_tree(
        "cases ~ poly(time, 2)", panel, graph, family="binomial", trials="population"
    )
    description = description_of(model)
    prior = without_weak_types(description.body.partition)
    target, log_prior = description.sampler.args[0].calibrated(), np.asarray(prior.log_prior)

    def path(seed: int) -> Path:
        if sampler == "stcluster":
            return itertools.islice(our_chain(model, seed), OUR_ITERATIONS)
        batches = algorithm_1(target, prior, seed, FIRST_CLUSTERS)
        return itertools.islice(batches, MOST_ITERATIONS // BATCH)

    @cache
    def score(codes: tuple[int, ...]) -> float:
        return stc.log_marginal(model, codes) + log_prior[max(codes) + 1]

    with threadpool_limits(1, "blas"):
        list(itertools.islice(path(99), 2))
        histories = [
            np.array([(at, score(tuple(pd.factorize(z)[0]))) for at, _, z in timed(path(seed))])
            for seed in SEEDS
        ]
    return Row(sampler, 0.0, compiling=compile_seconds(), peak_gb=peak_gb()), histories


def compare() -> list[Row]:
    results = [alone(histories_of, sampler) for sampler in ("stcluster", "Algorithm 1")]
    goal = max(history[:, 1].max() for _, histories in results for history in histories) - MARGIN
    for row, histories in results:
        arrivals = [next((at for at in h if at[1] >= goal), h[-1]) for h in histories]
        seconds, scores = np.transpose(arrivals)
        row.seconds = float(np.median(seconds))
        print(f"{row}; by seed {seconds.round(2)}; {(scores >= goal).sum()} arrived", flush=True)
    return [row for row, _ in results]
