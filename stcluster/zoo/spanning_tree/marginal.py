"""The marginal likelihood of a partition."""

from collections.abc import Callable, Mapping

import jax
import numpy as np
import pandas as pd
import xarray as xr

from stcluster.posterior.partitions.labels import Labels
from stcluster.samplers.description import description_of
from stcluster.util.ids import match_ids

from .body import SpanningTreeBody
from .laplace import laplace_clusters

FINE_TOLERANCE = 1e-3


def log_marginal(model: Callable, labels: Labels) -> float:
    """A spanning-tree model's log p(y | partition), by a nested Laplace approximation.

    ``labels`` gives each region's cluster. A DataArray, Series or dictionary is joined by region
    id, and a plain sequence follows the panel's order. The partition's prior is not included.
    """
    description = description_of(model)
    if description is None or not isinstance(description.body, SpanningTreeBody):
        raise TypeError("log_marginal needs the model that stc.models.spanning_tree returned.")
    codes = _codes(labels, description.coords["region"])
    with jax.enable_x64(True):
        target = jax.device_put(laplace_clusters(description.body))
        records = (target.fit(codes == c, FINE_TOLERANCE) for c in np.unique(codes))
        return float(sum(record[0] for record in records))


def _codes(labels: Labels, regions: np.ndarray) -> np.ndarray:
    if isinstance(labels, xr.DataArray) and labels.dims == ("region",):
        labels = labels.to_series() if "region" in labels.coords else labels.values
    if isinstance(labels, Mapping):
        labels = pd.Series(labels)
    if isinstance(labels, pd.Series):
        where = match_ids(
            regions, labels.index, wanted_name="the model", available_name="the labels"
        )
        labels = labels.to_numpy()[where]
    values = np.asarray(labels)
    if values.shape != regions.shape or pd.isna(values).any():
        raise ValueError(
            f"labels must name one cluster for each of the {len(regions)} regions, with none "
            f"missing; got shape {values.shape}. Pass stc.partition(fit) or one draw of 'label'."
        )
    return pd.factorize(values)[0]
