"""Maps of the estimated partition and of the bounds of its credible ball."""

from typing import Literal

import matplotlib.pyplot as plt
from matplotlib.figure import Figure

from stcluster.fits import Fit
from stcluster.posterior.partitions import ball

from .maps import RegionsMap, counted, draw_clusters, height_over_width, region_shapes

_TITLES = {
    "estimate": "Estimate",
    "upper": "Upper bound: the coarsest draw",
    "lower": "Lower bound: the finest draw",
    "horizontal": "Horizontal bound: the farthest draw",
}
_DISTANCES = {"binder": "{:,.0f} pairs of regions", "vi": "{:.3g} bits"}


def credible_ball(
    fit: Fit,
    regions_map: RegionsMap,
    *,
    prob: float = 0.95,
    loss: Literal["binder", "vi"] = "binder",
    region: str = "region",
) -> Figure:
    """Map the estimate and the three bounds of its credible ball, with matched colours.

    ``prob`` and ``loss`` are as in ``stc.credible_ball``, and the rest as in `cluster_map`.
    """
    shapes = region_shapes(fit, regions_map, region)
    found, distance = ball.credible_ball(fit, prob=prob, loss=loss), _DISTANCES[loss].format
    estimate = found["cluster"].sel(bound="estimate").to_numpy()
    size = (10, 9.6 * height_over_width(shapes) + 1.4)
    figure, axes = plt.subplots(2, 2, figsize=size, layout="constrained")
    for ax, (name, title) in zip(axes.flat, _TITLES.items(), strict=True):
        bound = found.sel(bound=name)
        draw_clusters(fit, shapes, bound["cluster"].to_numpy(), ax, like=estimate)
        away = f", at {distance(float(bound['distance']))}" * (name != "estimate")
        ax.set_title(f"{title}\n{counted(int(bound['n_clusters']), 'cluster')}{away}", fontsize=11)
    heading = f"{100 * prob:g}% credible ball: radius {distance(float(found['radius']))}"
    figure.suptitle(heading, fontweight="bold")
    figure.set_layout_engine("constrained", h_pad=0.1)
    return figure
