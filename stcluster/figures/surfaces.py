"""Maps of quantities that vary smoothly: spatial effects, entropy and fitted risks."""

from typing import Any, Literal

import geopandas as gpd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colorbar import Colorbar
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from stcluster import fits
from stcluster.data.time_axis import coordinate_text
from stcluster.distributions.family import FAMILIES
from stcluster.fits import Fit, group
from stcluster.posterior.cell_joins import chosen_times
from stcluster.posterior.cells import curve_draws
from stcluster.posterior.partitions.memberships import entropy_of, membership
from stcluster.posterior.risk import fitted_risk
from stcluster.posterior.scales import band, family_of
from stcluster.util.messages import check_choice

from .maps import RegionsMap, height_over_width, new_map_axes, region_shapes
from .panels import draw_band, rows_and_columns

_DIVERGING = "RdBu_r"
_EFFECTS = ("space_effect", "time_effect")
MOST_MAPS = 12
_MOST_OVERALL_RATIO = 5


def effects(
    fit: Fit, regions_map: RegionsMap | None = None, *, region: str = "region", prob: float = 0.95
) -> Figure:
    """Map the spatial effect beside the temporal effect, on the link scale.

    For a CAR model's AR(1) form they are the centred field's means over time and over regions.
    Its linear form also gets a map of the regions' slopes.

    Args:
        fit: The fit of a CAR model or a DLNM. An effect that it lacks is left out.
        regions_map, region: As in `cluster_map`. Only a spatial effect needs them.
        prob: The probability inside the temporal effect's band.
    """
    space, time, titles = effect_draws(fit)
    over_time = None if time is None else band(time, prob)
    if space is None:
        figure, right = plt.subplots(figsize=(7, 3.5), layout="constrained")
    elif regions_map is None:
        raise ValueError("The spatial effect needs a map, as in stc.plot.effects(fit, regions).")
    else:
        shapes = region_shapes(fit, regions_map, region)
        height = float(np.clip(5.5 * height_over_width(shapes) + 0.6, 3.2, 6))
        maps = {titles[0]: space}
        if "region_slope" in fits.posterior_variables(fit):
            shared, own = (fits.posterior_variable(fit, n) for n in ("slope", "region_slope"))
            maps["Change over all the periods"] = fits.by_chain_and_draw(own + shared)
        widths = [6.6] * len(maps) + [4.4] * (time is not None)
        figure = plt.figure(figsize=(sum(widths), height), layout="constrained")
        axes = figure.subplots(1, len(widths), width_ratios=widths, squeeze=False)[0]
        right = axes[-1]
        for ax, (title, draws) in zip(axes, maps.items(), strict=False):
            means = draws.mean(("chain", "draw")).to_numpy()
            limit = np.abs(means).max() or 1.0
            scale = ScalarMappable(Normalize(-limit, limit), _DIVERGING)
            _draw_map(ax, shapes, means, scale, title)
            figure.colorbar(scale, ax=ax, shrink=0.75, label=f"Posterior mean, {_link_units(fit)}")

    if over_time is not None:
        draw_time_effect(right, fit, over_time, titles[1], prob)
    return figure


def draw_time_effect(ax: Axes, fit: Fit, curve: xr.Dataset, title: str, prob: float) -> None:
    ax.axhline(0, color="#8c8c8c", linewidth=0.7)
    draw_band(ax, curve, "#35479c")
    ax.set(title=title, ylabel=f"Mean and {100 * prob:g}% band, {_link_units(fit)}")


def _link_units(fit: Fit) -> str:
    return family.link_units if (family := family_of(fit)) else "log scale"


def entropy_map(
    fit: Fit, regions_map: RegionsMap, *, region: str = "region", ax: Axes | None = None
) -> Axes:
    """Map `stc.entropy`, from 0 to its largest possible value. See `cluster_map` for arguments."""
    shapes = region_shapes(fit, regions_map, region)
    shares = membership(fit)
    bits = entropy_of(shares).to_numpy()
    scale = ScalarMappable(Normalize(0, np.log2(max(2, shares.sizes["cluster"]))), "magma_r")
    ax = ax or new_map_axes(shapes)
    _draw_map(ax, shapes, bits, scale, f"Entropy of membership: median {np.median(bits):.2f} bits")
    ax.figure.colorbar(scale, ax=ax, shrink=0.6, label="Entropy, bits")
    return ax


def risk_maps(
    fit: Fit,
    regions_map: RegionsMap,
    *,
    show: Literal["mean", "exceedance"] = "mean",
    times: Any = None,
    threshold: float | None = None,
    region: str = "region",
) -> Figure:
    """Map `stc.fitted_risk` at several times, on one colour scale.

    Args:
        fit: The fit of a CAR or spanning-tree model.
        regions_map, region: As in `cluster_map`.
        show: The posterior mean, or the probability of exceeding ``threshold``.
        times: One time or a list. By default all, or 12 evenly spaced ones if there are more.
        threshold: As in `stc.fitted_risk`. The colours of the mean diverge from it.
    """
    check_choice("show", show, ("mean", "exceedance"))
    chosen = _chosen_times(fit, times)
    shapes = region_shapes(fit, regions_map, region)
    whole = {
        "posterior": fits.posterior_with_fields(fit),
        "constant_data": group(fit, "constant_data"),
    }
    groups = {name: data.sel(time=chosen) for name, data in whole.items()}
    risk = fitted_risk(fits.make_fit(groups), threshold=threshold)
    if show not in risk:
        raise ValueError("This family has no default threshold to exceed. Pass threshold=.")

    quantity, threshold = fitted_quantity(fit), risk.attrs.get("threshold")
    if show == "exceedance":
        scale = ScalarMappable(Normalize(0, 1), _DIVERGING)
        label = f"P({quantity} > {threshold:g})"
    else:
        scale = _mean_scale(risk["mean"].to_numpy(), threshold, quantity == "relative risk")
        label = f"Posterior mean of {quantity}"

    titles = [coordinate_text(time) for time in chosen.to_numpy()]
    figure, bar = map_grid(shapes, risk[show].to_numpy(), titles, scale)
    bar.set_label(label, parse_math=False)
    if isinstance(scale.norm, LogNorm):
        _tick_ratios(bar)
    return figure


