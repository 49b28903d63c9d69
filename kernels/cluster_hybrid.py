"""Sample a partition and each cluster's mean, from a deliberately rough marginal likelihood."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.util import run_inference_algorithm
from grid_example import GRAPH, LOG_PRIOR, Y, show
from jax.scipy.stats import norm

from stcluster.kernels import cluster_hybrid


class ClusterMeans:
    num_parameters, num_hyperparameters = 1, 0

    def logdensity(self, members: jax.Array, mean: jax.Array) -> jax.Array:
        return (members * norm.logpdf(Y, mean)).sum() + norm.logpdf(mean, 0.0, 2.0)

    def approximate(self, members: jax.Array) -> jax.Array:
        centre, spread = members @ Y / members.sum(), members.sum() ** -0.5
        score = self.logdensity(members, centre) + jnp.log(spread * np.sqrt(2 * np.pi))
        return jnp.stack([score, centre, spread])

    def standardize(self, members: jax.Array, record: jax.Array) -> Callable:
        def density(point: jax.Array) -> tuple:
            mean = record[1] + record[2] * point
            return self.logdensity(members, mean[0]) + jnp.log(record[2]), mean

        return density


tuning = cluster_hybrid.Tuning(step_size=0.8, num_runs=2, num_moves=10)
algorithm = cluster_hybrid.as_top_level_api(ClusterMeans(), GRAPH, LOG_PRIOR, tuning)
_, (labels, means) = run_inference_algorithm(
    jax.random.key(0),
    algorithm,
    3000,
    initial_position=jnp.zeros(8, int),
    transform=lambda state, _: (state.position, state.parameters[state.position, 0]),
)
show(np.asarray(labels))
print(f"Posterior mean at each node:\n{np.asarray(means).mean(axis=0).reshape(2, 4).round(2)}")
