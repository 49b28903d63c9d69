"""Maps of the partition and of its uncertain boundaries."""

import os
from pathlib import Path
from typing import TypeAlias

import geopandas as gpd
import matplotlib.pyplot as plt
import numpy as np
import shapely
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.patches import Patch
from matplotlib.patheffects import withStroke

from stcluster.data.geography.globe import cut_at_seam, is_in_degrees, side_by_side
from stcluster.data.geography.map_files import read_map_file
from stcluster.data.geography.maps import read_map
from stcluster.data.geography.region_rows import Rows, split_ids
from stcluster.fits import Fit, group
from stcluster.posterior.partitions.draws import LabelKind, graph_edges, label_draws, label_kind
from stcluster.posterior.partitions.labels import Labels, fit_labels
from stcluster.util.ids import match_ids
from stcluster.util.messages import show_values

from .colours import cluster_colours, lighten

RegionsMap: TypeAlias = gpd.GeoDataFrame | str | os.PathLike[str]

_BOUNDARY_COLOURS = LinearSegmentedColormap.from_list(
    "boundary", ["#d4d4d4", "#f6c143", "#e8622c", "#a3195b", "#1d1147"]
)
MOST_NUMBERED = 50  # more numbers would hide the map


def cluster_map(
    fit: Fit,
    regions_map: RegionsMap,
    *,
    labels: Labels | None = None,
    region: str = "region",
    ax: Axes | None = None,
) -> Axes:
    """Draw the clusters on a map, outlined, with numbers on the largest 50.

    Args:
        fit: A fit with ``label`` in its posterior.
        regions_map: A GeoDataFrame or a map file. Regions that the fit lacks are left out.
        labels: Each region's cluster; ``partition(fit)`` by default.
        region: The map's column of region ids.
        ax: Where to draw; a new figure by default.
    """
    shapes = region_shapes(fit, regions_map, region)
    return draw_clusters(fit, shapes, fit_labels(fit, labels), ax or new_map_axes(shapes))


def boundaries(
    fit: Fit, regions_map: RegionsMap, *, region: str = "region", ax: Axes | None = None
) -> Axes:
    """Draw each shared border by the posterior probability that it parts two clusters.

    Neighbours that meet only at a corner get a dot, and neighbours that do not touch get a
    dotted link. The arguments are those of `cluster_map`.
    """
    edges = graph_edges(fit)
    if edges is None:
        raise ValueError(
            "The fit has no graph of neighbours, so it has no boundaries to draw. "
            "stc.plot.entropy_map and stc.coclustering show the uncertainty of any partition."
        )
    shapes = region_shapes(fit, regions_map, region)
    draws = label_draws(fit).to_numpy()
    parted = np.array([np.mean(draws[..., a] != draws[..., b]) for a, b in edges])

    ax = ax or new_map_axes(shapes)
    shapes.plot(ax=ax, color="#f7f7f7", edgecolor="#d4d4d4", linewidth=0.5)
    scale = ScalarMappable(Normalize(0, 1), _BOUNDARY_COLOURS)
    # The likeliest boundaries come last, so that they lie on top.
    order = np.argsort(parted, kind="stable")
    _draw_borders(ax, shapes, edges[order], parted[order], scale)
    ax.figure.colorbar(scale, ax=ax, shrink=0.6, label="Probability of a cluster boundary")
    ax.set_axis_off()
    return ax


def region_shapes(fit: Fit, regions_map: RegionsMap, region: str) -> gpd.GeoSeries:
    """The map's shapes in the order of the fit's regions."""
    if "region" not in group(fit, "posterior").dims:
        raise ValueError("The fit has no 'region' dim to map. Name one with stc.sample's dims=.")
    return drawn_shapes(group(fit, "posterior")["region"].values, regions_map, region)


def drawn_shapes(regions: np.ndarray, regions_map: RegionsMap, region: str) -> gpd.GeoSeries:
    if isinstance(regions_map, str | os.PathLike):
        regions_map = read_map_file(Path(regions_map).expanduser())
    if not isinstance(regions_map, gpd.GeoDataFrame):
        raise TypeError(
            f"The map must be a GeoDataFrame or a file's path, not {type(regions_map).__name__}."
        )
    return side_by_side(shapes_of(regions, regions_map, region))


def shapes_of(
    regions: np.ndarray, regions_map: gpd.GeoDataFrame, region: str, of: str = "the fit"
) -> gpd.GeoSeries:
    """One valid shape for each of the regions, which ``of`` names in messages."""
    ids, _ = split_ids(Rows(regions_map), region, "The map")
    if len(set(ids)) < len(ids):
        regions_map = read_map(regions_map, region)
        ids = regions_map.index.to_numpy()
    rows = match_ids(regions, ids, of, "the map")
    shapes = regions_map.geometry.iloc[rows].reset_index(drop=True)
    blank = shapely.is_missing(shapes.to_numpy()) | shapes.is_empty.to_numpy()
    if blank.any():
        raise ValueError(f"The map has no shape for {show_values(regions[blank])}. Give each one.")
    drawn = [cut_at_seam(shape) for shape in shapes] if is_in_degrees(shapes.crs) else shapes
    return gpd.GeoSeries(shapely.make_valid(np.array(drawn), method="structure"), crs=shapes.crs)


def height_over_width(shapes: gpd.GeoSeries) -> float:
    """The proportions of the drawn map, kept within what suits a figure."""
    west, south, east, north = shapes.total_bounds
    width = east - west
    if shapes.crs is not None and shapes.crs.is_geographic:
        width *= np.cos(np.radians((south + north) / 2))
    return float(np.clip((north - south) / width, 0.3, 1.3)) if width > 0 else 1.0


