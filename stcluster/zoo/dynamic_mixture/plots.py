"""A dynamic mixture's levels over time, and the moves between them."""

from collections.abc import Mapping

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from stcluster.figures.colours import numbered_colour
from stcluster.figures.maps import counted
from stcluster.figures.panels import draw_band, rows_and_columns
from stcluster.fits import Fit

from . import moves
from .fit import DynamicFit


def levels(
    fit: Fit,
    *,
    response: str | None = None,
    prob: float = 0.95,
    data: bool = True,
    ax: Axes | None = None,
) -> Axes:
    """Draw each cluster's level and band over time.

    Args:
        fit: The fit of ``stc.models.dynamic_mixture``.
        response: Which one, if the model has several; by default the first.
        prob: The probability inside the bands.
        data: Whether to show the observations, in the colour of their most probable cluster.
        ax: Where to draw; a new figure by default.
    """
    draws = DynamicFit(fit, response)
    bands = draws.bands(prob)
    observed = draws.constant("response").to_numpy() if data else None
    ax = ax or plt.subplots(figsize=(8, 4.5), layout="constrained")[1]
    title = f"Posterior mean and {100 * prob:g}% band of each level"
    if observed is not None:
        rows, columns = np.nonzero(~np.isnan(observed))
        palette = np.array([numbered_colour(cluster) for cluster in range(draws.n_clusters)])
        ax.scatter(
            draws.coords["time"][columns],
            observed[rows, columns],
            s=9,
            c=palette[draws.partition[rows, columns]],
            alpha=float(np.clip(3 / np.sqrt(len(observed)), 0.12, 0.6)),
            linewidths=0,
            rasterized=True,
        )
        title += "; data by most probable cluster"
    _draw_levels(ax, bands)
    ax.set_title(title, loc="left", fontsize=10)
    ax.set_ylabel(draws.name, parse_math=False)
    ax.legend(
        title="Cluster", loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, reverse=True
    )
    return ax


def transitions(fit: Fit, *, prob: float = 0.95) -> Figure:
    """Draw `stc.transitions`: the overall probabilities, beside each move's over time."""
    summary = moves.transitions(fit, prob=prob)
    clusters = summary["from_cluster"].to_numpy().tolist()
    if len(clusters) < 2:
        raise ValueError("With one cluster there are no moves to draw. Fit clusters=2 or more.")
    figure = plt.figure(figsize=(11, max(4.4, 1.2 * len(clusters) + 0.8)), layout="constrained")
    grid = figure.add_gridspec(len(clusters), 2, width_ratios=[2, 3], wspace=0.06)
    _draw_matrix(figure.add_subplot(grid[:, 0]), summary["overall_probability"])

    by_time = summary["probability"].to_dataset("statistic")
    first, handles = None, {}
    for row, source in enumerate(reversed(clusters)):
        ax = figure.add_subplot(grid[row, 1], sharex=first)
        first = first or ax
        for target in clusters:
            if target != source:
                move = by_time.sel(from_cluster=source, to_cluster=target)
                draw_band(ax, move, numbered_colour(target), alpha=0.2)
                handles[target] = ax.lines[-1]
        ax.set_ylim(0, min(1.02, max(0.05, ax.get_ylim()[1])))
        ax.set_ylabel(f"From {source}", color=numbered_colour(source), fontweight="bold")
        ax.tick_params(labelsize=8, labelbottom=source == 0)
        if row == 0:
            title = f"Share that moves, by time of arrival: mean and {100 * prob:g}% band"
            ax.set_title(title, loc="left", fontsize=10)
    figure.legend(
        [handles[cluster] for cluster in reversed(clusters)],
        map(str, reversed(clusters)),
        title="To",
        loc="outside right center",
        frameon=False,
    )
    return figure


def level_counts(table: pd.DataFrame, fits: Mapping[int, Fit], chosen: int, prob: float) -> Figure:
    """Draw the levels' bands for each number of clusters, under its overlap and WAIC."""
    rows, columns = rows_and_columns(len(table))
    size = (max(5.5, 3.8 * columns + 0.4), 2.9 * rows + 0.4)
    figure, first = plt.figure(figsize=size, layout="constrained"), None
    for index, row in enumerate(table.to_dict("records")):
        ax = figure.add_subplot(rows, columns, index + 1, sharex=first, sharey=first)
        first, count = first or ax, row["clusters"]
        draws = DynamicFit(fits[count])
        _draw_levels(ax, draws.bands(prob))
        title = counted(count, "cluster") + " (chosen)" * (count == chosen)
        if not (has_converged := row.get("converged", True)):
            title += ", did not converge"
        elif row["convergence"] != "ok":
            title += f", {row['convergence']}"
        title += f"\nOverlap {row['overlap']:.0%}, WAIC {row['waic']:,.0f}"
        weight = "bold" if count == chosen else "normal"
        colour = "black" if has_converged else "#b2182b"
        ax.set_title(title, loc="left", fontsize=10, fontweight=weight, color=colour)
        ax.tick_params(labelsize=8)
    figure.supylabel(draws.name, fontsize=10, parse_math=False)
    note = f"Posterior mean and {100 * prob:g}% band of each level"
    figure.supxlabel(note, fontsize=9, color="#555555")
    return figure


def _draw_levels(ax: Axes, bands: xr.Dataset) -> None:
    for cluster in bands["cluster"].to_numpy().tolist():
        draw_band(ax, bands.sel(cluster=cluster), numbered_colour(cluster), label=str(cluster))


def _draw_matrix(ax: Axes, overall: xr.DataArray) -> None:
    shares = overall.sel(statistic="mean").to_numpy()
    clusters = range(len(shares))
    ax.imshow(shares, cmap="Greys", vmin=0, vmax=1.15, origin="lower")
    for (source, target), share in np.ndenumerate(shares):
        ax.text(
            target,
            source,
            "empty" if np.isnan(share) else f"{share:.2f}",
            ha="center",
            va="center",
            color="white" if share > 0.6 else "black",
            fontsize=float(np.interp(len(shares), [5, 12], [10, 6])),
        )
    ax.set(xticks=clusters, yticks=clusters, xlabel="To cluster", ylabel="From cluster")
    for names in (ax.get_xticklabels(), ax.get_yticklabels()):
        for cluster, name in enumerate(names):
            name.set(color=numbered_colour(cluster), fontweight="bold")
    ax.tick_params(length=0)
    ax.set_title("Probability of each move, all times pooled", loc="left", fontsize=10)
