"""Summaries of a fit: the partition, its uncertainty and each cluster's curve."""

from stcluster.posterior.agreement import ari, nid
from stcluster.posterior.curves import cluster_curves
from stcluster.posterior.partitions import coclustering, partition

__all__ = ["ari", "cluster_curves", "coclustering", "nid", "partition"]
