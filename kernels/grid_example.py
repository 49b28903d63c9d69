"""The small problem that the partition kernels' scripts share."""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import comb

from stcluster import kernels

# A 2 x 4 grid whose left and right halves have different means.
EDGES = [(0, 1), (1, 2), (2, 3), (4, 5), (5, 6), (6, 7), (0, 4), (1, 5), (2, 6), (3, 7)]
Y = jnp.array([-2.1, -1.8, 2.2, 1.9, -2.0, -2.3, 1.7, 2.1])
GRAPH = kernels.make_graph(EDGES, 8)
COUNTS = np.arange(1, 9)
LOG_PRIOR = np.r_[-np.inf, -COUNTS * np.log(2) - np.log(comb(7, COUNTS - 1))]


def loglikelihood(labels: jax.Array) -> jax.Array:
    """Unit normal noise around each cluster's mean, which is N(0, 4) and integrated out."""
    size, total = jnp.zeros(8).at[labels].add(1.0), jnp.zeros(8).at[labels].add(Y)
    return (2 * total**2 / (1 + 4 * size) - 0.5 * jnp.log1p(4 * size)).sum()


def alternate(*algorithms: blackjax.base.SamplingAlgorithm) -> np.ndarray:
    """Labels from 5,000 rounds of the algorithms, starting with the two rows as clusters."""

    def step(state: tuple, key: jax.Array) -> tuple:
        for algorithm, each in zip(algorithms, jax.random.split(key, len(algorithms)), strict=True):
            state, _ = algorithm.step(each, state)
        return state, state.position

    start = algorithms[0].init(jnp.repeat(jnp.arange(2), 4))
    return np.asarray(jax.lax.scan(step, start, jax.random.split(jax.random.key(0), 5000))[1])


def show(labels: np.ndarray) -> None:
    together = (labels == labels[:, :1]).mean(axis=0).reshape(2, 4)
    print(f"Probability of sharing a cluster with the top left node:\n{together.round(2)}")
