"""Fit a DLNM with each of several cluster counts, and compare the fits."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import networkx as nx
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from stcluster.fits import Fit
from stcluster.posterior.partitions.memberships import entropy
from stcluster.posterior.scores.criterion import waic
from stcluster.sampling.api import sample_named

from .exposures import Bases
from .model import dlnm
from .selection_plot import cluster_counts

Key = tuple[int, str]


@dataclass(frozen=True)
class ClusterCounts:
    """``fits`` and ``entropy`` are keyed by (clusters, assignment); one cluster is "standard"."""

    table: pd.DataFrame
    entropy: dict[Key, xr.DataArray]
    fits: dict[Key, Fit]

    def plot(self) -> Figure:
        return cluster_counts(self)


def compare_cluster_counts(
    formula: str,
    panel: xr.Dataset,
    graph: nx.Graph | None,
    basis: Bases,
    *,
    clusters: Iterable[int] = range(1, 6),
    assignments: Iterable[str] = ("independent", "spatial"),
    sampling: Mapping[str, Any] | None = None,
    **model_settings: Any,
) -> ClusterCounts:
    """WAIC and membership entropy of ``stc.models.dlnm`` for each count and assignment.

    ``model_settings`` go to ``dlnm`` and ``sampling`` to ``stc.sample_many``. The fits keep no
    pointwise log likelihood, which would be most of their size, but ``stc.waic`` works on them.
    """
    kinds = [assignments] if isinstance(assignments, str) else list(assignments)
    keys = dict.fromkeys((c, kind if c > 1 else "standard") for c in clusters for kind in kinds)
    if not keys:
        raise ValueError("Give at least one cluster count and one assignment.")
    # All are built first, so that bad input fails before any sampling.
    if "assignment" in model_settings:
        raise TypeError("compare_cluster_counts sets assignment= itself. Give assignments=.")
    build = partial(dlnm, formula, panel, graph, basis, **model_settings)
    models = {(c, k): build(clusters=c, assignment=k if c > 1 else "independent") for c, k in keys}
    title = "With {0[0]} clusters, {0[1]}".format
    outcomes = sample_named(models, sampling or {}, title, keeps_log_likelihood=False)
    rows, entropies, fits = [], {}, {}
    for key, outcome in outcomes.items():
        if (fit := outcome.fit) is None:
            continue
        outcome.warn()
        row: dict[str, Any] = {"clusters": key[0], "assignment": key[1]}
        row |= waic(fit).deviance_columns()
        row |= {"warnings": len(outcome.problems), "converged": outcome.converged}
        if key[0] > 1:
            entropies[key] = entropy(fit)
            row["median_entropy"] = float(entropies[key].median())
            row["mean_entropy"] = float(entropies[key].mean())
        rows.append(row)
        fits[key] = fit
    columns = ["clusters", "assignment", "waic", "se", "p_waic", "median_entropy", "mean_entropy"]
    table = pd.DataFrame(rows, columns=[*columns, "warnings", "converged"])
    return ClusterCounts(table, entropies, fits)
