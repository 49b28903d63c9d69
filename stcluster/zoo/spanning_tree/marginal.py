"""The marginal likelihood of a partition."""

from collections.abc import Callable

import jax
import numpy as np
import pandas as pd

from stcluster.posterior.partitions.labels import Labels, in_order_of
from stcluster.samplers.description import description_of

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
    codes = pd.factorize(in_order_of(description.coords["region"], labels, "the model"))[0]
    with jax.enable_x64(True):
        target = jax.device_put(laplace_clusters(description.body))
        records = (target.fit(np.flatnonzero(codes == c), FINE_TOLERANCE) for c in np.unique(codes))
        return float(sum(record[0] for record in records))