def map_grid(
    shapes: gpd.GeoSeries, values: np.ndarray, titles: list[str], scale: ScalarMappable
) -> tuple[Figure, Colorbar]:
    """A map of each column of ``values``, on one colour scale."""
    rows, columns = rows_and_columns(len(titles))
    width = min(6, 11 / columns)
    size = (width * columns + 1.2, max(3, rows * (width * height_over_width(shapes) + 0.35)))
    figure = plt.figure(figsize=size, layout="constrained")
    axes = [figure.add_subplot(rows, columns, index + 1) for index in range(len(titles))]
    for ax, column, title in zip(axes, values.T, titles, strict=True):
        _draw_map(ax, shapes, column, scale, title)
    return figure, figure.colorbar(scale, ax=axes, shrink=0.7)


def effect_draws(fit: Fit) -> tuple[xr.DataArray | None, xr.DataArray | None, tuple[str, str]]:
    posterior = fits.posterior_variables(fit)
    if "field" in posterior:
        field = fits.posterior_variable(fit, "field")
        space, time = field.mean("time", skipna=False), field.mean("region", skipna=False)
        level = time.mean("time")
        return space - level, time - level, ("Field, mean over time", "Field, mean over regions")
    if not any(name in posterior for name in _EFFECTS):
        raise ValueError(
            "The fit has neither 'space_effect', 'time_effect' nor 'field'. Pass a CAR model or "
            "a DLNM with such effects, or draw a fit of clusters with stc.plot.overview."
        )
    in_space, in_time = (
        fits.posterior_variable(fit, n) if n in posterior else None for n in _EFFECTS
    )
    return in_space, in_time, ("Spatial effect", "Temporal effect")


def _chosen_times(fit: Fit, times: Any) -> pd.Index:
    curve = curve_draws(fit)
    if "time" not in curve.dims:
        raise ValueError("The fit has no 'time' dim. Pass the whole fit, and choose with times=.")
    return curve.get_index("time")[chosen_times(curve.get_index("time"), times, MOST_MAPS)]


def fitted_quantity(fit: Fit) -> str:
    """What `stc.fitted_risk` and `stc.cluster_curves` give for this fit."""
    attrs = group(fit, "posterior").attrs
    if not FAMILIES[attrs["family"]].is_count:
        return str(attrs.get("response", "response"))
    if FAMILIES[attrs["family"]].has_trials:
        return "probability"
    data = group(fit, "constant_data")
    ratio = data["response"].sum() / data["exposure"].where(data["response"].notnull()).sum()
    # 1 does not mean "as expected" when `expected` names a population.
    is_expected = 1 / _MOST_OVERALL_RATIO < ratio < _MOST_OVERALL_RATIO
    return "relative risk" if is_expected and (data["exposure"].fillna(1) != 1).any() else "rate"


def _mean_scale(means: np.ndarray, centre: float | None, is_ratio: bool) -> ScalarMappable:
    means = means[np.isfinite(means)] if np.isfinite(means).any() else np.zeros(1)
    if centre is None or not means.min() < centre < means.max():
        return ScalarMappable(Normalize(means.min(), means.max()), "viridis")
    if is_ratio:
        factor = max(means.max() / centre, centre / means.min())
        return ScalarMappable(LogNorm(centre / factor, centre * factor), _DIVERGING)
    reach = np.abs(means - centre).max()
    return ScalarMappable(Normalize(centre - reach, centre + reach), _DIVERGING)


def _tick_ratios(bar: Colorbar) -> None:
    """Plain numbers, where a log axis would have powers of ten."""
    low, high = bar.ax.get_ylim()
    wanted = np.geomspace(low, high, 7)[1:-1]
    ticks = np.unique([float(f"{tick:.{2 if high > 2 * low else 3}g}") for tick in wanted])
    bar.set_ticks(ticks.tolist(), labels=[f"{tick:g}" for tick in ticks])
    bar.ax.yaxis.set_minor_locator(NullLocator())


def _draw_map(
    ax: Axes, shapes: gpd.GeoSeries, values: np.ndarray, scale: ScalarMappable, title: str
) -> None:
    shapes.plot(ax=ax, color=scale.to_rgba(values), edgecolor="#8c8c8c", linewidth=0.2)
    if (is_unknown := np.isnan(values)).any():
        shapes[is_unknown].plot(ax=ax, color="none", edgecolor="#8c8c8c", linewidth=0, hatch="////")
    ax.set_title(title, parse_math=False)
    ax.margins(0.01)
    ax.set_axis_off()
