"""A grid of panels, each with one cluster's curve over its regions' data."""

import math

import numpy as np
import xarray as xr
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase
from matplotlib.ticker import MaxNLocator

from stcluster.data.time_axis import TimeAxis
from stcluster.fits import Fit, group, optional_group
from stcluster.posterior.curves import cluster_curves
from stcluster.posterior.partitions.draws import label_draws
from stcluster.posterior.scales import family_of

from .colours import cluster_colours
from .maps import counted

PANEL_WIDTH, PANEL_HEIGHT = 3.0, 2.1  # inches
# Counts this many times above the highest band would flatten the curves, so the axis ends lower.
SPIKE, HEADROOM = 5.0, 2.0


def grid_shape(assigned: np.ndarray, max_panels: int) -> tuple[int, int]:
    """The rows and columns of panels for a partition."""
    if max_panels < 1:
        raise ValueError(f"max_panels must be at least 1, but is {max_panels}.")
    return rows_and_columns(min(len(np.unique(assigned)), max_panels))


def rows_and_columns(n_panels: int) -> tuple[int, int]:
    """One row of up to three panels, or a grid that is about square."""
    columns = n_panels if n_panels <= 3 else math.ceil(math.sqrt(n_panels))
    return math.ceil(n_panels / columns), columns


def draw_panels(
    figure: FigureBase, fit: Fit, assigned: np.ndarray, prob: float, max_panels: int, sharey: bool
) -> None:
    """Fill a figure with the panels of the largest clusters."""
    summary = cluster_curves(fit, assigned, prob=prob)
    colours = cluster_colours(fit, assigned)
    shown = list(colours)[:max_panels]
    observed, quantity = _observed(fit)
    regions = label_draws(fit)["region"].to_numpy()
    rows, columns = grid_shape(assigned, max_panels)

    first, is_cut = None, False
    for index, cluster in enumerate(shown):
        ax = figure.add_subplot(
            rows, columns, index + 1, sharex=first, sharey=first if sharey else None
        )
        first = first or ax
        inside = assigned == cluster
        data = None if observed is None else observed[inside]
        _draw_panel(ax, summary.sel(cluster=cluster), data, colours[cluster])
        top = float(summary["upper"].sel(cluster=shown if sharey else cluster).max())
        if data is not None and top > 0 and (data > SPIKE * top).any() and not (data < 0).any():
            ax.set_ylim(-0.05 * top, HEADROOM * top)
            is_cut = True
        name = _describe(regions[inside].tolist())
        ax.set_title(f"Cluster {cluster}: {name}", loc="left", fontsize=10, parse_math=False)
        ax.tick_params(labelsize=8, labelleft=not sharey or index % columns == 0)

    note = f"Posterior mean and {100 * prob:g}% band"
    if observed is not None:
        note += "; regions' data in grey" + ", their highest peaks cut off" * is_cut
    if len(shown) < len(colours):
        left_out = int(np.isin(assigned, shown, invert=True).sum())
        note += (
            f"\nNot shown: {counted(len(colours) - len(shown), 'more cluster')} with "
            f"{counted(left_out, 'region')} (raise max_panels)"
        )
    figure.supxlabel(note, fontsize=9, color="#555555")
    figure.supylabel(quantity, fontsize=10, parse_math=False)


def _describe(regions: list[object]) -> str:
    if len(regions) > 1:
        return counted(len(regions), "region")
    name = str(regions[0])
    if name.isdigit():
        return f"region {name}"
    return name if len(name) <= 22 else name[:21] + "\N{HORIZONTAL ELLIPSIS}"


def _observed(fit: Fit) -> tuple[np.ndarray | None, str]:
    """The data as (region, time) on the scale of the curves, and the name of that quantity."""
    attrs = group(fit, "posterior").attrs
    name = str(attrs.get("response", "response"))
    constants = optional_group(fit, "constant_data")
    if "response" not in constants:
        return None, name
    exposure = constants.get("exposure", xr.DataArray(1.0))
    ratio = constants["response"] / exposure.where(exposure > 0)
    if (exposure.fillna(1) != 1).any():
        name += " / trials" if (family := family_of(fit)) and family.has_trials else " / expected"
    return ratio.transpose("region", "time").to_numpy(), name


def _draw_panel(ax: Axes, curve: xr.Dataset, data: np.ndarray | None, colour: str) -> None:
    if data is not None:
        time, data = broken_at_gaps(curve["time"].to_numpy(), data)
        opacity = float(np.clip(1.2 / np.sqrt(len(data)), 0.12, 0.9))
        ax.plot(time, data.T, color="#8c8c8c", linewidth=0.7, alpha=opacity, zorder=1)
        rows, lone = np.nonzero(_is_lone(data))
        ax.scatter(time[lone], data[rows, lone], s=4, color="#8c8c8c", alpha=opacity, lw=0)
    draw_band(ax, curve, colour)


def broken_at_gaps(time: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Times, and values with time last, with a NaN put in each gap so that no line crosses it."""
    after_gap = np.flatnonzero(TimeAxis.of(time).is_gap) + 1
    broken = np.insert(values.astype(float), after_gap, np.nan, axis=-1)
    return np.insert(time, after_gap, time[after_gap]), broken


def _is_lone(values: np.ndarray) -> np.ndarray:
    """Which of (series, time) values have gaps on both sides, so that a line cannot show them."""
    present = np.pad(np.isfinite(values), ((0, 0), (1, 1)))
    return present[:, 1:-1] & ~present[:, :-2] & ~present[:, 2:]


def draw_band(
    ax: Axes, curve: xr.Dataset, colour: str, *, label: str | None = None, alpha: float = 0.35
) -> None:
    """Draw ``mean`` between ``lower`` and ``upper`` along their one dim, of dates or numbers."""
    dim = curve["mean"].dims[0]
    time, values = curve[dim].values, curve[["mean", "lower", "upper"]].to_dataarray().values
    if dim == "time":
        time, values = broken_at_gaps(time, values)
    (mean, lower, upper), lone = values, _is_lone(values)[0]
    ax.fill_between(time, lower, upper, color=colour, alpha=alpha, lw=0, zorder=2)
    ax.plot(time, mean, color=colour, lw=1.7, label=label)
    if lone.any():
        ax.vlines(time[lone], lower[lone], upper[lone], color=colour, alpha=alpha, lw=4, zorder=2)
        ax.scatter(time[lone], mean[lone], s=16, color=colour, zorder=3)
    ax.margins(x=0.01)
    ax.spines[["top", "right"]].set_visible(False)
    if time.dtype.kind == "M":
        locator = dates.AutoDateLocator(minticks=3, maxticks=7)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
        ax.xaxis.get_offset_text().set_fontsize(8)
    else:
        ax.xaxis.set_major_locator(MaxNLocator(5, integer=bool(np.all(time % 1 == 0))))
        ax.ticklabel_format(axis="x", useOffset=False)
