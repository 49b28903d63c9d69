"""Which regions are neighbours, from a map, a grid, a matrix or a list."""

import os
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Any

import geopandas as gpd
import networkx as nx
import numpy as np
import pandas as pd
import shapely
from pyproj import CRS

from stcluster.data.tables.columns import parse_variables
from stcluster.data.tables.files import file_format, read_content
from stcluster.data.tables.notation import Notation
from stcluster.data.tables.table import load_table, refuse_arguments
from stcluster.util.ids import require_unique_ids, sorted_unique_ids
from stcluster.util.messages import check_choice, check_flag
from stcluster.util.spelling import find_name

from . import region_rows
from .contiguity import island_links, touching_pairs, warn_of_gaps
from .globe import is_in_degrees
from .lattices import centre_pairs, full_grid
from .links import Links, links_of_object, links_of_table, links_of_text, name_positions
from .map_files import is_map_file, read_map_file
from .maps import read_map
from .points import DEGREES, PLANAR, ROWS_AND_COLUMNS, find_axes, points_of_map, points_of_table
from .region_rows import FileOptions, Rows, has_geometry, split_ids

_GRID_AXES = (ROWS_AND_COLUMNS, PLANAR, DEGREES)


@dataclass(frozen=True)
class _Rule:
    """How shapes or cells become neighbours."""

    contiguity: str
    tolerance: float
    join_islands: bool

    def __post_init__(self) -> None:
        check_choice("contiguity", self.contiguity, ("queen", "rook"))
        if not isinstance(self.tolerance, Real) or not 0 <= float(self.tolerance) < np.inf:
            raise ValueError(f"tolerance= is a distance of 0 or more, not {self.tolerance!r}.")
        check_flag("join_islands", self.join_islands)

    def refuse(self) -> None:
        refuse_arguments(
            "neighbours that are already listed, only to a map",
            contiguity=None if self.contiguity == "queen" else self.contiguity,
            tolerance=self.tolerance or None,
            join_islands=self.join_islands or None,
        )


