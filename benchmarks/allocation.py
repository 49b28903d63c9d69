"""ESS per CPU second on a mixture with 1,000 labels: stc.sample against DiscreteHMCGibbs.

Both sample the same model function in double precision, with four chains of 1,000 + 1,000
iterations, and both times include compilation and warm-up.
"""

from typing import Any

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from common import cpu_seconds, report, run_numpyro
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


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(0)
    y = rng.normal(rng.choice(CENTRES, 1000, p=[0.3, 0.5, 0.2]), 1.0)
    seconds, fit = cpu_seconds(stc.sample, mixture, y, seed=0, progress=False)
    fast = report("stcluster", seconds, in_order(fit.posterior), fit.sample_stats.diverging)
    seconds, (draws, diverging) = cpu_seconds(
        run_numpyro, DiscreteHMCGibbs(NUTS(mixture)), y, extra_field="hmc_state.diverging"
    )
    plain = report("DiscreteHMCGibbs", seconds, in_order(draws), diverging)
    print(f"Ratio: {fast / plain:.1f}")
