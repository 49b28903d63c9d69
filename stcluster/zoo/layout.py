"""How a panel model lays out its data: names, coordinates, the graph and the time axis."""

from typing import Any

import networkx as nx
import numpy as np
import xarray as xr

from stcluster.data.design.observations import Observations, describe_left_out
from stcluster.data.time_axis import TimeAxis, coordinate_text
from stcluster.posterior.partitions.kinds import LabelKind
from stcluster.util.messages import warn_user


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
            "response": (("region", "time"), data.recorded),
            "exposure": (("region", "time"), data.exposure),
            "made_up": (("region", "time"), data.made_up.astype(np.int8)),
            "edges": (("edge", "end"), data.edges),
            "position": ("region", np.arange(len(data.regions))),
        },
        coords={"region": data.regions, "time": data.times},
    )


def panel_attrs(
    model: str, formula: str, data: Observations, labels: LabelKind, conditions_on: str
) -> dict[str, Any]:
    """``conditions_on`` says what the pointwise log likelihood takes as given, for WAIC."""
    used = int(data.observed.sum())
    return {
        "model": model,
        "labels": labels.value,
        "conditions_on": conditions_on,
        "family": data.family.name,
        "response": data.response,
        "formula": formula,
        "regions": len(data.regions),
        "design_digest": _digest(data.design[data.observed]),
        "cells": used + sum(data.left_out.values()),
        "cells_used": used,
        "cells_left_out": describe_left_out(data.left_out) or "none",
    }


def _digest(design: np.ndarray) -> float:
    """A number that tells one design from another, within rounding."""
    # NumPy promises that this generator's stream will never change.
    weights = np.random.RandomState(0).normal(size=design.shape)
    return float((weights * design / np.sqrt((design**2).sum(axis=0))).sum())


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
    axis = TimeAxis.of(times)
    if not axis.is_gap.any():
        return
    gap = int(np.abs(np.log(axis.lengths / axis.step)).argmax())
    start, end = map(coordinate_text, times[gap : gap + 2])
    warn_user(
        f"The effects in time treat all steps as equal, but {axis.is_gap.sum()} of "
        f"{len(axis.lengths)} are not the usual {axis.span(axis.step)}: the step from {start} to "
        f"{end} is {axis.span(axis.lengths[gap])}. Add the periods in between, with a missing "
        "response, as panel.reindex(time=...) does, or select evenly spaced times."
    )
