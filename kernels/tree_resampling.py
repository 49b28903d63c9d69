"""Measure how far each kind of tree resampling is from uniform on the spanning trees."""

import jax
import numpy as np

from stcluster import kernels

EDGES = [(0, 1), (0, 2), (1, 2), (1, 3), (2, 3), (2, 4), (3, 4), (4, 5), (2, 5)]
GRAPH = kernels.make_graph(EDGES, 6)
DRAWS = 300_000

for tree in ("uniform", "mst"):
    algorithm = kernels.tree_resampling.as_top_level_api(lambda _: 0.0, GRAPH, np.zeros(7), tree)
    keys = jax.random.split(jax.random.key(0), DRAWS)
    states, _ = jax.jit(jax.vmap(algorithm.step, (0, None)))(keys, algorithm.init(np.zeros(6, int)))
    parent = np.asarray(states.parent)
    used = np.array([(parent[:, a] == b) | (parent[:, b] == a) for a, b in EDGES])
    shares = np.unique(2 ** np.arange(len(EDGES)) @ used, return_counts=True)[1] / DRAWS
    distance = np.abs(shares - 1 / len(shares)).sum() / 2
    print(f"{tree}: {len(shares)} trees, total variation from uniform {distance:.3f}")
