"""The colour of each cluster, shared by all plots of one partition."""

from typing import Any

import numpy as np
from matplotlib.colors import to_hex, to_rgb

from stcluster.fits import Fit
from stcluster.posterior.partitions.draws import LabelKind, graph_edges, label_kind

# Mid-tones that work as a fill and as a line. Grey is kept for data and for absent regions.
_PALETTE = (
    "#3f84c4",
    "#f08a24",
    "#45a552",
    "#d9463e",
    "#9669c9",
    "#27b9c7",
    "#e87fbe",
    "#d4bb1c",
    "#96603f",
    "#35479c",
    "#9ccb3b",
    "#9c2766",
)


def cluster_colours(
    fit: Fit, assigned: np.ndarray, like: np.ndarray | None = None
) -> dict[Any, str]:
    """Colours by cluster, largest first. A colour is reused only away from its earlier uses.

    Clusters that the partition ``like`` has too keep the colours that they have there.
    """
    clusters, position, sizes = np.unique(assigned, return_inverse=True, return_counts=True)
    order = np.argsort(-sizes, kind="stable")
    if label_kind(fit) is LabelKind.COMPONENTS and clusters.dtype.kind in "iu":
        return {cluster: numbered_colour(cluster) for cluster in clusters[order]}
    touching = np.zeros((len(clusters), len(clusters)), dtype=bool)
    edges = graph_edges(fit)
    if edges is not None:
        touching[position[edges[:, 0]], position[edges[:, 1]]] = True
        touching |= touching.T

    rgb = np.array([to_rgb(colour) for colour in _PALETTE])
    contrast = np.linalg.norm(rgb[:, None] - rgb, axis=-1)
    chosen = np.full(len(clusters), -1)
    if like is not None:
        kept = {name: _PALETTE.index(colour) for name, colour in cluster_colours(fit, like).items()}
        chosen = np.array([kept.get(name, -1) for name in clusters])
    uses = np.bincount(chosen[chosen >= 0], minlength=len(_PALETTE))
    for cluster in order[chosen[order] < 0]:
        nearby = chosen[touching[cluster] & (chosen >= 0)]
        # Past this contrast any colour will do, so the least used one wins.
        clarity = contrast[:, nearby].min(axis=1, initial=0.35)
        chosen[cluster] = np.lexsort((uses, -clarity, uses > 0))[0]
        uses[chosen[cluster]] += 1
    return {clusters[cluster]: _PALETTE[chosen[cluster]] for cluster in order}


def numbered_colour(cluster: int) -> str:
    """The colour of a cluster whose number is fixed by the fit."""
    return _PALETTE[cluster % len(_PALETTE)]


def lighten(colour: str) -> str:
    """A tint of a colour, pale enough for dark text and outlines."""
    return to_hex(tuple(0.3 + 0.7 * np.array(to_rgb(colour))))
