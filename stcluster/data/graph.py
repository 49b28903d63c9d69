"""Which regions are neighbours, from a map or a list of edges."""

import os
import warnings
from collections.abc import Iterable
from pathlib import Path

import geopandas as gpd
import networkx as nx
import numpy as np
import pandas as pd
from shapely.errors import ShapelyError

from stcluster.data.ids import clean_ids, id_key, require_unique_ids, sorted_unique_ids
from stcluster.data.messages import show_rows, show_values, unknown_name
from stcluster.data.table import number_rows, read_text_table

_EDGE_LIST_SUFFIXES = (".csv", ".csv.gz", ".tsv", ".txt")


def read_graph(
    source: str | os.PathLike[str] | pd.DataFrame | nx.Graph,
    region: str = "region",
    *,
    tolerance: float = 0.0,
) -> nx.Graph:
    """Read the neighbourhood graph of the regions.

    Args:
        source: A map (a GeoDataFrame, or a file that geopandas reads), an edge list (a CSV file
            with a header, or a DataFrame, of two columns) or a graph. Polygons that share a
            point are neighbours. In an edge list, an island is a row with one cell left empty.
        region: The map's column of region ids.
        tolerance: Polygons within this distance, in the map's units, are neighbours too.

    Returns:
        An undirected graph whose nodes are the sorted region ids, islands included.
    """
    if not 0 <= tolerance < np.inf:
        raise ValueError(f"tolerance is a distance of 0 or more, not {tolerance!r}.")
    if isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        if path.name.lower().endswith(_EDGE_LIST_SUFFIXES):
            _refuse_tolerance(tolerance)
            return _from_edge_file(path)
        source = read_map_file(path)
    if isinstance(source, gpd.GeoDataFrame):
        return _from_map(source, region, tolerance)
    _refuse_tolerance(tolerance)
    if isinstance(source, pd.DataFrame):
        return _from_edge_list(number_rows(source), infer_integers=False)
    if isinstance(source, nx.Graph):
        require_unique_ids(source, source="the graph", remedy="Merge or rename these nodes.")
        ids = clean_ids(source)
        cleaned = dict(zip(source, ids.tolist(), strict=True))
        return _build(ids, ((cleaned[a], cleaned[b]) for a, b in source.edges()))
    raise TypeError(
        "read_graph takes the path of a map or an edge list, a GeoDataFrame, a two-column "
        f"DataFrame or a networkx graph, not {type(source).__name__}."
    )


def _refuse_tolerance(tolerance: float) -> None:
    if tolerance:
        raise ValueError("tolerance applies only to a map of polygons. Leave it out.")


def _build(ids: np.ndarray, pairs: Iterable[Iterable[object]]) -> nx.Graph:
    """Add nodes and edges in sorted order, so that the order of the source leaves no trace."""
    nodes = sorted_unique_ids(ids).tolist()
    rank = {node: index for index, node in enumerate(nodes)}
    edges = {tuple(sorted((rank[a], rank[b]))) for a, b in pairs if a != b}
    graph = nx.Graph()
    graph.add_nodes_from(nodes)
    graph.add_edges_from((nodes[a], nodes[b]) for a, b in sorted(edges))
    return graph


def _from_edge_file(path: Path) -> nx.Graph:
    table = read_text_table(path)
    graph = _from_edge_list(table, infer_integers=True)
    if "" in table.columns:
        raise ValueError(
            f"The first line of {path} ({show_values(table.columns)}) does not name both columns. "
            "Start the file with a header such as from,to, with no title above it."
        )
    ids = set(map(id_key, graph))
    if any(id_key(name) in ids or name.isdigit() for name in table.columns):
        raise ValueError(
            f"The first line of {path} ({show_values(table.columns)}) looks like an edge, not a "
            "header. Start the file with two column names that are not ids, such as from,to."
        )
    return graph


