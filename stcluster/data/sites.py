"""Monitoring sites as points with covariates."""

import os
import warnings
from collections.abc import Sequence
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from pyproj import CRS
from pyproj.exceptions import CRSError

from stcluster.data.columns import parse_values
from stcluster.data.graph import read_map_file
from stcluster.data.ids import clean_ids, require_unique_ids, sorted_unique_ids
from stcluster.data.messages import show_rows, show_values, unknown_name
from stcluster.data.table import number_rows, read_text_table, require_unique_columns

# A plane that is nowhere on Earth. As a CRS, the unit survives slicing and saving.
PLANAR_KM = CRS(
    'ENGCRS["Planar kilometres",EDATUM["Unknown"],CS[Cartesian,2],'
    'AXIS["x",east,ORDER[1]],AXIS["y",north,ORDER[2]],LENGTHUNIT["kilometre",1000]]'
)

_TABLE_SUFFIXES = (".csv", ".csv.gz", ".tsv", ".txt")
_LONGITUDE = ("lon", "longitude", "long", "lng")
_LATITUDE = ("lat", "latitude")
_EQUATOR_KM = 40_075


def read_sites(
    source: str | os.PathLike[str] | pd.DataFrame,
    region: str = "region",
    *,
    coordinates: Sequence[str] | None = None,
    crs: str | int | CRS | None = None,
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

    Returns:
        Points indexed by sorted `region` id, with the other columns as covariates. The result
        always has a CRS: a geographic one, or one whose axes give their unit of length.
    """
    is_text = False
    if isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        is_text = path.name.lower().endswith(_TABLE_SUFFIXES)
        source = read_text_table(path) if is_text else read_map_file(path)
    if not isinstance(source, pd.DataFrame):
        raise TypeError(
            "read_sites takes the path of a table or a map of points, a DataFrame or a "
            f"GeoDataFrame, not {type(source).__name__}."
        )
    require_unique_columns(source)
    table, ids = _split_ids(source, region, is_text=is_text)
    system = _parse_crs(crs)
    if isinstance(table, gpd.GeoDataFrame) and table.active_geometry_name is not None:
        if coordinates is not None:
            raise ValueError("coordinates= applies only to a table, not to a map. Leave it out.")
        xy, system = _points_of_map(table, ids), _map_crs(table.crs, system)
        table = pd.DataFrame(table.drop(columns=table.active_geometry_name))
    else:
        names = _coordinate_columns(list(table.columns), coordinates)
        xy = _points_of_table(table[names], ids)
        if system is None and _folded(names[0]) in _LONGITUDE and _folded(names[1]) in _LATITUDE:
            system = CRS.from_epsg(4326)
        table = table.drop(columns=names)
    system = system or _assume_kilometres(xy)
    if system.is_geographic:
        _require_degrees(xy, ids)

    sites = gpd.GeoDataFrame(_covariates(table), geometry=shapely.points(xy), crs=system).set_axis(
        pd.Index(ids, name="region")
    )
    return sites.loc[sorted_unique_ids(ids)]


def _folded(name: object) -> str:
    return str(name).strip().casefold()


def _split_ids(
    table: pd.DataFrame, region: str, *, is_text: bool
) -> tuple[pd.DataFrame, np.ndarray]:
    if region not in table.columns and region in table.index.names:
        table = table.reset_index(region)
    if region not in table.columns:
        problem = f"The sites have no column {region!r}; name their column of ids with region="
        raise ValueError(unknown_name(problem, region, table.columns))
    if len(table) == 0:
        raise ValueError("There are no sites. The table or map needs one row for each.")
    table = table if is_text else number_rows(table)
    ids = clean_ids(table[region], infer_integers=is_text)
    is_blank = ids.astype(str) == ""
    if is_blank.any():
        raise ValueError(
            f"Some sites have no id in {region!r}. Fill them in or drop them."
            f"{show_rows(table[is_blank])}"
        )
    require_unique_ids(ids, source="the sites", remedy="Keep one row for each site.")
    return table.drop(columns=region), ids


def _covariates(table: pd.DataFrame) -> dict[str, object]:
    for reserved in ("region", "geometry"):
        if reserved in table.columns:
            raise ValueError(
                f"The sites have a further column called {reserved!r}, a name that the result "
                "needs for itself. Rename or drop that column."
            )
    return {
        # As text, the categories 1 and 2 would turn into numbers on a second reading.
        str(name): column.array if column.dtype == "category" else parse_values(column)
        for name, column in table.items()
        if name != ""
    }


def _coordinate_columns(columns: list[str], coordinates: Sequence[str] | None) -> list[str]:
    if coordinates is not None:
        if isinstance(coordinates, str) or len(coordinates) != 2 or len(set(coordinates)) != 2:
            raise ValueError(
                'coordinates= names two columns, east first, such as ["easting", "northing"], '
                f"not {coordinates!r}."
            )
        for name in coordinates:
            if name not in columns:
                raise ValueError(unknown_name(f"The sites have no column {name!r}", name, columns))
        return list(coordinates)
    for axes in ((_LONGITUDE, _LATITUDE), (("x",), ("y",))):
        east, north = ([name for name in columns if _folded(name) in axis] for axis in axes)
        if len(east) == len(north) == 1:
            return east + north
        if east and north:
            raise ValueError(
                f"The columns {show_values(east + north)} could all be coordinates. "
                "Name two with coordinates=, east first."
            )
    raise ValueError(
        "The sites have no columns lon and lat, or x and y. Name two of "
        f"{show_values(columns, limit=20)} with coordinates=, east first."
    )


def _points_of_table(columns: pd.DataFrame, ids: np.ndarray) -> np.ndarray:
    numbers = columns.apply(pd.to_numeric, errors="coerce")
    xy = numbers.to_numpy(np.float64, na_value=np.nan)
    is_bad = ~np.isfinite(xy).all(axis=1)
    if is_bad.any():
        raise ValueError(
            f"These sites have missing or unreadable coordinates: {show_values(ids[is_bad])}. "
            f"Give each two decimal numbers, or drop them.{show_rows(columns[is_bad])}"
        )
    return xy


def _points_of_map(sites: gpd.GeoDataFrame, ids: np.ndarray) -> np.ndarray:
    shapes = sites.geometry.to_numpy()
    counts = shapely.get_num_coordinates(shapes)
    if (counts > 1).any():
        kinds = " and ".join(sorted(set(sites.geom_type[counts > 1])))
        raise ValueError(
            f"These sites are not points but {kinds}: {show_values(ids[counts > 1])}. To stand "
            "a point in for each, pass frame.set_geometry(frame.representative_point())."
        )
    xy = np.full((len(shapes), 2), np.nan)
    xy[counts == 1] = shapely.get_coordinates(shapes)
    is_bad = ~np.isfinite(xy).all(axis=1)
    if is_bad.any():
        raise ValueError(
            f"These sites have missing coordinates: {show_values(ids[is_bad])}. "
            "Give each a point, or drop them."
        )
    return xy


def _parse_crs(crs: str | int | CRS | None) -> CRS | None:
    if crs is None:
        return None
    if isinstance(crs, str) and _folded(crs) == "km":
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
        warnings.warn(
            f"The sites' coordinates reach {np.abs(xy).max():.0f} and are read as kilometres. If "
            'they are metres, name their projection with crs=, such as "EPSG:25832".',
            stacklevel=3,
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
