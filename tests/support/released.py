"""The models whose checkpoints and fits release 0.1.0 wrote into ``saved/``.

Their inputs must never change. Each checkpoint was stopped with two chains of five draws.
"""

import lzma
from pathlib import Path

import geopandas as gpd
import networkx as nx
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import shapely

import stcluster as stc

SAVED = Path(__file__).parents[1] / "saved"
SETTINGS = {"chains": 2, "warmup": 30, "seed": 7, "progress": False}
SAVED_DRAWS = 5
IDS = list("abcdef")
WEEKS = pd.date_range("2021-01-04", periods=16, freq="7D")
MONTHS = pd.date_range("2021-01-01", periods=16, freq="MS")
LINEAR = {"argvar": {"fun": "lin"}, "arglag": {"fun": "poly", "degree": 1}}


def regions_map():
    boxes = [shapely.box(i % 3, i // 3, i % 3 + 1, i // 3 + 1) for i in range(6)]
    return gpd.GeoDataFrame({"region": IDS}, geometry=boxes, crs=4326)


def site_table():
    places = {"lon": [4.0, 4.3, 4.9, 4.1, 4.6, 5.0], "lat": [50.0, 50.2, 50.1, 50.7, 50.6, 50.9]}
    return pd.DataFrame({"region": IDS, **places, "height": [1.0, 3.0, 2.0, 6.0, 4.0, 5.0]})


def table(times=WEEKS):
    """One cell has neither a response nor the covariate ``x``."""
    rng = np.random.RandomState(0)  # whose stream NumPy will never change
    rows = pd.DataFrame({"region": np.repeat(IDS, len(times)), "time": np.tile(times, len(IDS))})
    is_high = rows["region"].isin(["c", "f"])
    rows["x"], rows["smoke"] = rng.normal(size=(2, len(rows))).round(2)
    rows["expected"] = 20.0
    rows["y"] = rng.poisson(20 * np.exp(0.8 * is_high + 0.1 * rows["x"])).astype(float)
    rows["pm"] = (10 + 5 * is_high + rng.normal(size=len(rows))).round(2)
    rows.loc[20, ["x", "y", "pm"]] = np.nan
    return rows


def own_partition():
    label = numpyro.sample("label", stc.distributions.SpanningTreePartition(nx.path_graph(4)))
    with numpyro.plate("cluster", 4):
        intercept = numpyro.sample("intercept", dist.Normal())
    with numpyro.plate("cell", 4):
        numpyro.sample("y", dist.Normal(intercept[label], 0.5), obs=np.array([0, 0.2, 1.5, 1.2]))


def model(name):
    if name == "own_partition":
        return own_partition
    panel = stc.read_panel(table(MONTHS if name == "monthly" else WEEKS))
    graph, counts = stc.read_graph(regions_map()), {"family": "poisson", "expected": "expected"}
    if name == "dynamic_mixture":
        sites = stc.read_sites(site_table())
        return stc.models.dynamic_mixture("pm ~ height", panel, sites, clusters=2, range_km=40.0)
    if name == "dlnm":
        basis = stc.crossbasis(panel["smoke"], lag=2, **LINEAR)
        return stc.models.dlnm("y ~ x", panel, graph, basis, clusters=2, **counts)
    if name == "spanning_tree":
        return stc.models.spanning_tree("y ~ poly(time, 2)", panel, graph, **counts)
    return stc.models.car("y ~ x + time", panel, graph, **counts)


def unpack(name, folder):
    path = folder / name
    path.write_bytes(lzma.decompress((SAVED / f"{name}.xz").read_bytes()))
    return path


def checkpoint(name, folder, version=1):
    return unpack(f"format_{version}_{name}.checkpoint", folder)


def fit(name, folder):
    return stc.load(unpack(f"format_1_{name}.nc", folder))
