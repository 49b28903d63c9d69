"""The cluster hybrid is exact though its marginals are biased, and only by its correction."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from jax.scipy.stats import norm
from scipy import stats

from stcluster.distributions import SpanningTreePartition
from stcluster.kernels import cluster_hybrid
from stcluster.samplers.keys import chain_keys
from stcluster.util.compilation import compiled

VALUES = np.array([0.0, 0.4, 1.0, 1.5, 2.2, 2.0])


class BiasedMeans:
    num_parameters, num_hyperparameters = 1, 1

    def logdensity(self, members, mean):
        return (members * norm.logpdf(VALUES, mean, 0.5)).sum() + norm.logpdf(mean)

    def approximate(self, members):
        precision = 1 + 4 * members.sum()
        centre = 4 * (members @ VALUES) / precision
        score = self.logdensity(members, centre) + 0.5 * jnp.log(2 * np.pi / precision)
        return jnp.stack([score + 0.5, centre, precision**-0.5])

    def standardize(self, members, record):
        def density(point):
            mean = record[1] + record[2] * point
            return self.logdensity(members, mean[0]) + jnp.log(record[2]), mean

        return density


@pytest.mark.slow
@pytest.mark.usefixtures("double_precision")
@pytest.mark.parametrize("corrected", [True, False])
def test_it_matches_enumeration_only_with_its_correction(corrected, monkeypatch):
    if not corrected:
        monkeypatch.setattr(cluster_hybrid, "_log_weight", lambda *arguments: 0.0)
    graph = oracles.make_graph()
    prior, tuning = SpanningTreePartition(graph), cluster_hybrid.Tuning(0.8, 2, 10)
    algorithm = cluster_hybrid.as_top_level_api(BiasedMeans(), prior.graph, prior.log_prior, tuning)

    def once(state, key):
        state, _ = algorithm.step(key, state)
        return state, state.position

    keys = jax.random.split(chain_keys(0, 0)[1], 60_000)
    _, labels = compiled(lambda keys: jax.lax.scan(once, algorithm.init(np.zeros(6)), keys))(keys)

    def log_marginal(members):
        law = stats.multivariate_normal(cov=1 + 0.25 * np.eye(len(members)))
        return law.logpdf(VALUES[members])

    exact = oracles.partition_posterior(oracles.partition_prior(graph), log_marginal)
    distance = oracles.total_variation(oracles.frequencies(labels), exact)
    assert distance < 0.02 if corrected else distance > 0.1
