"""Summaries of a fit: partitions, curves, risks, WAIC and Geweke's diagnostic."""

from stcluster.posterior.agreement import ari, nid
from stcluster.posterior.comparison import compare
from stcluster.posterior.criterion import waic
from stcluster.posterior.curves import cluster_curves
from stcluster.posterior.partitions import coclustering, partition
from stcluster.posterior.risk import fitted_risk
from stcluster.posterior.stationarity import geweke

__all__ = [
    "ari",
    "cluster_curves",
    "coclustering",
    "compare",
    "fitted_risk",
    "geweke",
    "nid",
    "partition",
    "waic",
]
