"""Pictures of a fit. Each function returns Matplotlib objects to adjust, show or save."""

from stcluster.plot.figures import curves, overview, traces
from stcluster.plot.maps import boundaries, cluster_map
from stcluster.plot.surfaces import effects, risk_maps

__all__ = ["boundaries", "cluster_map", "curves", "effects", "overview", "risk_maps", "traces"]