def _from_edge_list(table: pd.DataFrame, *, infer_integers: bool) -> nx.Graph:
    if table.shape[1] != 2:
        raise ValueError(
            f"An edge list has two columns of region ids, but this table has {table.shape[1]}: "
            f"{show_values(table.columns)}. Keep just those two, or pass a map of polygons."
        )
    rows = ([end for end in row if id_key(end)] for row in table.itertuples(index=False))
    # An island's row has one id, and becomes a loop that _build drops.
    ends = [end for row in rows if row for end in (row[0], row[-1])]
    if not ends:
        raise ValueError("The edge list has no rows. It needs one for each pair of neighbours.")
    ids = clean_ids(ends, infer_integers=infer_integers)
    return _build(ids, ids.reshape(-1, 2).tolist())


def read_map_file(path: Path) -> gpd.GeoDataFrame:
    if not path.exists():
        raise FileNotFoundError(f"There is no map or edge list at {path}.")
    remedy = "Use GeoJSON, GeoPackage or a shapefile, or an edge list whose name ends in .csv."
    try:
        regions = gpd.read_file(path)
    except (RuntimeError, ValueError, ShapelyError) as error:
        raise ValueError(f"{path} cannot be read as a map ({error}). {remedy}") from error
    if not isinstance(regions, gpd.GeoDataFrame):
        raise ValueError(f"{path} has no geometry. {remedy}")
    return regions


def _from_map(regions: gpd.GeoDataFrame, region: str, tolerance: float) -> nx.Graph:
    ids = map_ids(regions, region)
    is_polygon = regions.geom_type.isin(["Polygon", "MultiPolygon"]) & ~regions.is_empty
    if not is_polygon.all():
        raise ValueError(
            f"These regions of the map are not polygons: {show_values(ids[~is_polygon])}. "
            "Give each a polygon, drop them, or pass an edge list."
        )
    graph = _build(ids, ids[_queen_pairs(regions, tolerance)].tolist())
    islands = nx.number_of_isolates(graph)
    if len(graph) > 1 and islands > len(graph) / 2:
        warnings.warn(
            f"{islands} of the map's {len(graph)} polygons touch no other. If their borders are "
            "drawn slightly apart, pass read_graph a tolerance= as wide as the gaps, in the "
            f"map's units (it is now {tolerance:g}).",
            stacklevel=3,
        )
    return graph


def map_ids(regions: gpd.GeoDataFrame, region: str) -> np.ndarray:
    if len(regions) == 0:
        raise ValueError("The map has no regions. It needs one polygon for each.")
    attributes = pd.DataFrame(regions.drop(columns=regions.geometry.name))
    if region not in attributes.columns and region in attributes.index.names:
        attributes = attributes.reset_index(region)
    if region not in attributes.columns:
        problem = f"The map has no column {region!r}; name its column of ids with region="
        raise ValueError(unknown_name(problem, region, attributes.columns))
    ids = clean_ids(attributes[region])
    is_blank = ids.astype(str) == ""
    if is_blank.any():
        raise ValueError(
            f"Some polygons have no id in {region!r}. Fill them in or drop them."
            f"{show_rows(number_rows(attributes)[is_blank])}"
        )
    remedy = f"Merge each region's polygons with .dissolve({region!r})."
    require_unique_ids(ids, source="the map", remedy=remedy)
    return ids


def _queen_pairs(regions: gpd.GeoDataFrame, tolerance: float) -> np.ndarray:
    """Positions `(pairs, 2)` of the polygons that meet."""
    from libpysal.graph import Graph  # Takes seconds to import, and edge lists do without it.

    # With no CRS, a tolerance in degrees draws no warning from geopandas.
    polygons = gpd.GeoSeries(list(regions.geometry))
    # Testing for intersection also finds neighbours that share a border but no vertex.
    contiguity = Graph.build_fuzzy_contiguity(polygons, buffer=tolerance / 2 or None)
    return np.column_stack(contiguity.sparse.nonzero())
