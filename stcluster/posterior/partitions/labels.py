"""Partitions that the user supplies, lined up with a list of regions."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from stcluster.fits import Fit, group
from stcluster.util.ids import match_ids
from stcluster.util.messages import show_values

from .draws import LabelKind, label_draws, label_kind
from .estimates import partition

Labels: TypeAlias = xr.DataArray | pd.Series | Mapping[Any, Any] | ArrayLike


def ids_and_values(labels: Labels, name: str) -> tuple[np.ndarray | None, np.ndarray]:
    """The region ids of a partition, or None if it carries none, and its cluster labels."""
    if isinstance(labels, Mapping):
        labels = pd.Series(labels)
    values = np.asarray(labels)
    if values.ndim != 1 or values.size == 0:
        raise ValueError(
            f"Expected one cluster for each region in {name}, but the shape is {values.shape}. "
            "Pass a single partition, such as stc.partition(fit), at one time if it changes."
        )
    ids = None
    if isinstance(labels, pd.Series):
        ids = labels.index.to_numpy()
    elif isinstance(labels, xr.DataArray) and labels.dims[0] in labels.coords:
        ids = labels[labels.dims[0]].to_numpy()

    missing = pd.isna(values)
    if missing.any():
        where = np.flatnonzero(missing) if ids is None else ids[missing]
        raise ValueError(f"No cluster in {name} for {show_values(where)}. Give each region one.")
    return ids, values


def fit_labels(fit: Fit, labels: Labels | None) -> np.ndarray:
    """Each region's cluster in the fit's order: from ``labels``, or else the point estimate."""
    if label_kind(fit) is LabelKind.COMPONENTS_BY_TIME and "time" in group(fit, "posterior").dims:
        raise ValueError(
            "This needs clusters that stay the same over time, and these change. Select a time, as "
            "in fit.isel(time=-1). For a dynamic mixture, use stc.plot.period_maps and "
            "stc.plot.levels."
        )
    if labels is None:
        return partition(fit).to_numpy()
    return in_order_of(label_draws(fit)["region"].to_numpy(), labels, "the fit")


def in_order_of(regions: np.ndarray, labels: Labels, owner: str) -> np.ndarray:
    ids, values = ids_and_values(labels, "the labels")
    if ids is not None:
        return values[match_ids(regions, ids, owner, "the labels")]
    if len(values) != len(regions):
        raise ValueError(
            f"There are {len(values)} labels for {owner}'s {len(regions)} regions. "
            "Give one for each region, or a Series indexed by region id."
        )
    return values
