"""Bayesian models that find which places behave alike over time."""

from importlib.metadata import version

from . import distributions, kernels, models, plot
from .data import read_graph, read_panel
from .models.spanning.marginal import log_marginal
from .posterior import (
    ari,
    cluster_curves,
    coclustering,
    compare,
    fitted_risk,
    geweke,
    nid,
    partition,
    waic,
)
from .sampling.api import sample
from .sampling.diagnostics import SamplingWarning
from .sampling.numpyro_gibbs import gibbs_block
from .sampling.predictive import posterior_predictive, prior_predictive
from .storage import load, save

__version__ = version("stcluster")

__all__ = [
    "SamplingWarning",
    "ari",
    "cluster_curves",
    "coclustering",
    "compare",
    "distributions",
    "fitted_risk",
    "geweke",
    "gibbs_block",
    "kernels",
    "load",
    "log_marginal",
    "models",
    "nid",
    "partition",
    "plot",
    "posterior_predictive",
    "prior_predictive",
    "read_graph",
    "read_panel",
    "sample",
    "save",
    "waic",
]
