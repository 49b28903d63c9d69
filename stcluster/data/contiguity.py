"""Which polygons are neighbours. Pairs are positions, in an array of shape `(pairs, 2)`."""

import geopandas as gpd
import numpy as np
import shapely

from stcluster.data.messages import show_values, warn_user

# A gap this small beside a region's width is a flaw of the drawing, not a strait.
_HAIR = 1e-3


def touching_pairs(shapes: np.ndarray, contiguity: str, tolerance: float = 0.0) -> np.ndarray:
    """Polygons that share a point (queen) or a stretch of border (rook), within `tolerance`."""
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
    shapes = regions.to_numpy()
    in_degrees = regions.crs is not None and regions.crs.is_geographic
    bounds = shapely.bounds(shapes)
    links = [
        (island, _nearest(shapes, bounds, island, in_degrees))
        for island in _islands(len(shapes), pairs)
    ]
    return np.array(links, dtype=np.int64).reshape(-1, 2)


def _islands(count: int, pairs: np.ndarray) -> np.ndarray:
    return np.setdiff1d(np.arange(count), pairs)


def _nearest(shapes: np.ndarray, bounds: np.ndarray, island: int, in_degrees: bool) -> int:
    centres, halves = (bounds[:, 2:] + bounds[:, :2]) / 2, (bounds[:, 2:] - bounds[:, :2]) / 2
    scale, shifts = np.ones(2), np.zeros_like(centres)
    if in_degrees:
        # Around the island, shrink degrees of longitude and close the seam at 180.
        scale[0] = np.cos(np.radians(centres[island, 1]))
        shifts[:, 0] = 360 * np.round((centres[island, 0] - centres[:, 0]) / 360)

    def placed(index: int) -> shapely.Geometry:
        return shapely.transform(shapes[index], lambda xy: (xy + shifts[index]) * scale)

    # No shape is nearer than its bounding box, so few need measuring.
    box_gaps = np.abs(centres + shifts - centres[island]) - halves - halves[island]
    at_least = np.hypot(*(box_gaps.clip(0) * scale).T)
    here, best = placed(island), (np.inf, island)
    for other in np.argsort(at_least):
        if at_least[other] > best[0]:
            break
        if other != island:
            best = min(best, (here.distance(placed(other)), other))
    return int(best[1])
