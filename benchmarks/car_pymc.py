"""The CAR benchmark's textbook model in PyMC, sampled by nutpie. Needs the `bench` extra."""

import os
import tempfile
import time
from typing import Any

import numpy as np
from car import SCALARS, VAGUE, VARIANCES, read, textbook_data
from common import Row, row_of


def textbook(y: Any, log_expected: Any, x: Any, bases: dict) -> Any:
    import pymc as pm

    with pm.Model() as model:
        tau2 = {name: pm.InverseGamma(name, 1.0, 0.01) for name in VARIANCES}
        effects = {}
        for name, (eigenvalues, eigenvectors) in bases.items():
            rho = pm.Uniform(f"rho_{name}", 0.0, 1.0)
            sd = pm.math.sqrt(tau2[f"tau2_{name}"] / (rho * eigenvalues + 1 - rho))
            effects[name] = pm.math.dot(eigenvectors, pm.Normal(name, 0.0, sd))
        cells = pm.Normal("cells", 0.0, pm.math.sqrt(tau2["tau2_interaction"]), shape=y.shape)
        base, beta = pm.Normal("base", 0.0, VAGUE), pm.Normal("beta", 0.0, VAGUE, shape=x.shape[-1])
        random = effects["space"][:, None] + effects["time"] + cells
        pm.Deterministic("intercept", base + random.mean())
        fixed = pm.math.dot(x.reshape(y.size, -1), beta).reshape(y.shape)
        pm.Poisson("y", pm.math.exp(log_expected + base + fixed + random), observed=y.astype(int))
    return model


def peer() -> Row:
    """From an empty compile cache, as for the other samplers."""
    with tempfile.TemporaryDirectory() as cache:
        os.environ["PYTENSOR_FLAGS"] = f"base_compiledir={cache}"
        import nutpie

        inputs, started = read(), time.process_time()
        compiled = nutpie.compile_pymc_model(textbook(*textbook_data(*inputs)))
        compiling = time.process_time() - started
        fit = nutpie.sample(compiled, chains=4, tune=1000, draws=1000, seed=0, progress_bar=False)
        seconds = time.process_time() - started
    draws = {name: np.asarray(fit.posterior[name]) for name in SCALARS}
    row = row_of("PyMC with nutpie", seconds, draws, np.asarray(fit.sample_stats["diverging"]))
    row.compiling = compiling
    return row
