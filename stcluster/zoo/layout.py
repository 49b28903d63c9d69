"""How a panel model lays out its data: names, coordinates, the graph and the time axis."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
import xarray as xr

from stcluster.data.design.observations import Observations, describe_left_out
from stcluster.data.time_axis import TimeAxis, coordinate_text
from stcluster.posterior.partitions.draws import LabelKind
from stcluster.samplers.description import Description, described
from stcluster.samplers.sampler import Model
from stcluster.util.messages import warn_user


def panel_constants(data: Observations) -> xr.Dataset:
    """What summaries and plots need, so that they work with no model at hand."""
    made_up = data.made_up.astype(np.int8)
    cells = {"response": data.recorded, "exposure": data.exposure, "made_up": made_up}
    variables = {name: (("region", "time"), values) for name, values in cells.items()}
    constants = xr.Dataset(variables, {"region": data.regions, "time": data.times})
    position = np.arange(len(data.regions))
    return constants.assign(edges=(("edge", "end"), data.edges), position=("region", position))


def rebuilder(function: Callable[..., Model], arguments: Mapping[str, Any]) -> Callable[..., Model]:
    """The model as a function of ``panel``. Its other arguments are copied, as they may change."""
    changeable = nx.Graph | pd.DataFrame | dict | list
    kept = {n: a.copy() if isinstance(a, changeable) else a for n, a in arguments.items()}
    del kept["panel"]
    return partial(function, **kept)


def panel_model(
    name: str, formula: str, data: Observations, labels: LabelKind, own: Description
) -> Model:
    """The model function. To what is its ``own``, this adds what every panel model's fit holds."""
    used, response = int(data.observed.sum()), data.response
    require_own_name(response, [n for n, dims in own.dims.items() if dims[:1] != ("stratum",)])
    region, time = np.nonzero(data.observed)
    coords = {
        "region": data.regions,
        "time": data.times,
        "covariate": np.array(data.covariates, dtype=str),
        "cell_region": ("cell", data.regions[region]),
        "cell_time": ("cell", data.times[time]),
    }
    attrs = {
        "model": name,
        "labels": labels.value,
        "family": data.family.name,
        "response": response,
        "formula": formula,
        "regions": len(data.regions),
        "design_digest": _digest(data.design[data.observed]),
        "cells": used + sum(data.left_out.values()),
        "cells_used": used,
        "cells_left_out": describe_left_out(data.left_out) or "none",
    }
    own = replace(own, attrs={**attrs, **own.attrs}, corrections=data.corrections + own.corrections)
    return described(name, own.named(coords, {response: own.dims.get(response, ("cell",))}))


def require_own_name(response: str, sites: Iterable[str]) -> None:
    if response in {*sites, "cluster", "cell", "region", "time", "covariate", "chain", "draw"}:
        raise ValueError(
            f"The response {response!r} has the name of a part of the model. Rename it: "
            f"panel.rename({response}='y')."
        )


def _digest(design: np.ndarray) -> float:
    """A number that tells one design from another, within rounding."""
    # NumPy promises that this generator's stream will never change.
    weights = np.random.RandomState(0).normal(size=design.shape)
    return float((weights * design / np.sqrt((design**2).sum(axis=0))).sum())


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
