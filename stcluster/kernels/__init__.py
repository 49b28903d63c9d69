"""MCMC kernels in BlackJAX's protocol. They import nothing else of stcluster.

Each module has ``init``, ``build_kernel`` and ``as_top_level_api``.
"""

from . import (
    allocation,
    birth_death,
    boundary,
    cluster_hybrid,
    collapsed,
    edge_flip,
    hybrid,
    merge_split,
    partition_mixture,
    single_site,
    tree_resampling,
)
from .partition import refresh
from .trees import make_graph

__all__ = [
    "allocation",
    "birth_death",
    "boundary",
    "cluster_hybrid",
    "collapsed",
    "edge_flip",
    "hybrid",
    "make_graph",
    "merge_split",
    "partition_mixture",
    "refresh",
    "single_site",
    "tree_resampling",
]
