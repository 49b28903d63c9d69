"""Which borders of the map part two clusters in each draw, and how the chains differ on them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stcluster.fits import Fit, group, optional_group
from stcluster.posterior.convergence import indicator_rhat

from .draws import LabelKind, graph_edges, label_draws, label_kind

_LEAST_DOUBT = 0.05


def has_borders(fit: Fit) -> bool:
    """Whether ``label`` holds contiguous clusters. A mixture may have a graph, but not those."""
    return (
        label_kind(fit) in (LabelKind.PARTITION, LabelKind.NONE)
        and "label" in group(fit, "posterior")
        and "edges" in optional_group(fit, "constant_data")
    )


@dataclass(frozen=True)
class Borders:
    edges: np.ndarray  # (border, 2): positions among the regions
    regions: np.ndarray  # (border, 2): their ids
    parted: np.ndarray  # (border, chain, draw): whether its regions are in different clusters

    @classmethod
    def of(cls, fit: Fit) -> "Borders":
        if not has_borders(fit) or (edges := graph_edges(fit)) is None:
            raise ValueError(
                "This needs contiguous clusters on a graph: a fit of stc.models.spanning_tree, or "
                "of a model whose site 'label' is a SpanningTreePartition."
            )
        label = label_draws(fit)
        parted = np.empty((len(edges), *label.shape[:2]), bool)
        for chain, draws in enumerate(label.to_numpy()):
            by_region = np.ascontiguousarray(draws.T)
            parted[:, chain] = by_region[edges[:, 0]] != by_region[edges[:, 1]]
        return cls(edges, label[label.dims[-1]].to_numpy()[edges], parted)

    @cached_property
    def _by_chain(self) -> np.ndarray:
        return self.parted.mean(axis=2)

    @property
    def probability(self) -> np.ndarray:
        return self._by_chain.mean(axis=1)

    @property
    def in_doubt(self) -> np.ndarray:
        return (self.probability >= _LEAST_DOUBT) & (self.probability <= 1 - _LEAST_DOUBT)

    @property
    def rhat(self) -> np.ndarray:
        return indicator_rhat(self.parted)

    @property
    def within_chains(self) -> float:
        """On how many borders two draws from one chain differ, on average."""
        return float(2 * (self._by_chain * (1 - self._by_chain)).mean(axis=1).sum())

    @property
    def between_chains(self) -> float:
        """The same for draws from two different chains."""
        if self.parted.shape[1] < 2:
            return np.nan
        return self.within_chains + float(2 * self._by_chain.var(axis=1, ddof=1).sum())

    @property
    def spread(self) -> float:
        """Their ratio. It is NaN where draws of a chain differ on less than one border."""
        return self.between_chains / self.within_chains if self.within_chains >= 1 else np.nan
