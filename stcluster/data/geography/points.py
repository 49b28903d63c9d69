"""Coordinates `(rows, 2)`, east first, from two columns of a table or from a map of points."""

from collections.abc import Hashable, Sequence

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from stcluster.util.messages import show_rows, show_values
from stcluster.util.spelling import fold

# The names that the two columns may have.
Axes = tuple[tuple[str, ...], tuple[str, ...]]

DEGREES: Axes = (("lon", "longitude", "long", "lng"), ("lat", "latitude"))
PLANAR: Axes = (("x",), ("y",))
ROWS_AND_COLUMNS: Axes = (("col", "column"), ("row",))


def find_axes(columns: Sequence[Hashable], choices: Sequence[Axes]) -> list[Hashable] | None:
    """The two columns that are named as the first of `choices` that the table has."""
    for axes in choices:
        east, north = ([name for name in columns if fold(name) in axis] for axis in axes)
        if len(east) == len(north) == 1:
            return east + north
        if east and north:
            raise ValueError(
                f"The columns {show_values(east + north)} could all be coordinates. Keep two, or "
                "name two with read_sites' coordinates=, east first."
            )
    return None


def points_of_table(
    values: Sequence[np.ndarray], cells: pd.DataFrame, ids: np.ndarray
) -> np.ndarray:
    """Check `values`, which were parsed from the two columns of `cells`."""
    xy = np.column_stack([pd.to_numeric(axis, errors="coerce") for axis in values]).astype(float)
    if (is_bad := ~np.isfinite(xy).all(axis=1)).any():
        raise ValueError(
            f"These rows have missing or unreadable coordinates: {show_values(ids[is_bad])}. "
            f"Give each two decimal numbers, or drop them.{show_rows(cells[is_bad])}"
        )
    return xy


def points_of_map(places: gpd.GeoSeries, ids: np.ndarray) -> np.ndarray:
    """Check that each place is one point."""
    shapes = places.to_numpy()
    counts = shapely.get_num_coordinates(shapes)
    if (counts > 1).any():
        kinds = " and ".join(sorted(set(places.geom_type[counts > 1])))
        raise ValueError(
            f"These sites are not points but {kinds}: {show_values(ids[counts > 1])}. To stand "
            "a point in for each, pass frame.set_geometry(frame.representative_point())."
        )
    xy = np.full((len(shapes), 2), np.nan)
    xy[counts == 1] = shapely.get_coordinates(shapes)
    if (is_bad := ~np.isfinite(xy).all(axis=1)).any():
        raise ValueError(
            f"These rows have missing coordinates: {show_values(ids[is_bad])}. "
            "Give each a point, or drop them."
        )
    return xy
