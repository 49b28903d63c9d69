"""The step size keeps clear of values at which NUTS misses its U-turn."""

import blackjax
import jax
import jax.numpy as jnp
import pytest

from stcluster.samplers.adaptation import start_averaging, step_size_of


@jax.jit
def mean_steps(step_size):
    nuts = blackjax.nuts(lambda x: -0.5 * x @ x, step_size, jnp.ones(1000))

    def step(state, key):
        state, info = nuts.step(key, state)
        return state, info.num_integration_steps

    start = nuts.init(jax.random.normal(jax.random.key(0), (1000,)))
    return jax.lax.scan(step, start, jax.random.split(jax.random.key(1), 30))[1].mean()


@pytest.mark.parametrize("resonant", [0.1, 0.203, 0.208, 0.42, 0.44])
def test_a_resonant_step_size_is_moved_a_little_and_saves_most_steps(resonant):
    chosen = step_size_of(start_averaging(resonant), False)
    assert chosen == pytest.approx(resonant, rel=0.1)
    assert mean_steps(chosen) < 0.5 * mean_steps(jnp.array(resonant, chosen.dtype))


def test_other_step_sizes_are_left_alone():
    assert step_size_of(start_averaging(0.3), False) == pytest.approx(0.3)
