"""Maps of a dynamic mixture's sites, one for each period."""

import math
import os
from pathlib import Path
from typing import Any

import geopandas as gpd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import shapely
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgba_array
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

from .fit import DynamicFit

_MOST_MAPS = 24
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
    x, y = (draws.constant(name).to_numpy().astype(float) for name in ("site_x", "site_y"))
    sites = gpd.GeoSeries.from_xy(x, y, crs=group(fit, "posterior").attrs.get("crs") or None)
    sites = side_by_side(sites)
    x = sites.x.to_numpy()
    bounds, aspect = _frame(sites)
    west, south, east, north = bounds
    outlines = [] if background is None else _outlines(background, sites, bounds)
    palette = to_rgba_array([numbered_colour(cluster) for cluster in range(draws.n_clusters)])
    colours = palette[draws.partition]
    missing = draws.constant("response").isnull().to_numpy()

    figure, grid, width = _grid(len(shown), aspect * (north - south) / (east - west))
    area = float(np.clip(450 * width**2 / len(sites), 2.5, 45))
    for index, time in enumerate(shown):
        ax = figure.add_subplot(grid[index], xticks=[], yticks=[])
        if outlines:
            ax.add_collection(LineCollection(outlines, colors="#b4b4b4", linewidths=0.5, zorder=0))
        edges = colours[:, time]
        faces = np.where(missing[:, [time]], 0.0, edges)
        ax.scatter(x, y, area, facecolors=faces, edgecolors=edges, linewidths=0.15 * area**0.5)
        ax.set(xlim=(west, east), ylim=(south, north), aspect=aspect)
        ax.spines[:].set_color("#dddddd")
        size = 10 if width > 1.5 else 8
        ax.set_title(coordinate_text(known[time]), fontsize=size, y=1, pad=3, parse_math=False)

    title = "Most probable cluster, from the lowest level"
    if times is None and len(shown) < len(known):
        title += f'. {len(shown)} of {len(known)} times shown; times="all" draws the rest'
    _add_legend(figure, draws.n_clusters, title, has_missing=bool(missing[:, shown].any()))
    return figure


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
