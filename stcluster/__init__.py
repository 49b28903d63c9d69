"""Bayesian models that find which places behave alike over time."""

from importlib.metadata import version

from . import distributions, kernels, models, plot
from .data import crossbasis, read_graph, read_panel, read_sites
from .level_selection import choose_levels
from .models.spanning.marginal import log_marginal
from .posterior import (
    ari,
    attributable,
    cluster_curves,
    coclustering,
    compare,
    entropy,
    fitted_risk,
    geweke,
    impute,
    membership,
    membership_at,
    nid,
    partition,
    predictive_coverage,
    relative_risk,
    transitions,
    waic,
)
from .sampling.api import sample, sample_many
from .sampling.diagnostics import SamplingWarning
from .sampling.numpyro_gibbs import gibbs_block
from .sampling.predictive import posterior_predictive, prior_predictive
from .selection import compare_cluster_counts
from .storage import load, save

__version__ = version("stcluster")

__all__ = [
    "SamplingWarning",
    "ari",
    "attributable",
    "choose_levels",
    "cluster_curves",
    "coclustering",
    "compare",
    "compare_cluster_counts",
    "crossbasis",
    "distributions",
    "entropy",
    "fitted_risk",
    "geweke",
    "gibbs_block",
    "impute",
    "kernels",
    "load",
    "log_marginal",
    "membership",
    "membership_at",
    "models",
    "nid",
    "partition",
    "plot",
    "posterior_predictive",
    "predictive_coverage",
    "prior_predictive",
    "read_graph",
    "read_panel",
    "read_sites",
    "relative_risk",
    "sample",
    "sample_many",
    "save",
    "transitions",
    "waic",
]
