"""Summaries of a fit: partitions, curves, risks, lagged effects, moves, predictions and checks."""

from stcluster.posterior.agreement import ari, nid
from stcluster.posterior.attribution import attributable
from stcluster.posterior.comparison import compare
from stcluster.posterior.criterion import waic
from stcluster.posterior.curves import cluster_curves
from stcluster.posterior.imputation import impute, predictive_coverage
from stcluster.posterior.lagged_risk import relative_risk
from stcluster.posterior.memberships import entropy, membership
from stcluster.posterior.moves import transitions
from stcluster.posterior.new_sites import membership_at
from stcluster.posterior.partitions import coclustering, partition
from stcluster.posterior.risk import fitted_risk
from stcluster.posterior.stationarity import geweke

__all__ = [
    "ari",
    "attributable",
    "cluster_curves",
    "coclustering",
    "compare",
    "entropy",
    "fitted_risk",
    "geweke",
    "impute",
    "membership",
    "membership_at",
    "nid",
    "partition",
    "predictive_coverage",
    "relative_risk",
    "transitions",
    "waic",
]
