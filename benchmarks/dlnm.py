"""ESS of eta per CPU second: stc.models.dlnm against NumPyro's NUTS with the labels summed out.

Both fit 5 spatial clusters to 150 regions of the simulated mixture, with the same
priors in double precision: at full size the baseline is too slow to run.
It is non-centred, with an orthogonalised cross-basis, and starts from one of our draws.
"""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from common import Row, alone, cpu_seconds, data_folder, measurable, row_of, two_chains
from numpyro.infer import NUTS, init_to_value

import stcluster as stc
from stcluster.samplers.description import description_of
from stcluster.zoo.dlnm.priors import LABEL_SCALES

REGIONS, CLUSTERS, LENGTH = 150, 5, 300


def summed_out(body: Any, columns: Any, to_eta: Any) -> None:
    priors, modes, (regions, times) = body.priors, body.modes, body.y.shape

    def standard(name: str, *shape: int) -> Any:
        return numpyro.sample(name, dist.Normal().expand(shape))

    def bym(name: str, spatial: Any, iid: Any) -> Any:
        smooth = standard(f"{name}_smooth", *spatial.shape, len(modes.eigenvalues))
        smooth = jnp.inner(smooth / np.sqrt(modes.eigenvalues), modes.eigenvectors)
        own = standard(f"{name}_own", *spatial.shape, regions)
        return spatial[..., None] * smooth + iid[..., None] * own

    names = ("intercept", "dispersion", "sd_spatial", "sd_iid", "sd_time")
    intercept, dispersion, spatial, iid, sd_time = (numpyro.sample(n, priors[n]) for n in names)
    free = dist.ImproperUniform(dist.constraints.real, (), (CLUSTERS, len(to_eta)))
    rotated = numpyro.sample("rotated", free)
    eta = numpyro.deterministic("eta", rotated @ to_eta)
    numpyro.factor("eta_prior", priors["eta"].log_prob(eta))
    walk = stc.distributions.RW2(sd_time, times, body.trend_scale)
    shared = intercept + bym("space", spatial, iid)[:, None] + numpyro.sample("time_effect", walk)
    level = eta @ body.basis_reference
    curve = body.offset + shared + jnp.tensordot(rotated, columns, 1)
    curve += (level - level.mean())[:, None, None]
    scales = (numpyro.sample(n, priors[n].expand([CLUSTERS])) for n in LABEL_SCALES)
    weights = jax.nn.log_softmax(bym("label", *scales), axis=0)
    fits = dist.NegativeBinomial2(jnp.exp(curve), dispersion).log_prob(body.y).sum(axis=-1)
    numpyro.factor("cases", jax.nn.logsumexp(weights + fits, axis=0))


def kernel_from(body: Any, draw: Any) -> NUTS:
    centred = body.basis - body.basis_reference[:, None, None]
    root = np.linalg.cholesky(np.cov(centred.reshape(len(centred), -1)))
    data = body, np.tensordot(np.linalg.inv(root), centred, 1), np.linalg.inv(root)
    start = {name: values.values for name, values in draw.items() if name != "label"}
    start["rotated"] = start["eta"] @ root
    start["intercept"] = start["intercept"] + np.mean(start["eta"] @ body.basis_reference)
    for name, effect, prefix in (("space", "space_effect", ""), ("label", "label_field", "label_")):
        scale = start[f"{prefix}sd_spatial"][..., None] / np.sqrt(body.modes.eigenvalues)
        start[f"{name}_smooth"] = start[effect] @ body.modes.eigenvectors / scale
        start[f"{name}_own"] = np.zeros_like(start[effect])
    return NUTS(
        lambda: summed_out(*data), init_strategy=init_to_value(values=start), max_tree_depth=(8, 10)
    )


def read() -> tuple[Any, nx.Graph]:
    folder = data_folder("../data_sim/dlnm_mixture")
    graph = stc.read_graph(folder / "edges.csv")
    part = sorted(mixed_part(graph, pd.read_csv(folder / "truth.csv", index_col="region").cluster))
    return stc.read_panel(folder / "panel.csv").sel(region=part), graph.subgraph(part)


def model_of(panel: Any, graph: nx.Graph) -> Any:
    warnings.filterwarnings("ignore", ".*connected components")
    basis = stc.crossbasis(panel.exposure, lag=8)
    settings = {"family": "negative_binomial", "expected": "population", "clusters": CLUSTERS}
    return stc.models.dlnm("cases ~ 1", panel, graph, basis, **settings)


def mixed_part(graph: nx.Graph, truth: pd.Series) -> list:
    """A patch from the middle of each true cluster. No single patch holds enough of all five."""
    part = []
    for _, members in truth.groupby(truth):
        own = graph.subgraph(max(nx.connected_components(graph.subgraph(members.index)), key=len))
        part += list(nx.bfs_tree(own, min(nx.center(own))))[: REGIONS // CLUSTERS]
    return part


def ours() -> tuple[Row, Any]:
    inputs = read()
    seconds, fit = cpu_seconds(lambda: stc.sample(model_of(*inputs), seed=0, progress=False))
    row = row_of("stcluster", seconds, fit.posterior[["eta"]], fit.sample_stats.diverging)
    return row, fit.posterior.isel(chain=0, draw=-1)


def baseline(draw: Any) -> Row:
    kernel = kernel_from(description_of(model_of(*read())).body, draw)
    seconds, draws, diverging = two_chains(kernel, LENGTH)
    return measurable(row_of("NumPyro's NUTS", seconds, {"eta": draws["eta"]}, diverging))


def compare() -> list[Row]:
    row, draw = alone(ours)
    return [row, alone(baseline, draw)]
