"""A spanning-tree model with a sampler of random draws, to test how they are stored.

As a script, it times such a fit of a large map and gives its peak memory:
``python cluster_draws.py REGIONS PERIODS CLUSTERS CHAINS DRAWS [PATH TO SAVE IT AT]``.
"""

import sys
import time
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import numpyro
import numpyro.distributions as dist
import xarray as xr
from numpyro import handlers

import stcluster as stc
from stcluster.samplers.chains import TracedSampler
from stcluster.samplers.description import described, description_of
from stcluster.samplers.sampler import read_trace
from stcluster.util.arrays import STATIC


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class RandomDraws(TracedSampler):
    """Clusters are runs of regions, ``clusters`` of them on average."""

    body: Any
    clusters: int
    shapes: tuple = field(metadata=STATIC)
    owned: tuple = field(metadata=STATIC)

    summary = "random draws"

    def start(self, key, chain=0):
        return jax.random.key_data(jax.random.key(0))

    def step(self, key, state, iteration, warmup):
        return jax.random.bits(key, state.shape, state.dtype), {}

    def record(self, state, stats):
        shapes = dict(self.shapes)
        label_key, *keys = jax.random.split(jax.random.wrap_key_data(state), len(shapes))
        regions = jnp.arange(shapes.pop("label")[0], dtype=jnp.int32)
        is_first = jax.random.bernoulli(
            label_key, (self.clusters - 1) / (len(regions) - 1), regions.shape
        )
        values = {"label": jax.lax.cummax(regions * is_first)}
        for key, (name, shape) in zip(keys, shapes.items(), strict=True):
            value = jax.random.uniform(key, shape, minval=0.05, maxval=0.3)
            values[name] = value[values["label"]] if name in self.owned else value
        draw = read_trace(handlers.trace(handlers.substitute(self.body, values)).get_trace(), {})
        return draw._replace(sample_stats={"lp": sum(map(jnp.sum, draw.log_likelihood.values()))})


def with_random_draws(model, clusters):
    own = description_of(model)

    def sampler(task):
        shapes = tuple((name, site.shape) for name, site in task.sites.items() if site.is_latent)
        return RandomDraws(task.body, clusters, shapes, own.slots.names)

    return described("random_draws", replace(own, sampler=sampler))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class RegionLevels:
    """A spanning-tree model in which each region has an intercept of its own."""

    inner: Any

    def __call__(self):
        inner = self.inner
        label = numpyro.sample("label", inner.partition)
        shapes = {"beta": (1,), "cell_sd": (), "rw1_sd": (), "rw1": (inner.num_times,)}
        own = {
            name: numpyro.sample(name, dist.HalfNormal().expand((len(label), *shape)))[label]
            for name, shape in shapes.items()
        }
        own["intercept"] = numpyro.sample("intercept", dist.Normal().expand(label.shape))
        curve = numpyro.deterministic("curve", inner.curve(own, inner.design))
        with numpyro.plate("cell", len(inner.cells)):
            data = dist.Normal(curve.ravel()[inner.cells])
            numpyro.sample("y", data, obs=inner.y.ravel()[inner.cells])


def measure(regions, periods, clusters, chains, draws, path=None):
    import resource  # absent on Windows

    def timed(what, function, *args, **kwargs):
        began, result = time.perf_counter(), function(*args, **kwargs)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
        print(f"{what}: {time.perf_counter() - began:.0f} s, peak {peak:.2f} GB", flush=True)
        return result

    side = int(regions**0.5) + 1
    graph = nx.convert_node_labels_to_integers(nx.grid_2d_graph(side, side))
    graph.remove_nodes_from(range(regions, side**2))
    rng, shape, dims = np.random.default_rng(0), (len(graph), periods), ("region", "time")
    data = {"y": (dims, 1.0 * rng.poisson(1.5, shape)), "x": (dims, rng.normal(size=shape))}
    panel = xr.Dataset(data, {"region": list(graph), "time": np.arange(periods)})
    model = stc.models.spanning_tree("y ~ x", panel, graph, family="poisson", latent="rw1")
    model, settings = with_random_draws(model, clusters), {"warmup": 0, "seed": 0}
    fit = timed("fit", stc.sample, model, chains=chains, draws=draws, progress=False, **settings)
    print(dict(fit.posterior["curve"].sizes), dict(fit.log_likelihood["y"].sizes))
    timed("diagnose", stc.sampling.diagnostics.diagnose, fit)
    timed("waic", stc.waic, fit)
    timed("cluster_curves", stc.cluster_curves, fit, fit.posterior["label"][0, 0].to_numpy())
    if path:
        timed("save", stc.save, fit, path)
        timed("diagnose from the file", stc.sampling.diagnostics.diagnose, stc.load(path))


if __name__ == "__main__":
    measure(*map(int, sys.argv[1:6]), *sys.argv[6:])
