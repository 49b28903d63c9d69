"""How a panel model lays out its data: names, coordinates, the graph and the time axis."""

import warnings
from typing import Any

import networkx as nx
import numpy as np
import xarray as xr

from stcluster.data.observations import Observations


def panel_coords(data: Observations) -> dict[str, Any]:
    region, time = np.nonzero(data.observed)
    return {
        "region": data.regions,
        "time": data.times,
        "covariate": np.array(data.covariates, dtype=str),
        "cell_region": ("cell", data.regions[region]),
        "cell_time": ("cell", data.times[time]),
    }


def panel_constants(data: Observations) -> xr.Dataset:
    """What summaries and plots need, so that they work with no model at hand."""
    return xr.Dataset(
        {
            "response": (("region", "time"), np.where(data.observed, data.y, np.nan)),
            "exposure": (("region", "time"), data.exposure),
            "edges": (("edge", "end"), data.edges),
        },
        coords={"region": data.regions, "time": data.times},
    )


def panel_attrs(model: str, formula: str, data: Observations) -> dict[str, Any]:
    return {"model": model, "family": data.family, "response": data.response, "formula": formula}


def with_response(dims: dict[str, tuple[str, ...]], response: str) -> dict[str, tuple[str, ...]]:
    """The dims of a model's sites, with the response's added."""
    if response in {*dims, "cluster", "cell", "region", "time", "covariate", "chain", "draw"}:
        raise ValueError(
            f"The response {response!r} has the name of a part of the model. Rename it: "
            f"panel.rename({response}='y')."
        )
    return {**dims, response: ("cell",)}


def position_graph(data: Observations) -> nx.Graph:
    """The map with each region's position in the panel as its node."""
    graph = nx.empty_graph(len(data.regions))
    graph.add_edges_from(data.edges.tolist())
    return graph


def warn_of_uneven_times(times: np.ndarray) -> None:
    steps = np.diff(times).astype(float)
    if len(steps) and steps.max() > 1.5 * np.median(steps):
        gap = int(steps.argmax())
        warnings.warn(
            f"The effects in time treat all steps as equal, but the step from {times[gap]} to "
            f"{times[gap + 1]} is {steps[gap] / np.median(steps):.1f} times the usual one. Add "
            "rows with a missing response for the periods in between.",
            stacklevel=3,
        )
