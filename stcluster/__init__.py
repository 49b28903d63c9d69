"""Bayesian models that find which places behave alike over time."""

from importlib.metadata import version

from . import distributions, kernels, models, plot
from .data import crossbasis, expected_counts, read_graph, read_panel, read_sites
from .posterior.curves import cluster_curves
from .posterior.forecasts import hubverse_table, prediction_table
from .posterior.partitions.agreement import ari, nid
from .posterior.partitions.ball import credible_ball
from .posterior.partitions.estimates import coclustering, partition
from .posterior.partitions.memberships import entropy, membership
from .posterior.partitions.mixing import partition_mixing
from .posterior.risk import fitted_risk
from .posterior.scores.comparison import compare
from .posterior.scores.criterion import waic
from .posterior.stationarity import geweke
from .posterior.tables.clusters import cluster_table
from .prediction.predict import predict
from .prediction.residuals import residual_checks
from .prediction.validation import cross_validate
from .ratios import rate_ratios
from .samplers.numpyro_gibbs import gibbs_block
from .sampling.api import sample, sample_many
from .sampling.diagnostics import SamplingWarning
from .sampling.predictive import posterior_predictive, prior_predictive
from .storage import load, save
from .util.cache import cache_compilations
from .zoo.dlnm.attribution import attributable
from .zoo.dlnm.risk import relative_risk
from .zoo.dlnm.selection import compare_cluster_counts
from .zoo.dlnm.tables import minimum_risk
from .zoo.dynamic_mixture.imputation import impute, predictive_coverage
from .zoo.dynamic_mixture.moves import transitions
from .zoo.dynamic_mixture.new_sites import membership_at
from .zoo.dynamic_mixture.selection import choose_levels
from .zoo.spanning_tree.marginal import log_marginal

__version__ = version("stcluster")

__all__ = [
    "SamplingWarning",
    "ari",
    "attributable",
    "cache_compilations",
    "choose_levels",
    "cluster_curves",
    "cluster_table",
    "coclustering",
    "compare",
    "compare_cluster_counts",
    "credible_ball",
    "cross_validate",
    "crossbasis",
    "distributions",
    "entropy",
    "expected_counts",
    "fitted_risk",
    "geweke",
    "gibbs_block",
    "hubverse_table",
    "impute",
    "kernels",
    "load",
    "log_marginal",
    "membership",
    "membership_at",
    "minimum_risk",
    "models",
    "nid",
    "partition",
    "partition_mixing",
    "plot",
    "posterior_predictive",
    "predict",
    "prediction_table",
    "predictive_coverage",
    "prior_predictive",
    "rate_ratios",
    "read_graph",
    "read_panel",
    "read_sites",
    "relative_risk",
    "residual_checks",
    "sample",
    "sample_many",
    "save",
    "transitions",
    "waic",
]
