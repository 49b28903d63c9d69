"""Maps of a dynamic mixture's sites, period by period."""

import math
import os
from pathlib import Path
from typing import Any

import geopandas as gpd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import shapely
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize, to_rgba_array
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from stcluster.data.geography.globe import is_in_degrees, moved_east, side_by_side
from stcluster.data.geography.graph import read_map_file
from stcluster.data.time_axis import coordinate_text
from stcluster.figures.colours import numbered_colour
from stcluster.figures.maps import RegionsMap
from stcluster.figures.panels import rows_and_columns
from stcluster.fits import Fit, group
from stcluster.posterior.cell_joins import chosen_times

from .fields import mean_fields
from .fit import DynamicFit

_MOST_MAPS, _FIELDS_IN_A_ROW = 24, 4
_MARGIN = 0.06  # around the sites, as a share of their extent
_TITLE_HEIGHT, _LEGEND_HEIGHT = 0.28, 0.75  # inches


def period_maps(
    fit: Fit, background: RegionsMap | gpd.GeoSeries | None = None, *, times: Any = None
) -> Figure:
    """Map each site's most probable cluster at each time. A missing value is a hollow dot.

    Args:
        fit: The fit of ``stc.models.dynamic_mixture``.
        background: Polygons or lines to outline behind the sites, or their file. They need no
            ids, and are projected to the sites' CRS if both have one.
        times: One time, a list, or ``"all"``. By default all, or 24 evenly spaced ones if there
            are more.
    """
    draws = DynamicFit(fit)
    known = draws.coords["time"]
    shown = chosen_times(pd.Index(known), times, _MOST_MAPS)
    canvas = _Canvas(fit, background)
    palette = to_rgba_array([numbered_colour(cluster) for cluster in range(draws.n_clusters)])
    colours = palette[draws.partition]
    missing = draws.constant("response").isnull().to_numpy()

    figure, grid, width = _grid(len(shown), canvas.height_over_width)
    for index, time in enumerate(shown):
        edges = colours[:, time]
        faces = np.where(missing[:, [time]], 0.0, edges)
        ax, title = figure.add_subplot(grid[index]), coordinate_text(known[time])
        canvas.draw(ax, width, title, facecolors=faces, edgecolors=edges)

    title = "Most probable cluster, from the lowest level"
    if times is None and len(shown) < len(known):
        title += f'. {len(shown)} of {len(known)} times shown; times="all" draws the rest'
    _add_legend(figure, draws.n_clusters, title, has_missing=bool(missing[:, shown].any()))
    return figure


def field_maps(
    fit: Fit, background: RegionsMap | gpd.GeoSeries | None = None, *, times: Any = None
) -> Figure:
    """Map the posterior mean of each cluster's latent field at the sites.

    A field adds to the log odds of its cluster against cluster 0, beyond what the intercept and
    the covariates give.

    Args:
        fit: The fit of ``stc.models.dynamic_mixture``, with a field in space.
        background: As for `period_maps`.
        times: One time, a list, or ``"all"``. By default up to four, evenly spaced.
    """
    known = DynamicFit(fit).coords["time"]
    shown = chosen_times(pd.Index(known), times, _FIELDS_IN_A_ROW)
    fields, canvas = mean_fields(fit), _Canvas(fit, background)
    titles = {time: coordinate_text(known[time]) for time in shown}
    if fields.shape[-1] < len(known):
        titles = {0: "All times"}

    columns = min(len(titles), _FIELDS_IN_A_ROW)
    rows, width = math.ceil(len(titles) / columns), min(10 / columns, 4.5)
    height = rows * (width * canvas.height_over_width + _TITLE_HEIGHT) + 0.4
    figure = plt.figure(figsize=(width * columns + 1.2, height * len(fields)), layout="constrained")
    parts = figure.subfigures(len(fields), 1, squeeze=False)[:, 0]
    for cluster, (part, field) in enumerate(zip(parts, fields, strict=True), start=1):
        limit = np.abs(field[:, list(titles)]).max()
        style = {"norm": Normalize(-limit, limit), "cmap": "RdBu_r", "edgecolors": "#999999"}
        for index, (time, title) in enumerate(titles.items()):
            ax = part.add_subplot(rows, columns, index + 1)
            canvas.draw(ax, width, title, c=field[:, time], **style)
        part.colorbar(ax.collections[-1], ax=part.axes, label="Log odds", shrink=0.8, pad=0.02)
        heading = f"Field of cluster {cluster} against cluster 0"
        part.suptitle(heading, x=0.01, ha="left", color=numbered_colour(cluster), weight="bold")
    return figure


