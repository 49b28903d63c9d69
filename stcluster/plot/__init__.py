"""Pictures of a fit. Each function returns Matplotlib objects to adjust, show or save."""

from stcluster.plot.dynamic import levels, transitions
from stcluster.plot.figures import curves, overview, traces
from stcluster.plot.lagged import coefficients, cumulative_risk, lag_curves, lag_surfaces
from stcluster.plot.maps import boundaries, cluster_map
from stcluster.plot.site_maps import period_maps
from stcluster.plot.surfaces import effects, entropy_map, risk_maps
from stcluster.plot.sweeps import cluster_counts

__all__ = [
    "boundaries",
    "cluster_counts",
    "cluster_map",
    "coefficients",
    "cumulative_risk",
    "curves",
    "effects",
    "entropy_map",
    "lag_curves",
    "lag_surfaces",
    "levels",
    "overview",
    "period_maps",
    "risk_maps",
    "traces",
    "transitions",
]