def draw_clusters(
    fit: Fit, shapes: gpd.GeoSeries, assigned: np.ndarray, ax: Axes, like: np.ndarray | None = None
) -> Axes:
    """Fill, outline and number the clusters of shapes that are already in the fit's order.

    Clusters that the partition ``like`` has too get the colours that they have there.
    """
    colours = cluster_colours(fit, assigned, like)
    thickness = _line_scale(shapes)
    fills = [lighten(colours[cluster]) for cluster in assigned]
    shapes.plot(ax=ax, color=fills, edgecolor="white", linewidth=0.5 * thickness)

    areas = [shapes[assigned == cluster].union_all() for cluster in colours]
    outlines = [line for area in areas for line in _lines_of(area)]
    ax.add_collection(LineCollection(outlines, colors="#2b2b2b", linewidths=thickness))
    by_size = sorted(zip(colours, areas, strict=True), key=lambda c: -(assigned == c[0]).sum())
    for cluster, area in by_size[:MOST_NUMBERED]:
        ax.text(
            *_label_position(area),
            str(cluster),
            ha="center",
            va="center",
            fontsize=float(np.interp(len(colours), [10, 60], [12, 7.5])),
            fontweight="bold",
            path_effects=[withStroke(linewidth=2, foreground="white")],
            parse_math=False,
        )
    if label_kind(fit) is LabelKind.COMPONENTS:
        # A mixture's clusters are scattered, so one number on each does not name all its pieces.
        names = [f"{cluster} ({(assigned == cluster).sum()})" for cluster in colours]
        swatches = [Patch(color=lighten(colour)) for colour in colours.values()]
        placement: dict = {"loc": "center left", "bbox_to_anchor": (1, 0.5), "frameon": False}
        for text in ax.legend(swatches, names, title="Cluster (regions)", **placement).get_texts():
            text.set_parse_math(False)
    ax.set_title(f"{counted(len(colours), 'cluster')} of {counted(len(shapes), 'region')}")
    ax.set_axis_off()
    return ax


def counted(count: int, noun: str) -> str:
    """A count with its noun in the singular or the plural."""
    return f"{count} {noun}{'s' * (count != 1)}"


def new_map_axes(shapes: gpd.GeoSeries) -> Axes:
    """The axes of a new figure with the map's proportions."""
    proportions = height_over_width(shapes)
    width = min(9, 7 / proportions)
    return plt.subplots(figsize=(width + 0.5, width * proportions + 0.5), layout="constrained")[1]


def _line_scale(shapes: gpd.GeoSeries) -> float:
    """Thinner lines for maps of many small regions."""
    return float(np.interp(len(shapes), [100, 800], [1, 0.6]))


def _label_position(area: shapely.Geometry) -> tuple[float, float]:
    """The roomiest spot of the largest part; a centroid may fall outside a bent cluster."""
    largest = max(shapely.get_parts(area), key=lambda part: part.area)
    if largest.area == 0:
        return largest.representative_point().coords[0][:2]
    circle = shapely.maximum_inscribed_circle(largest)
    centre = largest.centroid
    has_room = largest.contains(centre) and centre.distance(largest.boundary) > 0.8 * circle.length
    return (centre if has_room else circle).coords[0][:2]


def _lines_of(shape: shapely.Geometry) -> list[np.ndarray]:
    """The vertices of each line or ring in a shape."""
    if shape.is_empty or shape.geom_type == "Point":
        return []
    if shape.geom_type == "LineString":
        return [shapely.get_coordinates(shape)]
    if shape.geom_type == "Polygon":
        return [shapely.get_coordinates(ring) for ring in shapely.get_rings(shape)]
    return [line for part in shapely.get_parts(shape) for line in _lines_of(part)]


def _draw_borders(
    ax: Axes, shapes: gpd.GeoSeries, edges: np.ndarray, parted: np.ndarray, scale: ScalarMappable
) -> None:
    geometries = shapes.to_numpy()
    # Neighbours on real maps are often a hair apart, so a border is whatever lies within reach.
    reach = 0.005 * np.sqrt(np.median(shapely.area(geometries)))
    halos = shapely.buffer(geometries, reach, quad_segs=2)
    widths = (0.5 + 2.3 * parted) * _line_scale(shapes) ** 1.5

    borders: list[tuple[np.ndarray, int]] = []
    links: list[tuple[np.ndarray, int]] = []
    corners: list[tuple[np.ndarray, int]] = []
    for edge, (a, b) in enumerate(edges):
        shared = shapely.intersection(geometries[a].boundary, halos[b])
        if shared is None or shared.is_empty:
            ends = shapely.get_coordinates(shapely.point_on_surface(geometries[[a, b]]))
            links.append((ends, edge))
        elif shared.length < 4 * reach:
            corners.append((shapely.get_coordinates(shared.centroid)[0], edge))
        else:
            borders.extend((line, edge) for line in _lines_of(shared))

    for pieces, style in ((borders, "solid"), (links, "dotted")):
        owners = [edge for _, edge in pieces]
        lines = LineCollection(
            [line for line, _ in pieces],
            array=parted[owners],
            cmap=scale.cmap,
            norm=scale.norm,
            linewidths=widths[owners],
            linestyles=style,
            capstyle="round",
        )
        if pieces:
            ax.add_collection(lines)
    if corners:
        owners = [edge for _, edge in corners]
        x, y = np.transpose([point for point, _ in corners])
        sizes = (1.3 * widths[owners]) ** 2
        ax.scatter(x, y, sizes, parted[owners], cmap=scale.cmap, vmin=0, vmax=1, lw=0, zorder=3)
