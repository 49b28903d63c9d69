"""ESS per CPU second on a mixture with 1,000 labels: stc.sample against DiscreteHMCGibbs.

Both sample the same model function in double precision, with four chains of 1,000 + 1,000
iterations, and both times include compilation and warm-up.
"""

from typing import Any

import numpy as np
import numpyro
import numpyro.distributions as dist
from common import Row, alone, cpu_seconds, row_of, run_numpyro
from numpyro.infer import NUTS, DiscreteHMCGibbs

import stcluster as stc

CENTRES = np.array([-3.0, 0.0, 3.0])


def mixture(y: np.ndarray) -> None:
    weights = numpyro.sample("weights", dist.Dirichlet(np.full(3, 2.0)))
    sigma = numpyro.sample("sigma", dist.HalfNormal(2.0))
    with numpyro.plate("component", 3):
        means = numpyro.sample("means", dist.Normal(CENTRES, 1.0))
    with numpyro.plate("unit", len(y)):
        z = numpyro.sample("z", dist.Categorical(weights))
        numpyro.sample("y", dist.Normal(means[z], sigma), obs=y)


def in_order(draws: Any) -> dict[str, np.ndarray]:
    """Sorted by mean, so that a chain with its components swapped costs neither sampler ESS."""
    order = np.argsort(np.asarray(draws["means"]), axis=-1)
    by_mean = {n: np.take_along_axis(np.asarray(draws[n]), order, -1) for n in ("means", "weights")}
    return {**by_mean, "sigma": draws["sigma"]}


def data() -> np.ndarray:
    rng = np.random.default_rng(0)
    return rng.normal(rng.choice(CENTRES, 1000, p=[0.3, 0.5, 0.2]), 1.0)


def ours() -> Row:
    seconds, fit = cpu_seconds(stc.sample, mixture, data(), seed=0, progress=False)
    return row_of("stcluster", seconds, in_order(fit.posterior), fit.sample_stats.diverging)


def baseline() -> Row:
    seconds, (draws, diverging) = cpu_seconds(
        run_numpyro, DiscreteHMCGibbs(NUTS(mixture)), data(), extra_field="hmc_state.diverging"
    )
    return row_of("NumPyro's DiscreteHMCGibbs", seconds, in_order(draws), diverging)


def compare() -> list[Row]:
    return [alone(ours), alone(baseline)]
