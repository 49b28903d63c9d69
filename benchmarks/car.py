"""ESS per CPU second on glasgow_respiratory: stc.models.car against plain NumPyro NUTS.

The baseline is the textbook model, centred, in the eigenbasis of the graph, with standardised
covariates. Both have CARBayesST's priors and run in double precision, and both times include
set-up, compilation and warm-up.
"""

import warnings
from importlib.util import find_spec
from typing import Any

import jax.numpy as jnp
import networkx as nx
import numpy as np
import numpyro
import numpyro.distributions as dist
from common import Row, alone, cpu_seconds, data_folder, row_of, run_numpyro
from numpyro.infer import NUTS

import stcluster as stc

COVARIATES = ["jsa", "price", "pm10"]
VARIANCES = ["tau2_space", "tau2_time", "tau2_interaction"]
SCALARS = ["intercept", "beta", "rho_space", "rho_time", *VARIANCES]
VAGUE = 1e5**0.5


def textbook(y: Any, log_expected: Any, x: Any, bases: dict) -> None:
    tau2 = {name: numpyro.sample(name, dist.InverseGamma(1.0, 0.01)) for name in VARIANCES}
    effects = {}
    for name, (eigenvalues, eigenvectors) in bases.items():
        rho = numpyro.sample(f"rho_{name}", dist.Uniform(0.0, 1.0))
        sd = jnp.sqrt(tau2[f"tau2_{name}"] / (rho * eigenvalues + 1 - rho))
        effects[name] = eigenvectors @ numpyro.sample(name, dist.Normal(0.0, sd))
    cells = numpyro.sample(
        "cells", dist.Normal(0.0, jnp.sqrt(tau2["tau2_interaction"])).expand(y.shape)
    )
    base = numpyro.sample("base", dist.Normal(0.0, VAGUE))
    beta = numpyro.sample("beta", dist.Normal(0.0, VAGUE).expand([x.shape[-1]]))
    random = effects["space"][:, None] + effects["time"] + cells
    # The overall level is the intercept that the data identify, and the one that we report.
    numpyro.deterministic("intercept", base + random.mean())
    numpyro.sample("y", dist.Poisson(jnp.exp(log_expected + base + x @ beta + random)), obs=y)


def textbook_data(panel: Any, graph: nx.Graph) -> tuple:
    x = np.dstack([panel[name] for name in COVARIATES])
    structures = {
        "space": nx.laplacian_matrix(graph, panel.region.values.tolist()),
        "time": nx.laplacian_matrix(nx.path_graph(panel.sizes["time"])),
    }
    bases = {name: np.linalg.eigh(matrix.toarray()) for name, matrix in structures.items()}
    data = (
        panel.observed.values,
        np.log(panel.expected.values),
        (x - x.mean((0, 1))) / x.std((0, 1)),
    )
    return *data, bases


def our_fit(panel: Any, graph: nx.Graph) -> Any:
    priors = dict.fromkeys(VARIANCES, dist.InverseGamma(1.0, 0.01))
    priors["intercept"] = dist.Normal(0.0, VAGUE)
    priors["beta"] = dist.Normal(0.0, VAGUE / np.array([panel[name].std() for name in COVARIATES]))
    formula = "observed ~ " + " + ".join(COVARIATES)
    model = stc.models.car(
        formula, panel, graph, family="poisson", expected="expected", priors=priors
    )
    return stc.sample(model, seed=0, progress=False)


def read() -> tuple[Any, nx.Graph]:
    warnings.filterwarnings("ignore", ".*connected components")
    folder = data_folder("glasgow_respiratory")
    return stc.read_panel(folder / "panel.csv"), stc.read_graph(folder / "edges.csv")


def ours() -> Row:
    seconds, fit = cpu_seconds(our_fit, *read())
    return row_of("stcluster", seconds, fit.posterior[SCALARS], fit.sample_stats.diverging)


def baseline() -> Row:
    data = textbook_data(*read())
    seconds, (draws, diverging) = cpu_seconds(
        run_numpyro, NUTS(textbook), *data, extra_field="diverging"
    )
    return row_of("NumPyro's NUTS", seconds, {name: draws[name] for name in SCALARS}, diverging)


def compare() -> list[Row]:
    import car_pymc
    import car_r

    samplers = [ours, baseline]
    if find_spec("nutpie") is None:
        print("PyMC is left out. Install the extra, with pip install '.[bench]'.")
    else:
        samplers.append(car_pymc.peer)
    if car_r.is_installed():
        samplers.append(car_r.peer)
    else:
        print('CARBayesST is left out. Install R, and there install.packages("CARBayesST").')
    return [alone(sampler) for sampler in samplers]
