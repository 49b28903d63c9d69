"""A fit's sampled labels: what they mean, and the constraints they were drawn under."""

from dataclasses import dataclass
from enum import StrEnum
from functools import cached_property
from itertools import pairwise

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from stcluster.fits import Fit, group, optional_group, posterior_variable
from stcluster.old_fits import fit_attrs


class LabelKind(StrEnum):
    """A fit stores the value as its attribute ``labels``."""

    NONE = "none"  # or nothing is known of them, and they count only as equal or unequal
    PARTITION = "partition"  # contiguous clusters, whose values are arbitrary
    COMPONENTS = "components"  # positions along the dim ``cluster``, one for each region
    COMPONENTS_BY_TIME = "components by time"  # the same, for each region and time
    UNMATCHED = "unmatched components"  # of a user's mixture, which may trade places

    @property
    def is_numbered(self) -> bool:
        """Whether a value means the same cluster in every draw."""
        return self in (LabelKind.COMPONENTS, LabelKind.COMPONENTS_BY_TIME)


def label_kind(fit: Fit) -> LabelKind:
    return LabelKind(fit_attrs(fit)["labels"])


def labels_of(fit: Fit) -> xr.DataArray:
    """The posterior's ``label``, with chain and draw first. Of a single cluster it is all zeros."""
    posterior, kind = group(fit, "posterior"), label_kind(fit)
    if "label" in posterior or not kind.is_numbered or posterior.sizes.get("cluster", 1) > 1:
        return posterior_variable(fit, "label")
    cells = group(fit, "constant_data")["response"]
    dims = ("region", "time") if kind is LabelKind.COMPONENTS_BY_TIME else ("region",)
    axes = [(dim, np.atleast_1d(posterior[dim])) for dim in ("chain", "draw")]
    axes += [(dim, cells[dim].to_numpy()) for dim in dims if dim in cells.dims]
    zeros = np.broadcast_to(np.int8(0), [len(values) for _, values in axes])
    return xr.DataArray(zeros, axes, name="label")


def label_draws(fit: Fit) -> xr.DataArray:
    """`labels_of`, checked to have dims (chain, draw, region)."""
    if label_kind(fit) is LabelKind.COMPONENTS_BY_TIME and "time" in group(fit, "posterior").dims:
        raise ValueError(
            "A dynamic mixture has a partition for each time, and this needs a single one. "
            "Select a time first, as in fit.isel(time=0)."
        )
    label = labels_of(fit)
    if label.ndim != 3:
        raise ValueError(
            f"'label' must hold one cluster for each region, with dims (chain, draw, region), "
            f"but has dims {label.dims}. Select along the other dims first."
        )
    if label.isnull().any():
        raise ValueError("'label' has missing values. Drop the draws that have them.")
    return label


def label_shares(labels: np.ndarray, values: range) -> np.ndarray:
    """From labels as (chain, draw, ...) to the share of draws with each value, as (..., value)."""
    counts = np.zeros((labels[0, 0].size, len(values)))
    for draw in np.ndindex(labels.shape[:2]):
        counts[np.arange(len(counts)), labels[draw].ravel().astype(int) - values.start] += 1
    return counts.reshape(*labels.shape[2:], -1) / (labels.shape[0] * labels.shape[1])


def graph_edges(fit: Fit) -> np.ndarray | None:
    """Pairs of neighbours as positions among the regions, or None if the model has no graph."""
    constants = optional_group(fit, "constant_data")
    if "edges" not in constants:
        return None
    edges = constants["edges"].to_numpy().astype(int).reshape(-1, 2)
    positions = _region_positions(fit, constants)
    size = max(len(positions), edges.max(initial=0) + 1)
    if not np.array_equal(np.sort(positions), np.arange(size)):
        raise ValueError(
            "The fit's edges refer to regions that it no longer holds. "
            "Pass the fit with all its regions, and select from the result instead."
        )
    return np.argsort(positions)[edges]


