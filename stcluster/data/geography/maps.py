"""A map as one valid polygon for each region."""

import os
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from stcluster.data.tables.table import refuse_arguments
from stcluster.util.ids import sorted_unique_ids
from stcluster.util.messages import show_values, warn_user

from .globe import cut_at_seam, is_in_degrees
from .map_files import read_map_file
from .region_rows import Rows, has_geometry, split_ids


def read_map(
    source: str | os.PathLike[str] | gpd.GeoDataFrame,
    region: str = "region",
    *,
    layer: str | None = None,
    encoding: str | None = None,
) -> gpd.GeoDataFrame:
    """Read the regions' outlines, repairing invalid polygons and merging each region's rows.

    Args:
        source: A GeoDataFrame, or a map file: GeoJSON, GeoPackage or a shapefile, zipped or not.
        region: The column of region ids.
        layer: The layer, in a file that has several.
        encoding: The encoding of a shapefile's text, if the file does not state it.

    Returns:
        One valid Polygon or MultiPolygon for each region, indexed by sorted `region` id, in the
        map's coordinate system. The other columns are left out.
    """
    if isinstance(source, str | os.PathLike):
        source = read_map_file(Path(source).expanduser(), layer, encoding)
    else:
        refuse_arguments("a map that is not a file", layer=layer, encoding=encoding)
    if not isinstance(source, gpd.GeoDataFrame) or not has_geometry(source):
        raise TypeError(
            "The map must be a GeoDataFrame with geometry or a file's path, not "
            f"{type(source).__name__}."
        )
    ids, rows = split_ids(Rows(source), region, "The map")
    # GeoJSON in metres passes for degrees, and degrees that name no system pass for a plane.
    x, y = rows.total_bounds.reshape(2, 2).T
    if is_in_degrees(rows.crs) and abs(y).max() > 100:
        rows = rows.set_crs(None, allow_override=True)
    elif rows.crs is None and np.ptp(x) > 270 and max(*abs(x), *abs(2 * y)) < 180.001:
        rows = rows.set_crs(4326)
    regions = pd.Index(sorted_unique_ids(ids), name="region")
    pieces: list[list[shapely.Geometry]] = [[] for _ in regions]
    for position, shape in zip(regions.get_indexer(ids), rows.geometry, strict=True):
        # A long table with geometry repeats the same shape at each time.
        if not any(shapely.equals_identical(shape, pieces[position])) and shape is not None:
            pieces[position].append(shape)

    if is_in_degrees(rows.crs):
        pieces = [[cut_at_seam(piece) for piece in each] for each in pieces]
    shapes = np.array([_merged(each) for each in pieces], dtype=object)
    if (is_empty := shapely.is_empty(shapes)).any():
        raise ValueError(
            f"These regions of the map are not polygons: {show_values(regions[is_empty])}. "
            "Give each a polygon with an area, or drop them."
        )
    if split := [name for name, each in zip(regions, pieces, strict=True) if len(each) > 1]:
        warn_user(
            f"The map has several shapes for {show_values(split)}, which are merged into one "
            "region for each id. If they are different places, name a column of unique ids with "
            "region=."
        )
    return gpd.GeoDataFrame(geometry=shapes, index=regions, crs=rows.crs)


def _merged(pieces: list[shapely.Geometry]) -> shapely.Geometry:
    polygons = [polygon for piece in pieces for polygon in _valid_polygons(piece)]
    return shapely.force_2d(polygons[0] if len(polygons) == 1 else shapely.union_all(polygons))


def _valid_polygons(shape: shapely.Geometry) -> list[shapely.Geometry]:
    """The parts of a shape that have an area, without the stray lines that clipping leaves."""
    if isinstance(shape, shapely.GeometryCollection):
        return [polygon for part in shape.geoms for polygon in _valid_polygons(part)]
    if not isinstance(shape, shapely.Polygon | shapely.MultiPolygon):
        return []
    if shape.is_valid:
        return [shape]
    return [shapely.make_valid(shape, method="structure", keep_collapsed=False)]
