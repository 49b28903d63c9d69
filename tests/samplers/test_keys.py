import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from stcluster.samplers.keys import GOLDEN_GAMMA, chain_keys, mix

pytestmark = pytest.mark.usefixtures("double_precision")


def test_the_mixer_gives_splitmix64s_first_outputs():
    states = jnp.uint64(1234567) + GOLDEN_GAMMA * jnp.arange(1, 4, dtype=jnp.uint64)
    assert mix(states).tolist() == [6457827717110365317, 3203168211198807973, 9817491932198370423]


def test_streams_of_related_keys_are_uniform_distinct_and_uncorrelated():
    def family(key):
        relatives = [
            key,
            *jax.random.split(key),
            jax.random.fold_in(key, 0),
            jax.random.fold_in(key, 1),
        ]
        return jnp.concatenate([jax.random.uniform(each, (2,)) for each in relatives])

    keys = jax.vmap(jax.random.fold_in, (None, 0))(chain_keys(0, 0)[1], jnp.arange(200_000))
    draws = np.asarray(jax.vmap(family)(keys))
    assert len(np.unique(draws)) == draws.size
    assert stats.kstest(draws.ravel(), "uniform").pvalue > 0.001
    with_next = np.corrcoef(np.hstack([draws[:-1], draws[1:]]).T)
    assert np.abs(with_next - np.eye(20)).max() < 0.01