def _region_positions(fit: Fit, constants: xr.Dataset) -> np.ndarray:
    """Where each of the labels' regions stood when the edges were numbered."""
    label = label_draws(fit)
    regions, original = label.get_index(label.dims[-1]), None
    if "position" in constants and constants["position"].dims == label.dims[-1:]:
        held = constants["position"].get_index(label.dims[-1]).get_indexer(regions)
        return np.where(held >= 0, constants["position"].to_numpy()[held], -1)
    # A fit of version 0.1 has the order only in its cells, which selecting regions leaves alone.
    if "cell_region" in (cells := optional_group(fit, "observed_data")).coords:
        original = pd.Index(cells["cell_region"].to_numpy()).unique().get_indexer(regions)
    return np.arange(len(regions)) if original is None or (original < 0).any() else original


def count_bounds(fit: Fit) -> tuple[int, int]:
    """The fewest and the most clusters that the prior allows."""
    constants = optional_group(fit, "constant_data")
    n_regions = label_draws(fit).shape[-1]
    return int(constants.get("min_clusters", 1)), int(constants.get("max_clusters", n_regions))


@dataclass(frozen=True)
class SampledClusters:
    """Draws of a partition, with each distinct set of regions stored once.

    Most clusters recur from draw to draw, so sums over draws are far shorter as weighted sums
    over distinct clusters.
    """

    members: sparse.csr_array  # (cluster, region): 1 where the region is in the cluster
    probability: np.ndarray  # (cluster,): the share of draws that have the cluster
    partitions: sparse.csr_array  # (distinct draw, cluster): 1 where the draw has the cluster
    drawn: np.ndarray  # (draw,): its row of ``partitions``

    @classmethod
    def from_labels(cls, labels: np.ndarray) -> "SampledClusters":
        """Collect the clusters of ``labels``, whose last axis runs over regions."""
        draws = labels.reshape(-1, labels.shape[-1])
        # Sorting a draw lines up each cluster's regions; their bytes then identify the cluster.
        index_of: dict[bytes, int] = {}
        row_of: dict[tuple[int, ...], int] = {}
        drawn = []
        for draw in draws:
            order = np.argsort(draw, kind="stable").astype(np.int32)
            ends = np.flatnonzero(np.diff(draw[order])) + 1
            cuts = [0, *(ends * order.itemsize).tolist(), order.nbytes]
            regions = order.tobytes()
            clusters = [index_of.setdefault(regions[a:b], len(index_of)) for a, b in pairwise(cuts)]
            drawn.append(row_of.setdefault(tuple(sorted(clusters)), len(row_of)))

        members = _indicator([np.frombuffer(key, np.int32) for key in index_of], draws.shape[1])
        partitions = _indicator([np.array(key) for key in row_of], len(index_of))
        probability = np.bincount(drawn) @ partitions / len(draws)
        return cls(members, probability, partitions, np.array(drawn))

    @cached_property
    def by_region(self) -> sparse.csr_array:
        """The transpose of ``members``."""
        return self.members.T.tocsr()

    def coclustering(self) -> np.ndarray:
        """The probability that each pair of regions shares a cluster."""
        weighted = sparse.diags_array(self.probability) @ self.members
        together = np.minimum((self.members.T @ weighted).toarray(), 1.0)
        np.fill_diagonal(together, 1.0)
        return together


def row_entries(indicator: sparse.csr_array, row: int) -> np.ndarray:
    """The columns that one row of an indicator matrix marks."""
    return indicator.indices[indicator.indptr[row] : indicator.indptr[row + 1]]


def _indicator(rows: list[np.ndarray], n_columns: int) -> sparse.csr_array:
    columns = np.concatenate(rows)
    row_starts = np.cumsum([0, *map(len, rows)], dtype=sparse.get_index_dtype(maxval=len(columns)))
    ones = np.ones(len(columns), np.int32)
    return sparse.csr_array((ones, columns, row_starts), (len(rows), n_columns))
