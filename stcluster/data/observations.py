"""A formula, a panel and a graph, joined by id into the arrays that a model takes."""

import warnings
from dataclasses import dataclass

import networkx as nx
import numpy as np
import xarray as xr
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from stcluster.data.cells import cell_table, require_variable
from stcluster.data.formula import build_design, parse_formula
from stcluster.data.ids import clean_ids, id_key, match_ids, sorted_unique_ids
from stcluster.data.messages import show_values
from stcluster.data.panel import check_axes
from stcluster.data.response import check_family, read_response

# Past this module and the model's constructor, to the user's own line.
_USER_STACK_LEVEL = 4


@dataclass(frozen=True, eq=False)
class Observations:
    """Checked data for n regions, T times, p covariates and E edges.

    Attributes:
        response: The name of the response.
        family: "gaussian", "poisson", "binomial" or "negative_binomial".
        regions: `(n,)` ids: the panel's, in its order, then those that only the graph has.
        times: `(T,)` increasing times.
        y: `(n, T)` response, 0 where it is not observed.
        observed: `(n, T)` whether a cell enters the likelihood.
        exposure: `(n, T)` expected counts, trials or ones. Always positive: an unobserved cell
            that has no positive value gets 1.
        design: `(n, T, p)` finite covariates, without the intercept.
        covariates: The names of the p covariates.
        edges: `(E, 2)` sorted pairs of positions in `regions`, the smaller first.
        components: `(n,)` connected components, numbered from 0.
    """

    response: str
    family: str
    regions: np.ndarray
    times: np.ndarray
    y: np.ndarray
    observed: np.ndarray
    exposure: np.ndarray
    design: np.ndarray
    covariates: tuple[str, ...]
    edges: np.ndarray
    components: np.ndarray


def prepare(
    formula: str,
    panel: xr.Dataset,
    graph: nx.Graph,
    *,
    family: str,
    expected: str | None = None,
    trials: str | None = None,
) -> Observations:
    """Check a model's input and convert it to arrays.

    `expected` and `trials` name variables of the panel. Bad input raises a ValueError that gives
    the cause, the remedy and the first offending rows.
    """
    check_panel(panel)
    if not isinstance(graph, nx.Graph):
        raise ValueError(
            f"The graph must be a networkx Graph, not {type(graph).__name__}. "
            "Make one from a map or an edge list with stcluster.read_graph(source, region=...)."
        )
    check_family(family, expected, trials)
    panel = panel.sortby("time")
    parsed = parse_formula(formula, panel)
    names = [parsed.response, *parsed.variables]
    for argument, name in (("expected=", expected), ("trials=", trials)):
        if name is not None:
            require_variable(panel, name, named_by=argument)
            names.append(name)

    regions = _join_regions(panel["region"].values, graph)
    cells = cell_table(panel, regions, names)
    y, observed, exposure = read_response(cells, parsed.response, family, expected, trials)
    design, covariates = build_design(parsed, cells, observed)
    edges = _edge_positions(graph, regions)
    shape = (len(regions), panel.sizes["time"])
    return Observations(
        response=parsed.response,
        family=family,
        regions=regions,
        times=panel["time"].values,
        y=y.reshape(shape),
        observed=observed.reshape(shape),
        exposure=exposure.reshape(shape),
        design=design.reshape(*shape, len(covariates)),
        covariates=covariates,
        edges=edges,
        components=_components(edges, regions),
    )


def check_panel(panel: object) -> None:
    if not isinstance(panel, xr.Dataset):
        raise ValueError(
            f"The panel must be an xarray Dataset, not {type(panel).__name__}. "
            "Make one with stcluster.read_panel(source, region=..., time=...)."
        )
    check_axes(panel)
    times = panel["time"].values
    if times.dtype.kind not in "iufM" or not np.isfinite(times).all():
        raise ValueError(
            "The panel's times must all be numbers or dates. "
            "stcluster.read_panel(panel) converts ISO dates and shows the times it cannot read."
        )


def _join_regions(panel_ids: np.ndarray, graph: nx.Graph) -> np.ndarray:
    """The panel's ids, followed by the nodes of the graph that the panel lacks."""
    nodes = list(graph)
    matched = set(match_ids(panel_ids, nodes, wanted_name="the panel", available_name="the graph"))
    absent = [node for position, node in enumerate(nodes) if position not in matched]
    if not absent:
        return panel_ids

    is_numeric = panel_ids.dtype.kind in "iuf"
    extra = sorted_unique_ids(clean_ids(map(id_key, absent), infer_integers=is_numeric))
    warnings.warn(
        f"The panel has no rows for {len(extra)} of the graph's regions: {show_values(extra)}. "
        "They stay in the model as regions with no data; to leave them out, remove them from "
        "the graph.",
        stacklevel=_USER_STACK_LEVEL,
    )
    return clean_ids([*panel_ids, *extra])


def _edge_positions(graph: nx.Graph, regions: np.ndarray) -> np.ndarray:
    ends = [end for edge in graph.edges() for end in edge]
    pairs = match_ids(ends, regions, wanted_name="the graph", available_name="the panel")
    pairs = np.sort(pairs.reshape(-1, 2), axis=1)
    return np.unique(pairs[pairs[:, 0] != pairs[:, 1]], axis=0)


def _components(edges: np.ndarray, regions: np.ndarray) -> np.ndarray:
    adjacency = coo_array((np.ones(len(edges)), tuple(edges.T)), shape=(len(regions),) * 2)
    count, components = connected_components(adjacency, directed=False)
    if count > 1:
        sizes = np.bincount(components)
        islands = show_values(regions[sizes[components] == 1], limit=10) or "none"
        warnings.warn(
            f"The graph has {count} connected components, of sizes "
            f"{show_values(sorted(sizes, reverse=True))}; islands: {islands}. Regions in "
            "different components share no contiguous cluster and no spatial smoothing. To link "
            "them, use graph.add_edge(a, b).",
            stacklevel=_USER_STACK_LEVEL,
        )
    return components.astype(np.int64)
