"""Which polygons are neighbours. Pairs are positions, in an array of shape `(pairs, 2)`."""

from collections.abc import Callable
from functools import partial

import geopandas as gpd
import numpy as np
import shapely

from stcluster.util.messages import show_values, warn_user

from .globe import cut_at_seam, is_distorted, is_in_degrees, is_torn, moved_east, seen_from

# A gap this small beside a region's width is a flaw of the drawing, not a strait.
_HAIR = 1e-3
_METRES_IN_DEGREE = 111_000


def touching_pairs(regions: gpd.GeoSeries, contiguity: str, tolerance: float = 0.0) -> np.ndarray:
    """Polygons that share a point (queen) or a stretch of border (rook), within `tolerance`."""
    _warn_of_wide_tolerance(regions, tolerance)
    if is_in_degrees(regions.crs):
        return _touching_on_globe(regions.to_numpy(), contiguity, tolerance)
    pairs = _touching(regions.to_numpy(), contiguity, tolerance)
    if regions.crs is None or not regions.crs.is_projected:
        return pairs
    # Any projection parts the two sides of a cut at 180 degrees, if only by rounding.
    degrees, torn = regions.to_crs(4326), is_torn(regions)
    cut = np.flatnonzero(torn | (abs(degrees.bounds.abs().max(axis=1) - 180) < 2e-4))
    shapes = [cut_at_seam(shapely.transform(s, lambda xy: xy.round(7))) for s in degrees.iloc[cut]]
    valid = np.array([shapely.union_all(shapely.make_valid(shape)) for shape in shapes], object)
    across = cut[_touching_on_globe(valid, contiguity, tolerance / _METRES_IN_DEGREE)]
    return across if torn else np.concatenate([pairs, across])


def _touching_on_globe(shapes: np.ndarray, contiguity: str, tolerance: float) -> np.ndarray:
    # Shapes at the western end of the longitudes get a twin beyond the eastern end.
    west, _, east, _ = shapely.bounds(shapes).T
    at_seam = np.flatnonzero(west + 360 <= east.max(initial=-180) + tolerance)
    twinned = np.concatenate([shapes, moved_east(shapes[at_seam], 360)])
    pairs = np.append(np.arange(len(shapes)), at_seam)[_touching(twinned, contiguity, tolerance)]
    return pairs[pairs[:, 0] != pairs[:, 1]]


def _warn_of_wide_tolerance(regions: gpd.GeoSeries, tolerance: float) -> None:
    width = np.median(np.sqrt(shapely.area(regions.to_numpy())))
    if tolerance >= width or (tolerance >= 1 and is_in_degrees(regions.crs)):
        unit = (
            "the map's units" if regions.crs is None else regions.crs.axis_info[0].unit_name + "s"
        )
        metres = f" For {tolerance:g} metres, pass {tolerance / _METRES_IN_DEGREE:.2g}."
        warn_user(
            f"tolerance={tolerance:g} is in {unit}, in which a typical region is {width:.2g} wide, "
            "so regions that lie far apart become neighbours. It should just cover the gaps "
            f"between borders.{metres * is_in_degrees(regions.crs)}"
        )


def _touching(shapes: np.ndarray, contiguity: str, tolerance: float) -> np.ndarray:
    tree = shapely.STRtree(shapes)
    # Unlike matching vertices, these tests also find a border that is drawn with other vertices.
    found = (
        tree.query(shapes, "dwithin", tolerance) if tolerance else tree.query(shapes, "intersects")
    )
    pairs = found.T[found[0] < found[1]]
    return pairs if contiguity == "queen" else pairs[_share_a_side(shapes, pairs, tolerance)]


def _share_a_side(shapes: np.ndarray, pairs: np.ndarray, tolerance: float) -> np.ndarray:
    relations = shapely.relate(*shapes[pairs.T])
    # In these DE-9IM codes, entry 0 is where the interiors meet and entry 4 the boundaries.
    overlap = np.array([code[0] == "2" for code in relations], dtype=bool)
    is_side = np.array([code[4] == "1" for code in relations], dtype=bool)
    if not tolerance:
        return is_side | overlap
    halos, outlines = shapely.buffer(shapes, tolerance), shapely.boundary(shapes)
    for index in np.flatnonzero(~is_side):
        pair = pairs[index]
        near = shapely.line_merge(shapely.intersection(outlines[pair], halos[pair[::-1]]))
        # At a corner two sides come within reach, each for at most an overlap and a tolerance.
        is_side[index] = (shapely.length(shapely.get_parts(near)) > 4 * tolerance).any()
    return is_side


