"""Simulated panels of any size, on a grid, for each model."""

from typing import Any

import networkx as nx
import numpy as np
import xarray as xr

import stcluster as stc

LAG, CLUSTERS, BLOCK = 3, 3, 5


def model_of(name: str, regions: int, periods: int, **settings: Any) -> tuple[Any, np.ndarray]:
    """The model, and each region's block. Blocks of 5 x 5 regions share a curve."""
    rng = np.random.default_rng(0)
    width = max(w for w in range(BLOCK, int(regions**0.5) + 1, BLOCK) if regions % w == 0)
    row, column = np.divmod(np.arange(regions), width)
    block = row // BLOCK * (width // BLOCK) + column // BLOCK
    if name == "dynamic_mixture":
        data = stc.models.simulate_dynamic_mixture(
            seed=0, clusters=CLUSTERS, n_sites=regions, periods=periods, noise=0.25
        )
        return stc.models.dynamic_mixture("y ~ 1", data.panel, data.sites, clusters=CLUSTERS), block

    graph = nx.convert_node_labels_to_integers(nx.grid_2d_graph(regions // width, width))
    periods += LAG * (name == "dlnm")
    x = rng.normal(size=(regions, periods))
    shared = 0.3 * np.sin(row / 3)[:, None] + 0.3 * np.sin(np.arange(periods) / 4)
    curve = shared + rng.normal(0, 0.1, (regions, 1))
    if name == "spanning_tree":
        curve = rng.normal(0, 0.15, (block.max() + 1, periods)).cumsum(axis=1)[block]
        curve -= curve.mean(axis=1, keepdims=True)
    else:
        curve = curve + 0.1 * x * (block[:, None] % CLUSTERS - 1 if name == "dlnm" else 1)
    y = rng.poisson(20 * np.exp(rng.normal(curve, 0.2)))
    cells = {"y": 1.0 * y, "x": x, "expected": np.full(x.shape, 20.0)}
    panel = xr.Dataset(
        {key: (("region", "time"), values) for key, values in cells.items()},
        {"region": np.arange(regions), "time": np.arange(periods)},
    )
    settings |= {"family": "poisson", "expected": "expected"}
    if name == "spanning_tree":
        return stc.models.spanning_tree("y ~ 1", panel, graph, latent="rw1", **settings), block
    if name == "car":
        return stc.models.car("y ~ x", panel, graph, **settings), block
    settings |= {"family": "negative_binomial", "clusters": CLUSTERS}
    return stc.models.dlnm(
        "y ~ 1", panel, graph, stc.crossbasis(panel.x, lag=LAG), **settings
    ), block
