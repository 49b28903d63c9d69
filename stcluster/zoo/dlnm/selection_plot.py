"""WAIC and entropy across numbers of clusters."""

from typing import TYPE_CHECKING

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

if TYPE_CHECKING:
    from .selection import ClusterCounts

_COLOURS = {"independent": "#f08a24", "spatial": "#3f84c4"}
_BINS = 20


def cluster_counts(sweep: "ClusterCounts") -> Figure:
    """Draw WAIC against the number of clusters, beside the regions' entropies for each number."""
    if not (hasattr(sweep, "table") and hasattr(sweep, "entropy")):
        raise TypeError(
            f"Pass the whole result of a sweep over cluster counts, not a {type(sweep).__name__}."
        )
    mixtures = sweep.table[sweep.table["clusters"] > 1].sort_values("clusters")
    counts = mixtures["clusters"].unique().tolist()
    if not counts:
        raise ValueError("The sweep has no mixture to draw. Include two or more clusters in it.")
    figure = plt.figure(figsize=(10, max(4, 1.0 * len(counts) + 0.8)), layout="constrained")
    grid = figure.add_gridspec(len(counts), 2, wspace=0.06)
    _draw_waic(figure.add_subplot(grid[:, 0]), sweep.table, mixtures)

    first = None
    for row, count in enumerate(counts):
        ax = figure.add_subplot(grid[row, 1], sharex=first)
        first = first or ax
        for assignment, colour in _COLOURS.items():
            if (count, assignment) in sweep.entropy:
                bits = sweep.entropy[count, assignment].to_numpy()
                edges = np.linspace(0, np.log2(max(counts)) + 1e-9, _BINS + 1).tolist()
                ax.hist(bits, edges, color=colour, alpha=0.45)
                ax.axvline(float(np.median(bits)), color=colour, linestyle="--", linewidth=1.3)
        failed = _not_converged(mixtures[mixtures["clusters"] == count])["assignment"]
        title = "\n".join([f"{count} clusters", *(f"{kind}: did not converge" for kind in failed)])
        ax.text(0.99, 0.95, title, transform=ax.transAxes, ha="right", va="top")
        ax.set_ylabel("Regions", fontsize=9)
        ax.tick_params(labelsize=8, labelbottom=count == counts[-1])
        ax.spines[["top", "right"]].set_visible(False)
    ax.set_xlabel("Entropy of membership, bits (dashed: median)")
    return figure


def _not_converged(table: pd.DataFrame) -> pd.DataFrame:
    """A table that the user has made may not say."""
    return table[~table["converged"]] if "converged" in table else table[:0]


def _draw_waic(ax: Axes, table: pd.DataFrame, mixtures: pd.DataFrame) -> None:
    for waic in table.loc[table["clusters"] == 1, "waic"].iloc[:1]:
        ax.axhline(waic, color="#555555", linestyle="--", linewidth=1, label="Standard model")
    for assignment, rows in mixtures.groupby("assignment"):
        label = f"{str(assignment).capitalize()} assignment"
        ax.plot(rows["clusters"], rows["waic"], "o-", color=_COLOURS[str(assignment)], label=label)
    if len(failed := _not_converged(table)):
        ax.plot(failed["clusters"], failed["waic"], "kx", markersize=13, label="Did not converge")
    ax.set_xticks(np.union1d(mixtures["clusters"], failed["clusters"]))
    ax.set(xlabel="Clusters", ylabel="WAIC, deviance scale (lower is better)")
    ax.ticklabel_format(axis="y", useOffset=False, style="plain")
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False)