def warn_of_gaps(regions: gpd.GeoSeries, pairs: np.ndarray, tolerance: float) -> None:
    """Warn if polygons seem to be islands only because their borders are drawn apart."""
    shapes, islands = regions.to_numpy(), _islands(len(regions), pairs)
    (found, _), gaps = shapely.STRtree(shapes).query_nearest(
        shapes[islands], exclusive=True, all_matches=False, return_distance=True
    )
    apart, gaps = islands[found][gaps > tolerance], gaps[gaps > tolerance]
    if len(apart) <= len(shapes) / 2:
        is_hair = gaps < _HAIR * np.sqrt(shapely.area(shapes[apart]))
        apart, gaps = apart[is_hair], gaps[is_hair]
    if len(apart):
        warn_user(
            f"{len(apart)} of the map's {len(shapes)} polygons touch no other, yet lie about "
            f"{np.median(gaps):.2g} from the next: {show_values(regions.index[apart])}. If their "
            "borders are drawn slightly apart, pass read_graph a tolerance= wider than the gaps, "
            f"in the map's units (it is now {tolerance:g})."
        )


def island_links(regions: gpd.GeoSeries, pairs: np.ndarray) -> np.ndarray:
    """Pair each region that has no neighbour with the nearest, or the first of several."""
    if len(regions) == 1:
        return np.empty((0, 2), dtype=np.int64)
    if is_distorted(regions):
        regions = regions.to_crs(regions.crs.geodetic_crs)
    shapes, islands = regions.to_numpy(), _islands(len(regions), pairs)
    if is_in_degrees(regions.crs):
        links = list(zip(islands, _nearest_on_globe(shapes, islands), strict=True))
    else:
        links = [(island, _nearest(shapes, island)) for island in islands]
    return np.array(links, dtype=np.int64).reshape(-1, 2)


def _islands(count: int, pairs: np.ndarray) -> np.ndarray:
    return np.setdiff1d(np.arange(count), pairs)


def _nearest(shapes: np.ndarray, island: int) -> int:
    # No shape is nearer than its bounding box, so few need measuring.
    at_least = shapely.distance(shapely.envelope(shapes), shapely.envelope(shapes[island]))
    return _least(at_least, lambda other: shapes[island].distance(shapes[other]), island)


def _nearest_on_globe(shapes: np.ndarray, islands: np.ndarray) -> list[int]:
    if not len(islands):
        return []
    is_point = shapely.get_dimensions(shapes) == 0
    # Short sides stay straight on the plane, and an outline has no inside to turn over.
    coasts = np.where(is_point, shapes, shapely.segmentize(shapely.boundary(shapes), 0.5))
    centres = shapely.get_coordinates(shapely.point_on_surface(shapes))
    outlines = map(seen_from, centres, map(shapely.get_coordinates, coasts))
    radii = np.array([np.hypot(*outline.T).max() for outline in outlines])

    def nearest(island: int) -> int:
        def placed(index: int) -> shapely.Geometry:
            return shapely.transform(coasts[index], partial(seen_from, centres[island]))

        here = placed(island)
        at_least = np.hypot(*seen_from(centres[island], centres).T) - radii - radii[island]
        return _least(at_least, lambda other: here.distance(placed(other)), island)

    return [nearest(island) for island in islands]


def _least(at_least: np.ndarray, distance: Callable[[int], float], island: int) -> int:
    """The first of the nearest, measuring only those whose lower bound leaves them a chance."""
    best = (np.inf, island)
    for other in np.argsort(at_least):
        if at_least[other] > best[0] * (1 + 1e-8):
            break
        if other != island:
            best = min(best, (float(f"{distance(other):.9g}"), other))
    return int(best[1])
