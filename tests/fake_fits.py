"""Fits with chosen draws, laid out like the sampler's."""

import networkx as nx
import numpy as np
import xarray as xr

from stcluster.fits import make_fit


def fake_fit(
    label=None,
    *,
    edges=None,
    bounds=None,
    regions=None,
    time=None,
    family="poisson",
    stats=None,
    constants=None,
    **variables,
):
    """Wrap arrays of shape (chain, draw[, region[, time]]) as a spanning-tree fit."""
    if label is not None:
        variables["label"] = np.asarray(label)
    dims = ("chain", "draw", "region", "time")
    posterior = xr.Dataset(
        {name: (dims[: values.ndim], values) for name, values in variables.items()},
        attrs={"model": "spanning_tree", "family": family, "response": "cases"},
    )
    given = {"region": regions, "time": time}
    coords = {
        dim: np.arange(size) if given.get(dim) is None else given[dim]
        for dim, size in posterior.sizes.items()
    }
    constant_data = {name: (dims[2:], values) for name, values in (constants or {}).items()}
    if edges is not None:
        constant_data["edges"] = (("edge", "end"), np.array(edges, dtype=int).reshape(-1, 2))
    if bounds is not None:
        constant_data["min_clusters"], constant_data["max_clusters"] = bounds
    sample_stats = {name: (dims[:2], values) for name, values in (stats or {}).items()}

    groups = {}
    for name, dataset in {
        "posterior": posterior,
        "sample_stats": xr.Dataset(sample_stats),
        "constant_data": xr.Dataset(constant_data),
    }.items():
        if dataset:
            groups[name] = dataset.assign_coords({d: coords[d] for d in dims if d in dataset.dims})
    return make_fit(groups)


def grid_edges(rows, columns):
    """The edges of a grid whose cells are numbered row by row."""
    return list(nx.convert_node_labels_to_integers(nx.grid_2d_graph(rows, columns)).edges)


def path_edges(n_regions):
    return [(region, region + 1) for region in range(n_regions - 1)]