def read_graph(
    source: Any,
    region: str = "region",
    *,
    contiguity: str = "queen",
    tolerance: float = 0.0,
    join_islands: bool = False,
    ids: str | os.PathLike[str] | Iterable[object] | None = None,
    layer: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> nx.Graph:
    """Read the neighbourhood graph of the regions.

    Args:
        source: A map (a file or a GeoDataFrame); an edge list or a labelled adjacency matrix (a
            file or a DataFrame); a GAL or INLA graph file; a NumPy or SciPy matrix; a networkx
            or libpysal graph; or a regular grid, as `(rows, columns)` or as the cells' centres.
        region: The column of region ids in a map, a table of cells, or `ids`.
        contiguity: Polygons or cells are neighbours if they share a point ("queen") or a
            stretch of border ("rook").
        tolerance: Polygons within this distance, in the map's units, count as touching.
        join_islands: Whether to link each polygon or cell that has no neighbour to the nearest.
        ids: The ids of regions that the source only numbers, from 0 or 1: a list, or a map or
            table with its rows in that order.
        layer, sheet, encoding: The layer of a map, the sheet of a workbook and the encoding of
            text, where a file leaves them open. If `ids` is a file, they describe that one.

    Returns:
        An undirected graph whose nodes are the sorted region ids, islands included.
    """
    rule, file = _Rule(contiguity, tolerance, join_islands), FileOptions(layer, sheet, encoding)
    ids_file = FileOptions()
    if isinstance(ids, str | os.PathLike):
        ids_file, file = file, ids_file
    if isinstance(source, str | os.PathLike):
        nodes, pairs = _from_file(Path(source).expanduser(), region, rule, file)
    else:
        refuse_arguments("a source that is not a file", **vars(file))
        nodes, pairs = _from_object(source, region, rule)
    if ids is not None:
        nodes = name_positions(nodes, region_rows.ordered_ids(ids, region, ids_file))
    return _build(nodes, pairs)


def _build(ids: np.ndarray, pairs: np.ndarray) -> nx.Graph:
    """Add nodes and edges in sorted order, so that the order of the source leaves no trace."""
    nodes = sorted_unique_ids(ids)
    edges = np.unique(np.sort(pd.Index(nodes).get_indexer(ids)[pairs], axis=1), axis=0)
    graph = nx.Graph()
    graph.add_nodes_from(nodes.tolist())
    graph.add_edges_from(nodes[edges[edges[:, 0] != edges[:, 1]]].tolist())
    return graph


def _from_file(path: Path, region: str, rule: _Rule, file: FileOptions) -> Links:
    if is_map_file(path):
        refuse_arguments("a map", sheet=file.sheet)
        return _from_object(read_map_file(path, file.layer, file.encoding), region, rule)
    refuse_arguments("a file that is not a map", layer=file.layer)
    content = read_content(path)
    if file_format(content) == "parquet":
        return _from_object(region_rows.parquet_table(content, path, file), region, rule)
    if links := links_of_text(content, path, file.encoding):
        refuse_arguments("a text file", sheet=file.sheet)
    else:
        table = load_table(content, path, columns=(), encoding=file.encoding, sheet=file.sheet)
        if _lists_cells(table.cells, region):
            return _from_centres(region_rows.load_rows(path, region, file), region, rule)
        table.require_full_rows()
        links = links_of_table(table.cells, path)
    rule.refuse()
    return links


def _from_object(source: Any, region: str, rule: _Rule) -> Links:
    if isinstance(source, list | tuple):
        cells = full_grid(source)
        return np.arange(len(cells)), _cell_pairs(cells, None, rule)
    if has_geometry(source):
        if (source.geom_type == "Point").all():
            return _from_centres(Rows(source), region, rule)
        return _from_polygons(read_map(source, region).geometry, rule)
    is_table = isinstance(source, pd.DataFrame)
    if is_table and _lists_cells(source, region):
        return _from_centres(Rows(source), region, rule)
    links = links_of_table(source, None) if is_table else links_of_object(source)
    rule.refuse()
    return links


def _from_polygons(regions: gpd.GeoSeries, rule: _Rule) -> Links:
    pairs = touching_pairs(regions, rule.contiguity, rule.tolerance)
    warn_of_gaps(regions, pairs, rule.tolerance)
    if rule.join_islands:
        pairs = np.concatenate([pairs, island_links(regions, pairs)])
    return np.array(regions.index.tolist()), pairs


def _lists_cells(table: pd.DataFrame, region: str) -> bool:
    """Whether a table has ids and coordinates, as opposed to a matrix with regions x and y."""
    column = find_name(region, [*table.columns, *table.index.names])
    axes = None if column is None else find_axes(list(table.columns), _GRID_AXES)
    if axes is None:
        return False
    ids = table[column] if column in table.columns else table.index.get_level_values(column)
    return not ids.isin(axes).any()


def _from_centres(rows: Rows, region: str, rule: _Rule) -> Links:
    ids, table = split_ids(rows, region, "The map" if has_geometry(rows.frame) else "The grid")
    require_unique_ids(ids, source="the grid", remedy="Keep one row for each cell.")
    if has_geometry(table):
        centres, crs = points_of_map(table.geometry, ids), table.crs
    else:
        axes = table[find_axes(list(table.columns), _GRID_AXES)]
        values = parse_variables(dict(axes.items()), Notation(delimiter=rows.delimiter))
        centres = points_of_table(list(values.values()), axes, ids)
        crs = CRS.from_epsg(4326) if find_axes(list(axes), [DEGREES]) else None
    # In the order of ids, so that a tie for an island's nearest cell does not depend on the rows.
    order = np.argsort(ids)
    return ids[order], _cell_pairs(centres[order], crs, rule)


def _cell_pairs(centres: np.ndarray, crs: CRS | None, rule: _Rule) -> np.ndarray:
    refuse_arguments("a grid", tolerance=rule.tolerance or None)
    pairs = centre_pairs(centres, rule.contiguity, in_degrees=is_in_degrees(crs))
    if rule.join_islands:
        places = gpd.GeoSeries(shapely.points(centres), crs=crs)
        pairs = np.concatenate([pairs, island_links(places, pairs)])
    return pairs
