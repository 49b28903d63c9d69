"""What the fit of a user's model records about its labels, so that summaries read them rightly."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import xarray as xr

from stcluster.distributions import SpanningTreePartition
from stcluster.samplers.description import Description
from stcluster.samplers.sites import Site


def with_own_labels(
    description: Description,
    sites: Mapping[str, Site],
    partitions: Mapping[str, SpanningTreePartition],
) -> Description:
    """Give partitions their regions' ids, and ``label`` its graph or its number of components."""
    if "model" in description.attrs:
        return description
    dims, coords = dict(description.dims), dict(description.coords)
    attrs, constants = dict(description.attrs), description.constant_data
    for name, prior in partitions.items():
        is_free = _region_sizes(description, sites) <= {prior.event_shape[0]}
        is_same = name == "label" or len(partitions) == 1
        (dim, *_) = dims.get(name) or (("region",) if is_free and is_same else (f"{name}_dim_0",))
        dims[name] = (dim,)
        size = prior.event_shape[0]
        coords.setdefault(dim, np.arange(size) if prior.regions is None else prior.regions)
        if name == "label":
            allowed = np.flatnonzero(np.isfinite(prior.log_count_probs))
            constants = xr.Dataset({"min_clusters": allowed[0], "max_clusters": allowed[-1]})
            constants["edges"] = ("edge", "end"), prior.graph.edges
            constants["position"] = dim, np.arange(size)
            if len(coords[dim]) == size:
                constants.coords[dim] = np.asarray(coords[dim])
    if "label" in sites and sites["label"].kind == "categorical":
        attrs |= {"first_component": sites["label"].values.start}
        attrs |= {"components": len(sites["label"].values)}
    return replace(description, dims=dims, coords=coords, attrs=attrs, constant_data=constants)


def _region_sizes(description: Description, sites: Mapping[str, Site]) -> set[int]:
    """The lengths of whatever the model or the user already calls 'region'."""
    sizes = {len(description.coords["region"])} if "region" in description.coords else set()
    for name, site in sites.items():
        dims = description.dims.get(name, site.dims)
        sizes |= {size for dim, size in zip(dims, site.shape, strict=False) if dim == "region"}
    return sizes | ({-1} if "region" in sites else set())
