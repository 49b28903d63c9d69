"""How far single precision would move the log density ratios that decide acceptance."""

import jax
import networkx as nx
import numpy as np
import pytest
import xarray as xr
from numpyro.infer.util import log_density

import stcluster as stc
from stcluster.fits import group
from stcluster.samplers.density import without_priors
from stcluster.samplers.description import description_of
from stcluster.samplers.sites import find_sites

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::stcluster.SamplingWarning")]


def model_at_full_size(name):
    if name == "dynamic_mixture":
        data = stc.models.simulate_dynamic_mixture(seed=0, clusters=3, n_sites=500, periods=12)
        return stc.models.dynamic_mixture("y ~ 1", data.panel, data.sites, clusters=3)
    if name == "dlnm":
        data = stc.models.simulate_dlnm(seed=0, side=24, periods=63)
        counts = {"family": "negative_binomial", "expected": "population", "clusters": 3}
        return stc.models.dlnm("cases ~ 1", data.panel, data.graph, data.basis, **counts)
    rng, graph = (
        np.random.default_rng(0),
        nx.convert_node_labels_to_integers(nx.grid_graph([29, 29])),
    )
    expected = rng.lognormal(3, 1.2, (841, 1)).repeat(57, axis=1)
    curve = np.outer(np.arange(841) // 200 - 2, np.linspace(-0.3, 0.3, 57))
    cases = rng.poisson(expected * np.exp(curve + rng.normal(0, 0.2, curve.shape)))
    cells = {"cases": cases, "expected": expected}
    panel = xr.Dataset(
        {column: (("region", "time"), values) for column, values in cells.items()},
        {"region": np.arange(841), "time": np.arange(57)},
    )
    counts = {"family": "poisson", "expected": "expected"}
    return getattr(stc.models, name)("cases ~ time", panel, graph, **counts)


def log_densities(body, draws, partitions, dtype):
    def cast(leaf):
        return np.array(leaf, dtype if np.asarray(leaf).dtype.kind == "f" else None)

    def each(body, draws):
        model = without_priors(body, partitions)
        return jax.lax.map(lambda values: log_density(model, (), {}, values)[0], draws)

    with jax.enable_x64(dtype == np.float64):
        found = np.asarray(jax.jit(each)(*jax.tree.map(cast, (body, draws))))
    assert found.dtype == dtype
    return found.astype(float)


@pytest.mark.parametrize(
    ("name", "least", "most"),
    [
        ("spanning_tree", 2e-3, 0.1),
        ("car", 2e-3, 0.1),
        ("dlnm", 0.1, 10),
        ("dynamic_mixture", 1e-4, 0.02),
    ],
)
def test_the_error_between_successive_draws_is_as_documented(name, least, most):
    model = model_at_full_size(name)
    fit = stc.sample(model, chains=1, warmup=60, draws=20, seed=0, max_tree_depth=5, progress=False)
    body = description_of(model).body
    with jax.enable_x64(True):
        sites, partitions = find_sites(body)
    draws = {n: group(fit, "posterior")[n].values[0] for n in sites if sites[n].is_latent}
    single, double = (
        np.diff(log_densities(body, draws, set(partitions), dtype))
        for dtype in (np.float32, np.float64)
    )
    error = np.abs(single - double)
    print(f"{name}: typical error {np.median(error):.2g} nats, largest {error.max():.2g}")
    assert least < error.max() < most
