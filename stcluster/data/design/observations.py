"""A formula, a panel and a graph, joined by id into the arrays that a model takes."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import networkx as nx
import numpy as np
import xarray as xr
from jaxtyping import Bool, Float, Int, Shaped
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from stcluster.data.panels.panel import check_axes
from stcluster.distributions.family import Family, family_named
from stcluster.distributions.graphs import edge_positions
from stcluster.util.ids import clean_ids, id_key, match_ids, sorted_unique_ids
from stcluster.util.messages import show_values, warn_user

from .cells import cell_table, require_variable
from .formula import parse_formula
from .matrix import FittedTerms, build_design
from .response import check_family, check_offset, read_response

_LARGEST_OFFSET = 40
NO_GRAPH = nx.freeze(nx.Graph())  # for a model that has no use for neighbours
# From the regions, the times and the cells that have a response, those to leave out, by cause.
Exclusions = Callable[[np.ndarray, np.ndarray, np.ndarray], Mapping[str, np.ndarray]]


@dataclass(frozen=True, eq=False)
class Observations:
    """A model's input, checked. A cell is a region at a time."""

    response: str
    family: Family
    regions: Shaped[np.ndarray, " region"]  # the panel's ids, then those that only the graph has
    times: Shaped[np.ndarray, " time"]  # increasing
    y: Float[np.ndarray, "region time"]  # 0 where it is not observed
    observed: Bool[np.ndarray, "region time"]  # whether a cell enters the likelihood
    exposure: Float[np.ndarray, "region time"]  # expected counts or trials; 1 where there are none
    design: Float[np.ndarray, "region time covariate"]  # finite, and without the intercept
    covariates: tuple[str, ...]
    edges: Int[np.ndarray, "edge 2"]  # sorted pairs of positions in `regions`, the smaller first
    components: Int[np.ndarray, " region"]  # the connected ones, numbered from 0
    recorded: Float[np.ndarray, "region time"]  # y, also where it is left out; NaN if there is none
    made_up: Bool[np.ndarray, "region time"]  # the design holds a value that was filled in
    left_out: Mapping[str, int]  # how many cells are not observed, by cause
    corrections: tuple[str, ...]  # why version 0.1 made other arrays of the same input, if it did
    panel: xr.Dataset  # as it was given, with its times sorted
    terms: FittedTerms
    denominator: str | None  # the panel's variable of expected counts or trials


def prepare(
    formula: str,
    panel: xr.Dataset,
    graph: nx.Graph,
    *,
    family: str,
    expected: str | None = None,
    trials: str | None = None,
    exclusions: Exclusions | None = None,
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
    law = family_named(family)
    check_family(law, expected, trials)
    panel = panel.sortby("time")
    parsed = parse_formula(formula, panel)
    if parsed.offsets:
        check_offset(law)
    names = [parsed.response, *parsed.variables]
    for argument, name in (("expected=", expected), ("trials=", trials)):
        if name is not None:
            require_variable(panel, name, named_by=argument)
            names.append(name)

    nodes = nx.empty_graph(panel["region"].values.tolist()) if graph is NO_GRAPH else graph
    regions = _join_regions(panel["region"].values, nodes)
    cells = cell_table(panel, regions, names)
    y, observed, exposure = read_response(cells, parsed.response, law, expected, trials)
    times, shape = panel["time"].values, (len(regions), panel.sizes["time"])
    recorded = np.where(observed, y, np.nan).reshape(shape)
    is_blank = cells[parsed.response].isna().to_numpy()
    left_out = {"with no response": is_blank.sum(), "with no trials": (~observed & ~is_blank).sum()}
    if exclusions is not None:
        for cause, is_excluded in exclusions(regions, times, observed.reshape(shape)).items():
            is_lost = observed & np.broadcast_to(is_excluded, shape).ravel()
            left_out[cause], observed = is_lost.sum(), observed & ~is_lost
    left_out = {cause: int(count) for cause, count in left_out.items() if count}
    if not observed.any():
        raise ValueError(
            f"There are 0 usable rows. Cells left out: {describe_left_out(left_out)}. Check that "
            "the exposure has the panel's times, or shorten the lag."
        )
    design = build_design(parsed, cells, observed)
    with np.errstate(over="ignore"):
        exposure = exposure * np.exp(np.where(np.isfinite(design.offset), design.offset, 0.0))
    if np.abs(design.offset[observed]).max() > _LARGEST_OFFSET:
        raise ValueError(
            f"The offset reaches {np.abs(design.offset[observed]).max():.4g}, but it is added to "
            "the log of the mean. Take the log, as in offset(log(population))."
        )
    edges = edge_positions(nodes, regions)
    return Observations(
        response=parsed.response,
        family=law,
        regions=regions,
        times=times,
        y=np.where(observed, y, 0.0).reshape(shape),
        observed=observed.reshape(shape),
        exposure=exposure.reshape(shape),
        design=design.matrix.reshape(*shape, len(design.names)),
        covariates=design.names,
        edges=edges,
        components=np.arange(len(regions)) if graph is NO_GRAPH else _components(edges, regions),
        recorded=recorded,
        made_up=design.made_up.reshape(shape),
        left_out=left_out,
        corrections=design.corrections,
        panel=panel,
        terms=design.terms,
        denominator=expected or trials,
    )


def describe_left_out(left_out: Mapping[str, int]) -> str:
    return "; ".join(f"{count:,} {cause}" for cause, count in left_out.items())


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
    matched = set(match_ids(panel_ids, nodes, "the panel", "the graph"))
    absent = [node for position, node in enumerate(nodes) if position not in matched]
    if not absent:
        return panel_ids

    is_numeric = panel_ids.dtype.kind in "iuf"
    extra = sorted_unique_ids(clean_ids(map(id_key, absent), infer_integers=is_numeric))
    warn_user(
        f"The panel has no rows for {len(extra)} of the graph's regions: {show_values(extra)}. "
        "They stay in the model as regions with no data; to leave them out, remove them from "
        "the graph."
    )
    return clean_ids([*panel_ids, *extra])


def _components(edges: np.ndarray, regions: np.ndarray) -> np.ndarray:
    adjacency = coo_array((np.ones(len(edges)), tuple(edges.T)), shape=(len(regions),) * 2)
    count, components = connected_components(adjacency, directed=False)
    if count > 1:
        sizes = np.bincount(components)
        islands = show_values(regions[sizes[components] == 1], limit=10) or "none"
        warn_user(
            f"The graph has {count} connected components, of sizes "
            f"{show_values(sorted(sizes, reverse=True))}; islands: {islands}. Regions in "
            "different components share no contiguous cluster and no spatial smoothing. To link "
            "them, use graph.add_edge(a, b)."
        )
    return components.astype(np.int64)
