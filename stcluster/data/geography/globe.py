"""Shapes and distances on a round earth, whose longitudes have a seam at 180 degrees."""

import geopandas as gpd
import numpy as np
import shapely
from pyproj import CRS, Proj
from pyproj.exceptions import ProjError

# A side that spans more longitude than this goes the short way, across the seam.
_LONGEST_SIDE = 270
# A projection that stretches some direction by more than this does not give ground distances.
_MOST_DISTORTION = 0.05


def is_in_degrees(crs: CRS | None) -> bool:
    return crs is not None and crs.is_geographic


def is_distorted(places: gpd.GeoSeries) -> bool:
    """Whether a projection's lengths are far from those on the ground, as Web Mercator's are."""
    if places.crs is None or not places.crs.is_projected:
        return False
    degrees = places.representative_point().to_crs(places.crs.geodetic_crs).get_coordinates()
    try:
        factors = Proj(places.crs).get_factors(*degrees.to_numpy().T)
    except ProjError:
        return False
    scales = np.concatenate([factors.tissot_semimajor, factors.tissot_semiminor])
    return bool(_MOST_DISTORTION < np.abs(scales - 1).max() < np.inf) or is_torn(places)


def is_torn(places: gpd.GeoSeries) -> bool:
    """Whether a projection puts places on the two sides of the seam at its opposite edges."""
    east, west = Proj(places.crs)([179.99, -179.99], [0, 0])[0]
    return bool(1e7 < east - west < 3 * np.ptp(places.total_bounds[::2]))


def cut_at_seam(shape: shapely.Geometry) -> shapely.Geometry:
    """A shape in degrees, in two parts if it is drawn straight from longitude 179 to -179."""
    if np.abs(shapely.bounds(shape)).max() > 179:  # Maps often stop at 179.99999.
        shape = shapely.transform(shape, lambda x: np.where(abs(abs(x) - 180) < 2e-4, x.round(), x))
    if not np.ptp(shapely.bounds(shape)[::2]) > _LONGEST_SIDE:
        return shape
    if hasattr(shape, "geoms"):
        parts = [cut_at_seam(part) for part in shape.geoms]
        return shape if parts == list(shape.geoms) else shapely.GeometryCollection(parts)
    if not isinstance(shape, shapely.Polygon):
        return shape
    x = shapely.get_coordinates(shape.exterior)[:, 0]
    jumps = np.diff(x)[np.abs(np.diff(x)) > _LONGEST_SIDE]
    is_band = (np.abs(jumps) == 360).all() and shape.is_valid
    # A ring around a pole crosses the seam once, and has no other side to be joined to.
    if not len(jumps) or is_band or np.sign(jumps).sum() != 0:
        return shape
    seam = 180 if x.min() < 0 else 360
    whole = shapely.make_valid(_west_moved_east(shape, seam - 180), method="structure")
    near, far = (
        whole.intersection(shapely.box(west, -90, west + 360, 90)) for west in (seam - 360, seam)
    )
    return shapely.GeometryCollection([near, moved_east(far, -360)])


def moved_east(shapes: np.ndarray, degrees: float) -> np.ndarray:
    return shapely.transform(shapes, lambda xy: xy + np.array([degrees, 0]))


def side_by_side(shapes: gpd.GeoSeries) -> gpd.GeoSeries:
    """For drawing: shapes on both sides of the seam, with longitudes that run on past 180."""
    if not is_in_degrees(shapes.crs) or np.ptp(shapes.total_bounds[::2]) < _LONGEST_SIDE:
        return shapes
    moved = _west_moved_east(shapes.to_numpy(), 0)
    if np.ptp(shapely.total_bounds(moved)[::2]) > 180:
        return shapes
    return gpd.GeoSeries(shapely.make_valid(moved, method="structure"), shapes.index, shapes.crs)


def seen_from(centre: np.ndarray, degrees: np.ndarray) -> np.ndarray:
    """Points on a plane that keeps each one's distance and direction from `centre`, in radians."""
    (longitude, latitude), (lon, lat) = np.radians(centre), np.radians(degrees).T
    east = np.cos(lat) * np.sin(lon - longitude)
    toward = np.cos(lat) * np.cos(lon - longitude)
    north = np.cos(latitude) * np.sin(lat) - np.sin(latitude) * toward
    up = np.sin(latitude) * np.sin(lat) + np.cos(latitude) * toward
    distance, bearing = np.arctan2(np.hypot(east, north), up), np.arctan2(north, east)
    return distance[:, None] * np.column_stack([np.cos(bearing), np.sin(bearing)])


def _west_moved_east(shapes: np.ndarray, middle: float) -> np.ndarray:
    return shapely.transform(shapes, lambda xy: xy + np.where(xy[:, :1] < middle, [360, 0], 0))
