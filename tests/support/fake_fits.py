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


def fake_car_fit(
    response, exposure=1.0, *, family="poisson", regions=None, time=None, pointwise=None, **draws
):
    """Wrap a (region, time) response, NaN where missing, and posterior arrays as a CAR fit.

    ``pointwise`` is the log likelihood over (chain, draw, region, time).
    """
    sampled, panel = ("chain", "draw"), ("region", "time")
    coords = {
        "region": np.arange(response.shape[0]) if regions is None else np.asarray(regions),
        "time": np.arange(response.shape[1]) if time is None else np.asarray(time),
    }
    posterior = xr.Dataset(
        {
            name: ((*sampled, "time") if name == "time_effect" else (sampled + panel)[: v.ndim], v)
            for name, v in draws.items()
        },
        coords,
        {"model": "car", "family": family, "response": "cases"},
    )
    constants = {"response": response, "exposure": np.broadcast_to(exposure, response.shape)}
    rows, columns = np.nonzero(~np.isnan(response))
    cells = {
        "cell": np.arange(len(rows)),
        "cell_region": ("cell", coords["region"][rows]),
        "cell_time": ("cell", coords["time"][columns]),
    }
    groups = {
        "posterior": posterior,
        "constant_data": xr.Dataset({name: (panel, v) for name, v in constants.items()}, coords),
        "observed_data": xr.Dataset({"cases": ("cell", response[rows, columns])}, cells),
    }
    if pointwise is not None:
        scored = {"cases": ((*sampled, "cell"), pointwise[:, :, rows, columns])}
        groups["log_likelihood"] = xr.Dataset(scored, cells)
    for name, dataset in groups.items():
        numbers = {dim: np.arange(dataset.sizes[dim]) for dim in sampled if dim in dataset.dims}
        groups[name] = dataset.assign_coords(numbers)
    return make_fit(groups)


def grid_edges(rows, columns):
    """The edges of a grid whose cells are numbered row by row."""
    return list(nx.convert_node_labels_to_integers(nx.grid_2d_graph(rows, columns)).edges)


def path_edges(n_regions):
    return [(region, region + 1) for region in range(n_regions - 1)]


def fake_dlnm_fit(basis, eta, label=None, *, response=1.0, trials=1.0, family="poisson", **draws):
    """Wrap (chain, draw, cluster, term) coefficients of a cross-basis as a DLNM fit."""
    own_dims = {
        "eta": ("cluster", "term"),
        "label": ("region",),
        "space_effect": ("region",),
        "time_effect": ("time",),
        "label_field": ("cluster", "region"),
        "label_sd_iid": ("cluster",),
    }
    draws |= {"eta": eta} if label is None else {"eta": eta, "label": label}
    posterior = xr.Dataset(
        {name: (("chain", "draw", *own_dims.get(name, ())), v) for name, v in draws.items()},
        attrs={
            "model": "dlnm",
            "family": family,
            "response": "cases",
            "crossbasis": basis.spec.to_json(),
        },
    )
    usable = basis.matrix.dropna("time", how="all")
    coords = {
        dim: usable[dim].to_numpy() if dim in usable.dims else np.arange(size)
        for dim, size in posterior.sizes.items()
    }
    blank = xr.zeros_like(basis.exposure)
    constants = {"response": blank + response, "exposure": blank + trials}
    data = xr.Dataset({**constants, "basis_exposure": basis.exposure})
    return make_fit({"posterior": posterior.assign_coords(coords), "constant_data": data})


def fake_dynamic_fit(
    label, level, sigma2=1.0, *, response=None, regions=None, time=None, xy=None, crs="", name="y"
):
    """Wrap (chain, draw, region, time) labels and (chain, draw, cluster, time) levels as a fit.

    ``response`` is (region, time) with NaN where missing, and ``xy`` is (region, 2). With
    ``label=None`` the posterior has no label, as it may with one cluster.
    """
    sampled, panel = ("chain", "draw"), ("region", "time")
    response = np.zeros(label.shape[2:]) if response is None else response
    n_regions, n_times = response.shape
    xy = np.random.default_rng(0).uniform(size=(n_regions, 2)) if xy is None else np.asarray(xy)
    coords = {
        "region": np.arange(n_regions) if regions is None else np.asarray(regions),
        "time": np.arange(n_times) if time is None else np.asarray(time),
        **{dim: np.arange(level.shape[axis]) for axis, dim in enumerate((*sampled, "cluster"))},
    }
    sigma2 = np.broadcast_to(sigma2, level.shape[:2])
    posterior = {"level": ((*sampled, "cluster", "time"), level), "sigma2": (sampled, sigma2)}
    means = np.broadcast_to(level[:, :, :1], level.shape[:2] + response.shape)
    if label is not None:
        posterior["label"] = (sampled + panel, np.asarray(label, np.int8))
        means = np.take_along_axis(level, label.astype(int), axis=2)

    rows, columns = np.nonzero(~np.isnan(response))
    observed, variance = response[rows, columns], sigma2[..., None]
    squares = (observed - means[:, :, rows, columns]) ** 2
    pointwise = -(squares / variance + np.log(2 * np.pi * variance)) / 2
    cells = {
        "cell": np.arange(len(rows)),
        "cell_region": ("cell", coords["region"][rows]),
        "cell_time": ("cell", coords["time"][columns]),
    }
    attrs = {"model": "dynamic_mixture", "family": "gaussian", "response": name, "crs": crs}
    places = {"site_x": ("region", xy[:, 0]), "site_y": ("region", xy[:, 1])}
    groups = {
        "posterior": xr.Dataset(posterior, attrs=attrs),
        "constant_data": xr.Dataset({"response": (panel, response), **places}),
        "observed_data": xr.Dataset({name: ("cell", observed)}, cells),
        "log_likelihood": xr.Dataset({name: ((*sampled, "cell"), pointwise)}, cells),
    }
    return make_fit(
        {
            group: data.assign_coords({dim: coords[dim] for dim in coords if dim in data.dims})
            for group, data in groups.items()
        }
    )
