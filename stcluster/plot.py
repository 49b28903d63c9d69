"""Pictures of a fit. Each function returns Matplotlib objects to adjust, show or save."""

from .figures.ball import credible_ball
from .figures.forecasts import exceedance_maps, fan_chart
from .figures.maps import boundaries, cluster_map
from .figures.overviews import curves, overview, traces
from .figures.surfaces import effects, entropy_map, risk_maps
from .zoo.dlnm.plots import coefficients, cumulative_risk, lag_curves, lag_surfaces
from .zoo.dlnm.selection_plot import cluster_counts
from .zoo.dynamic_mixture.composition import composition
from .zoo.dynamic_mixture.plots import levels, transitions
from .zoo.dynamic_mixture.site_maps import field_maps, period_maps

__all__ = [name for name in dir() if not name.startswith("_")]
