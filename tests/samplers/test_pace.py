"""A draw takes more sweeps only where warm-up shows slow mixing."""

import jax
import numpy as np
import pytest
from scipy.signal import lfilter

from stcluster.samplers.pace import observe, start_pace, sweeps_per_draw


@pytest.mark.parametrize(
    ("rho", "length", "sweeps"),
    [(0, 450, [1]), (0.1, 450, [1]), (0.85, 450, range(2, 8)), (0.98, 450, [8]), (0.98, 200, [1])],
)
def test_one_slow_quantity_sets_the_pace_if_there_is_enough_to_judge_by(rho, length, sweeps):
    series = np.random.default_rng(0).normal(size=(length, 40))
    series[:, 0], series[:, 1] = lfilter([1], [1, -rho], series[:, 0]), 3.0
    pace = jax.lax.scan(lambda pace, row: (observe(pace, row), None), start_pace(40), series)[0]
    assert int(sweeps_per_draw(pace, 8)) in sweeps
