"""Monitoring sites as points with covariates."""

import dataclasses
import os
from collections.abc import Hashable, Mapping, Sequence

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from pyproj import CRS
from pyproj.exceptions import CRSError

from stcluster.data.tables.columns import parse_variables
from stcluster.data.tables.notation import Notation, make_notation
from stcluster.data.tables.table import refuse_arguments
from stcluster.util.ids import require_unique_ids, sorted_unique_ids
from stcluster.util.messages import show_values, unknown_name, warn_user
from stcluster.util.spelling import find_name, fold

from .points import DEGREES, PLANAR, find_axes, points_of_map, points_of_table
from .region_rows import FileOptions, has_geometry, load_rows, split_ids

# A plane that is nowhere on Earth. As a CRS, the unit survives slicing and saving.
PLANAR_KM = CRS(
    'ENGCRS["Planar kilometres",EDATUM["Unknown"],CS[Cartesian,2],'
    'AXIS["x",east,ORDER[1]],AXIS["y",north,ORDER[2]],LENGTHUNIT["kilometre",1000]]'
)
_EQUATOR_KM = 40_075


def read_sites(
    source: str | os.PathLike[str] | pd.DataFrame,
    region: str = "region",
    *,
    coordinates: Sequence[str] | None = None,
    crs: str | int | CRS | None = None,
    decimal: str | None = None,
    missing: Sequence[str | float] | None = None,
    replace: Mapping[str, float] | None = None,
    layer: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> gpd.GeoDataFrame:
    """Read the places and covariates of monitoring sites.

    Args:
        source: A table (a file or a DataFrame) with a row for each site and the columns `lon`
            and `lat`, or `x` and `y`; or a map of points (a file or a GeoDataFrame).
        region: The column of site ids.
        coordinates: A table's two columns of coordinates, east first, if they have other names.
        crs: The coordinate system, such as "EPSG:25832", or "km" for a plane in kilometres.
            Longitude and latitude are in EPSG:4326 by default and other coordinates in
            kilometres, unless they could be degrees, which is an error.
        decimal, missing, replace, sheet, encoding: As in `read_panel`.
        layer: The layer, in a map file that has several.

    Returns:
        Points indexed by sorted `region` id, with the other columns as covariates. The result
        always has a CRS: a geographic one, or one whose axes give their unit of length.
    """
    if not isinstance(source, str | os.PathLike | pd.DataFrame):
        raise TypeError(
            "read_sites takes the path of a table or a map of points, a DataFrame or a "
            f"GeoDataFrame, not {type(source).__name__}."
        )
    system, notation = _parse_crs(crs), make_notation(decimal, missing, replace)
    rows = load_rows(source, region, FileOptions(layer, sheet, encoding))
    notation = dataclasses.replace(notation, delimiter=rows.delimiter)
    ids, table = split_ids(rows, region, "The table of sites")
    require_unique_ids(ids, source="the sites", remedy="Keep one row for each site.")
    if has_geometry(table):
        refuse_arguments("a map", coordinates=coordinates)
        xy, system = points_of_map(table.geometry, ids), _map_crs(table.crs, system)
        values = _parse(table.drop(columns=table.active_geometry_name), notation)
    else:
        names = _coordinate_columns(list(table.columns), coordinates)
        values = _parse(table, notation)
        xy = points_of_table([values.pop(name) for name in names], table[names], ids)
        if system is None and find_axes(names, [DEGREES]):
            system = CRS.from_epsg(4326)
    system = system or _assume_kilometres(xy)
    if system.is_geographic:
        _require_degrees(xy, ids)

    covariates = {str(name): column for name, column in values.items()}
    sites = gpd.GeoDataFrame(covariates, geometry=shapely.points(xy), crs=system)
    return sites.set_axis(pd.Index(ids, name="region")).loc[sorted_unique_ids(ids)]


def _parse(table: pd.DataFrame, notation: Notation) -> dict[Hashable, np.ndarray]:
    for reserved in ("region", "geometry"):
        if reserved in table.columns:
            raise ValueError(
                f"The sites have a further column called {reserved!r}, a name that the result "
                "needs for itself. Rename or drop that column."
            )
    # A column with no name is the row numbering that pandas and R write.
    columns = {name: column for name, column in table.items() if name != ""}
    # As text, the categories 1 and 2 would turn into numbers on a second reading.
    kept = {name: column.array for name, column in columns.items() if column.dtype == "category"}
    return parse_variables(columns, notation) | kept


def _coordinate_columns(
    columns: list[Hashable], coordinates: Sequence[str] | None
) -> list[Hashable]:
    if coordinates is None:
        if names := find_axes(columns, [DEGREES, PLANAR]):
            return names
        raise ValueError(
            "The sites have no columns lon and lat, or x and y. Name two of "
            f"{show_values(columns, limit=20)} with coordinates=, east first."
        )
    is_pair = isinstance(coordinates, list | tuple) and len(coordinates) == 2
    if not is_pair or fold(coordinates[0]) == fold(coordinates[1]):
        raise ValueError(
            'coordinates= names two columns, east first, such as ["easting", "northing"], '
            f"not {coordinates!r}."
        )
    if fold(coordinates[0]) in DEGREES[1] and fold(coordinates[1]) in DEGREES[0]:
        raise ValueError(f"coordinates= is east first: pass {list(coordinates)[::-1]}.")
    for name in coordinates:
        if find_name(name, columns) is None:
            raise ValueError(unknown_name(f"The sites have no column {name!r}", name, columns))
    return [find_name(name, columns) for name in coordinates]


def _parse_crs(crs: str | int | CRS | None) -> CRS | None:
    if crs is None:
        return None
    if isinstance(crs, str) and fold(crs) == "km":
        return PLANAR_KM
    try:
        return CRS.from_user_input(crs)
    except CRSError:
        raise ValueError(
            f'crs={crs!r} is not a known coordinate system. Give a code such as "EPSG:4326", '
            'or "km" for a plane in kilometres.'
        ) from None


def _map_crs(declared: CRS | None, given: CRS | None) -> CRS | None:
    if declared and given and not declared.equals(given, ignore_axis_order=True):
        raise ValueError(
            f"The map is in {declared.name!r} but crs= says {given.name!r}. Leave crs= out, or "
            "correct the map with .set_crs(crs, allow_override=True)."
        )
    return declared or given


def _outside_degrees(xy: np.ndarray) -> np.ndarray:
    """For each site, whether x is no longitude and whether y is no latitude."""
    return (xy < [-180, -90]) | (xy > [360, 90])


def _assume_kilometres(xy: np.ndarray) -> CRS:
    if not _outside_degrees(xy).any():
        raise ValueError(
            "The sites have no coordinate system, and their coordinates could be degrees or "
            'kilometres. Pass read_sites crs="EPSG:4326" for longitude and latitude, or crs="km".'
        )
    if np.abs(xy).max() > _EQUATOR_KM:
        warn_user(
            f"The sites' coordinates reach {np.abs(xy).max():.0f} and are read as kilometres. If "
            'they are metres, name their projection with crs=, such as "EPSG:25832".'
        )
    return PLANAR_KM


def _require_degrees(xy: np.ndarray, ids: np.ndarray) -> None:
    outside = _outside_degrees(xy)
    for axis, problem in ((1, "latitude outside -90 to 90"), (0, "longitude outside -180 to 360")):
        if (is_bad := outside[:, axis]).any():
            raise ValueError(
                f"The sites {show_values(ids[is_bad])} have a {problem}: "
                f"{show_values(xy[is_bad, axis])}. Check that longitude and latitude are not "
                "swapped; for projected coordinates, name the projection with crs=."
            )
