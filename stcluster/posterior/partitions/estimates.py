"""The point estimate of the partition, and how often pairs of regions share a cluster."""

from typing import Literal

import numpy as np
import xarray as xr

from stcluster.fits import Fit
from stcluster.util.messages import check_choice

from .components import component_shares
from .draws import SampledClusters, count_bounds, graph_edges, label_draws
from .losses import LOSSES, ExpectedLoss
from .region_sets import Adjacency, positions_in
from .search import PartitionSearch


def partition(fit: Fit, *, loss: Literal["binder", "vi"] = "binder") -> xr.DataArray:
    """Estimate the partition by a deterministic search on posterior expected loss.

    Args:
        fit: A fit with ``label`` in its posterior. One chain of a fit will do.
        loss: ``"binder"`` counts the pairs of regions wrongly joined or parted. ``"vi"``, the
            variation of information, tends to give fewer small clusters.

    Returns:
        Each region's cluster, numbered from 0 by decreasing size and then by first region.
        If the model has a graph the clusters are contiguous, and their number is always one
        that the prior allows. A DLNM fit gives each region's most probable label, whatever the
        loss, so that the numbers are those of its ``cluster`` dim. So does a dynamic mixture,
        over (region, time), with clusters numbered by increasing level, and a mixture of your
        own, over the dims of its ``label``.
    """
    check_choice("loss", loss, LOSSES)
    if (shares := component_shares(fit)) is not None:
        return shares.idxmax("cluster").astype(int).rename("cluster")
    draws = label_draws(fit)
    dim = draws.dims[-1]
    return xr.DataArray(least_loss(fit, loss), [(dim, draws[dim].to_numpy())], name="cluster")


def least_loss(fit: Fit, loss: str = "binder") -> np.ndarray:
    """The partition of least expected loss, for labels whose values mean nothing."""
    draws = label_draws(fit)
    n_regions = draws.shape[-1]
    expected_loss = ExpectedLoss(SampledClusters.from_labels(draws.to_numpy()), loss)
    adjacency = Adjacency(n_regions, graph_edges(fit))
    found = PartitionSearch(expected_loss, adjacency, count_bounds(fit)).run()

    clusters = [positions_in(cluster) for cluster in found]
    labels = np.empty(n_regions, dtype=int)
    for number, regions in enumerate(sorted(clusters, key=lambda c: (-len(c), c[0]))):
        labels[regions] = number
    return labels


def coclustering(fit: Fit) -> xr.DataArray:
    """The posterior probability that two regions share a cluster, over (region, other_region).

    Of a dynamic mixture, select one time first.
    """
    draws = label_draws(fit)
    dim = draws.dims[-1]
    ids = draws[dim].to_numpy()
    together = SampledClusters.from_labels(draws.to_numpy()).coclustering()
    return xr.DataArray(together, coords=[(dim, ids), (f"other_{dim}", ids)], name="coclustering")
