"""Figures of several panels: the clusters' curves, the overview and the chains' traces."""

from collections.abc import Sequence

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from stcluster.fits import Fit, by_chain_and_draw, drawn_variables
from stcluster.posterior.entries import entry_name, evenly_spaced
from stcluster.posterior.partitions.labels import Labels, fit_labels

from .maps import RegionsMap, draw_clusters, height_over_width, region_shapes
from .panels import PANEL_HEIGHT, PANEL_WIDTH, draw_panels, grid_shape

_TRACES_PER_VARIABLE = 4


def curves(
    fit: Fit,
    *,
    labels: Labels | None = None,
    prob: float = 0.95,
    max_panels: int = 12,
    sharey: bool = True,
) -> Figure:
    """Draw each cluster's curve and band over its regions' data, in the colours of the map.

    Args:
        fit: A fit with ``label`` and ``curve`` in its posterior.
        labels: Each region's cluster; ``partition(fit)`` by default.
        prob: The probability inside the band.
        max_panels: How many clusters to show, largest first. A note counts the others.
        sharey: Whether all panels have the same vertical scale.
    """
    assigned = fit_labels(fit, labels)
    rows, columns = grid_shape(assigned, max_panels)
    size = (max(5.5, PANEL_WIDTH * columns + 0.5), max(3, PANEL_HEIGHT * rows + 0.5))
    figure = plt.figure(figsize=size, layout="constrained")
    draw_panels(figure, fit, assigned, prob, max_panels, sharey)
    return figure


def overview(
    fit: Fit,
    regions_map: RegionsMap,
    *,
    labels: Labels | None = None,
    region: str = "region",
    prob: float = 0.95,
    max_panels: int = 12,
    sharey: bool = True,
) -> Figure:
    """Draw `cluster_map` above `curves` in one figure; the arguments are theirs."""
    shapes = region_shapes(fit, regions_map, region)
    assigned = fit_labels(fit, labels)
    rows, columns = grid_shape(assigned, max_panels)
    width = max(8, PANEL_WIDTH * columns + 0.5)
    heights = [min(6, width * height_over_width(shapes)), PANEL_HEIGHT * rows + 0.5]
    figure = plt.figure(figsize=(width, sum(heights)), layout="constrained")
    top, bottom = figure.subfigures(2, 1, height_ratios=heights, squeeze=False).flat
    draw_clusters(fit, shapes, assigned, top.add_subplot())
    draw_panels(bottom, fit, assigned, prob, max_panels, sharey)
    return figure


def traces(fit: Fit, variables: str | Sequence[str] = ()) -> Figure:
    """Draw ``lp`` and ``n_clusters`` against the draw, with a line for each chain.

    Args:
        fit: Any fit.
        variables: More names from the posterior or the sample stats. Of a variable with many
            entries four are shown, evenly spaced; ``fit.sel(region=[...])`` chooses among them.
    """
    requested = [variables] if isinstance(variables, str) else list(variables)
    available = drawn_variables(fit, requested)
    names = [name for name in dict.fromkeys(["lp", "n_clusters", *requested]) if name in available]
    if not names:
        raise ValueError(
            f"The fit has neither 'lp' nor 'n_clusters'. Pass variables= from {list(available)}."
        )

    entries = [entry for name in names for entry in _shown_entries(available[name])]
    figure = plt.figure(figsize=(9, 1.6 * len(entries) + 0.8), layout="constrained")
    axes = figure.subplots(len(entries), sharex=True, squeeze=False)[:, 0]
    for ax, (title, entry) in zip(axes, entries, strict=True):
        _draw_trace(ax, title, entry)
    axes[-1].set_xlabel("Draw")
    handles, chains = axes[0].get_legend_handles_labels()
    legend = figure.legend(
        handles, chains, loc="outside upper right", ncols=min(len(chains), 8), frameon=False
    )
    for text, line in zip(legend.get_texts(), legend.get_lines(), strict=True):
        text.set_parse_math(False)
        line.set_linewidth(2)
    return figure


def _shown_entries(variable: xr.DataArray) -> list[tuple[str, xr.DataArray]]:
    variable = by_chain_and_draw(variable)
    count = int(np.prod(variable.shape[2:]))
    shown = []
    for entry in evenly_spaced(count, _TRACES_PER_VARIABLE):
        title = entry_name(variable, entry)
        if count > _TRACES_PER_VARIABLE:
            title += f" (entry {entry + 1} of {count})"
        positions = np.unravel_index(entry, variable.shape[2:])
        shown.append((title, variable[(..., *positions)].compute()))
    return shown


def _draw_trace(ax: Axes, title: str, entry: xr.DataArray) -> None:
    is_count = entry.dtype.kind in "biu"
    style = "steps-mid" if is_count else "default"
    for chain, values in zip(entry["chain"].to_numpy(), entry.to_numpy(), strict=True):
        ax.plot(entry["draw"], values, lw=0.7, alpha=0.75, drawstyle=style, label=f"chain {chain}")
    if is_count:
        ax.set_ylim(int(entry.min()) - 0.5, int(entry.max()) + 0.5)
        ax.yaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.set_title(title, loc="left", fontsize=10, parse_math=False)
    ax.margins(x=0.005)
    ax.spines[["top", "right"]].set_visible(False)
