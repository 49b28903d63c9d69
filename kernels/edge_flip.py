"""Sample partitions with edge_flip, and a fresh tree in each round."""

from grid_example import GRAPH, LOG_PRIOR, alternate, loglikelihood, show

from stcluster import kernels

modules = [kernels.edge_flip, kernels.tree_resampling]
show(alternate(*(module.as_top_level_api(loglikelihood, GRAPH, LOG_PRIOR) for module in modules)))
