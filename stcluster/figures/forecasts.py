"""Pictures of what ``stc.predict`` drew: fan charts, and maps of the chance of a high value."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from stcluster.data.panels.panel import DIMS
from stcluster.data.time_axis import coordinate_text
from stcluster.fits import Fit, group, with_dims
from stcluster.posterior.cell_joins import chosen_times
from stcluster.posterior.forecasts import (
    exceedance,
    pooled_draws,
    predicted,
    predicted_cells,
    quantiles_of,
)
from stcluster.posterior.scales import band_quantiles, family_of
from stcluster.util.ids import id_key, match_ids
from stcluster.util.messages import check_count

from .maps import RegionsMap, counted, drawn_shapes
from .panels import PANEL_HEIGHT, PANEL_WIDTH, broken_at_gaps, draw_band, rows_and_columns
from .surfaces import MOST_MAPS, map_grid

_COLOUR, _INK, _SHADE = "#2b6cb0", "#1f2328", 0.22
_SHOWN, _MOST_PANELS = 5, 36
_HISTORY, _LEAST_HISTORY = 4, 12  # times the periods predicted; and periods


def fan_chart(
    fit: Fit,
    regions: Any = None,
    *,
    probs: Sequence[float] = (0.5, 0.8, 0.95),
    history: int | None = None,
) -> Figure:
    """Draw the predictions of `stc.predict` as nested intervals, with the observations.

    Args:
        regions: One id or a list. By default all regions together, and the five highest.
        probs: The probability inside each interval.
        history: How many periods to show before the first predicted one.
    """
    draws, probs = predicted(fit), sorted(np.atleast_1d(probs), reverse=True)
    values, ids, times = pooled_draws(draws), draws["region"].to_numpy(), draws["time"].to_numpy()
    observed = _observed(fit, draws, history)
    is_count = bool((family := family_of(fit)) and family.is_count)
    if regions is None:
        typical = np.nan_to_num(np.median(values, axis=0)).sum(axis=1)
        rows = np.argsort(-typical, kind="stable")[:_SHOWN]
    else:
        rows = match_ids(np.atleast_1d(regions), ids, "regions=", "the predictions")
        check_count("The number of regions", len(rows), 1, _MOST_PANELS)
    series = [(str(ids[row]), values[:, row], observed[row]) for row in rows]
    if regions is None and len(ids) > 1:
        series.insert(0, _together(values, observed, is_count))

    shape = rows_and_columns(len(series))
    size = (max(1.25 * PANEL_WIDTH * shape[1], 7), max(1.15 * PANEL_HEIGHT * shape[0], 3) + 0.4)
    figure = plt.figure(figsize=size, layout="constrained")
    for index, (title, own, seen) in enumerate(series):
        ax = figure.add_subplot(*shape, index + 1)
        _draw_fan(ax, times, own, seen, probs)
        ax.set_title(title, loc="left", fontsize=10, parse_math=False)
    shades = 1 - (1 - _SHADE) ** np.arange(1, len(probs) + 1)
    bands = [Patch(color=_COLOUR, alpha=shade, lw=0) for shade in shades]
    lines = [
        plt.Line2D([], [], color=_INK, marker="o", ms=3, lw=0.8),
        plt.Line2D([], [], color=_COLOUR),
    ]
    names = ["Observed", "Median", *(f"{100 * prob:g}%" for prob in probs)]
    figure.legend([*lines, *bands], names, loc="outside lower center", ncols=6, frameon=False)
    figure.supylabel(str(draws.name), fontsize=10, parse_math=False)
    return figure


def _observed(fit: Fit, draws: xr.DataArray, history: int | None) -> xr.DataArray:
    """The fit's data at the predicted regions, and any that came with the new data."""
    if history is None:
        history = max(_HISTORY * draws.sizes["time"], _LEAST_HISTORY)
    check_count("history", history, 0)
    fitted, given = (
        each.assign_coords(region=[id_key(name) for name in each["region"].values]).drop_vars(
            "horizon", errors="ignore"
        )
        for each in (
            with_dims(group(fit, "constant_data")["response"], *DIMS),
            predicted_cells(fit, "response"),
        )
    )
    both = fitted.reindex(region=given["region"]).combine_first(given).sel(region=given["region"])
    first, last = np.searchsorted(both["time"], draws["time"][[0, -1]])
    return both.isel(time=slice(max(first - history, 0), last + 1))


def _together(values: np.ndarray, observed: xr.DataArray, is_count: bool) -> tuple:
    """Of the regions predicted throughout. Where one is unobserved, so is the whole."""
    is_whole = ~np.isnan(values[0]).any(axis=1)
    is_whole |= not is_whole.any()
    share = 1.0 if is_count else 1 / is_whole.sum()
    title = f"{'Total' if is_count else 'Mean'} of {counted(int(is_whole.sum()), 'region')}"
    seen = share * observed[is_whole].sum("region", skipna=False)
    return title, share * values[:, is_whole].sum(axis=1), seen


def _draw_fan(
    ax: Axes, times: np.ndarray, draws: np.ndarray, seen: xr.DataArray, probs: Sequence[float]
) -> None:
    for prob in probs:
        ends = quantiles_of(draws, [0.5, *band_quantiles(prob)])
        parts = {n: ("time", e) for n, e in zip(("mean", "lower", "upper"), ends, strict=True)}
        draw_band(ax, xr.Dataset(parts, {"time": times}), _COLOUR, alpha=_SHADE)
    line = broken_at_gaps(seen["time"].to_numpy(), seen.to_numpy())
    ax.plot(*line, color=_INK, marker="o", ms=2.5, lw=0.8, zorder=4)
    ax.margins(x=0.03)
    ax.tick_params(labelsize=8)
    ax.yaxis.set_major_formatter("{x:,.10g}")


def exceedance_maps(
    fit: Fit,
    regions_map: RegionsMap,
    threshold: float,
    *,
    relative: bool = False,
    times: Any = None,
    region: str = "region",
) -> Figure:
    """Map the chance that an observation, as `stc.predict` drew it, is above a threshold.

    Args:
        regions_map, region: As in `cluster_map`; for a dynamic mixture, the sites.
        relative: The threshold is for the count divided by its expected count or its trials.
        times: One time or a list. By default all, or 12 evenly spaced ones if there are more.
    """
    chances = exceedance(fit, threshold, relative)
    chances = chances.isel(time=chosen_times(chances.get_index("time"), times, MOST_MAPS))
    shapes = drawn_shapes(chances["region"].to_numpy(), regions_map, region)
    titles = [coordinate_text(time) for time in chances["time"].to_numpy()]
    scale = ScalarMappable(Normalize(0, 1), "YlOrRd")
    figure, bar = map_grid(shapes, chances.to_numpy(), titles, scale)
    name = str(predicted(fit).name)
    if relative and (family := family_of(fit)):
        name += f" / {family.denominator}"
    bar.set_label(f"P({name} > {threshold:g})", parse_math=False)
    return figure