class _Canvas:
    """What every map of a fit's sites has in common."""

    def __init__(self, fit: Fit, background: Any) -> None:
        x, y = (DynamicFit(fit).constant(name).astype(float) for name in ("site_x", "site_y"))
        crs = group(fit, "posterior").attrs.get("crs") or None
        self.sites = side_by_side(gpd.GeoSeries.from_xy(x.to_numpy(), y.to_numpy(), crs=crs))
        self.bounds, self.aspect = _frame(self.sites)
        self.outlines = [] if background is None else _outlines(background, self.sites, self.bounds)
        west, south, east, north = self.bounds
        self.height_over_width = self.aspect * (north - south) / (east - west)

    def draw(self, ax: Axes, width: float, title: str, **colours: Any) -> None:
        if self.outlines:
            lines = LineCollection(self.outlines, colors="#b4b4b4", linewidths=0.5, zorder=0)
            ax.add_collection(lines)
        area = float(np.clip(450 * width**2 / len(self.sites), 2.5, 45))
        ax.scatter(self.sites.x, self.sites.y, area, linewidths=0.15 * area**0.5, **colours)
        ax.set(xlim=self.bounds[::2], ylim=self.bounds[1::2], xticks=[], yticks=[])
        ax.set_aspect(self.aspect)
        ax.spines[:].set_color("#dddddd")
        ax.set_title(title, fontsize=10 if width > 1.5 else 8, y=1, pad=3, parse_math=False)


def _frame(sites: gpd.GeoSeries) -> tuple[tuple[float, float, float, float], float]:
    """The bounds to draw, and the length of a unit of y over that of a unit of x."""
    west, south, east, north = sites.total_bounds
    aspect = 1.0
    if sites.crs is not None and sites.crs.is_geographic:
        aspect = 1 / max(0.1, math.cos(math.radians((south + north) / 2)))
    width, height = east - west, aspect * (north - south)
    longest = max(width, height) or 1.0
    # Sites along a line still get a frame with some breadth.
    half_x, half_y = (max(side, 0.4 * longest) / 2 + _MARGIN * longest for side in (width, height))
    x, y = (west + east) / 2, (south + north) / 2
    return (x - half_x, y - half_y / aspect, x + half_x, y + half_y / aspect), aspect


def _grid(n_maps: int, height_over_width: float) -> tuple[Figure, Any, float]:
    """A figure, its grid and a map's width, laid out by hand: a solver is slow on many maps."""
    rows, columns = rows_and_columns(n_maps)
    width = float(np.clip(11 / columns, 1.2, 5.5 / max(1, height_over_width)))
    map_height = width * height_over_width
    height = rows * (map_height + _TITLE_HEIGHT) + _LEGEND_HEIGHT
    figure = plt.figure(figsize=(max(5.5, 1.04 * width * columns), height), layout="none")
    grid = figure.add_gridspec(rows, columns, wspace=0.03, hspace=_TITLE_HEIGHT / map_height)
    grid.update(
        left=0.01, right=0.99, bottom=_LEGEND_HEIGHT / height, top=1 - _TITLE_HEIGHT / height
    )
    return figure, grid, width


def _outlines(
    background: Any, sites: gpd.GeoSeries, bounds: tuple[float, float, float, float]
) -> list[np.ndarray]:
    """The vertices of the background's lines and borders within the bounds."""
    if isinstance(background, str | os.PathLike):
        background = read_map_file(Path(background).expanduser())
    if not isinstance(background, gpd.GeoDataFrame | gpd.GeoSeries):
        raise TypeError(
            "The background must be a GeoDataFrame, a GeoSeries or a file's path, "
            f"not {type(background).__name__}."
        )
    # A bare plane, as in crs="km", is nowhere on Earth and cannot be converted.
    if all(crs is not None and not crs.is_engineering for crs in (background.crs, sites.crs)):
        background = background.to_crs(sites.crs)
    parts = shapely.get_parts(background.geometry.to_numpy())
    # Shapes on the far side of the globe can project to infinity.
    parts = parts[np.isfinite(shapely.bounds(parts)).all(axis=1)]
    if is_in_degrees(sites.crs) and bounds[2] > 180:
        parts = np.concatenate([parts, moved_east(parts, 360)])
    near = parts[shapely.intersects(shapely.envelope(parts), shapely.box(*bounds))]
    lines = np.concatenate([shapely.get_rings(near), near[shapely.get_dimensions(near) == 1]])
    if not len(lines):
        raise ValueError(
            "The background has no polygon or line near the sites. Give both a CRS, or put the "
            "background in the sites' coordinates."
        )
    visible = shapely.get_parts(shapely.clip_by_rect(lines, *bounds))
    return [shapely.get_coordinates(line) for line in visible]


def _add_legend(figure: Figure, n_clusters: int, title: str, *, has_missing: bool) -> None:
    dot: dict[str, Any] = {"marker": "o", "linestyle": ""}
    handles = [
        Line2D([], [], color=numbered_colour(cluster), label=str(cluster), **dot)
        for cluster in range(n_clusters)
    ]
    if has_missing:
        handles.append(Line2D([], [], color="#555555", mfc="none", label="value missing", **dot))
    style: dict[str, Any] = {"frameon": False, "handletextpad": 0.1, "columnspacing": 1}
    figure.legend(handles=handles, title=title, loc="lower center", ncols=len(handles), **style)
