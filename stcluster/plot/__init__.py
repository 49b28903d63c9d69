"""Pictures of a fit. Each function returns Matplotlib objects to adjust, show or save."""

from stcluster.plot.figures import curves, overview, traces
from stcluster.plot.maps import boundaries, cluster_map

__all__ = ["boundaries", "cluster_map", "curves", "overview", "traces"]
