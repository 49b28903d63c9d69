"""A DLNM's surfaces, curves and coefficients, cluster by cluster."""

from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator
from numpy.typing import ArrayLike

from stcluster.figures.colours import numbered_colour
from stcluster.figures.maps import counted
from stcluster.figures.panels import draw_band, rows_and_columns
from stcluster.fits import Fit
from stcluster.posterior.partitions.estimates import partition
from stcluster.posterior.scales import band

from .fit import LaggedFit, exposure_specs

_FINE_LAGS = 65
_STANDARD_COLOUR = "#3a3a3a"
_SLICE_QUANTILES = (0.5, 0.95)


class _Clusters(NamedTuple):
    names: list[str]
    sets_scale: np.ndarray  # one with no region follows its wide prior, and would flatten the rest


def lag_surfaces(
    fit: Fit,
    *,
    exposure: str | None = None,
    at: ArrayLike | None = None,
    reference: float | None = None,
) -> Figure:
    """Draw contours of the effect over exposure and lag, with one colour scale for all clusters.

    The surface is that of the posterior mean coefficients. The arguments are those of
    `stc.relative_risk`; ``at`` sets the grid of exposures.
    """
    model = LaggedFit(fit, exposure)
    exposures, reference = np.unique(model.grid(at)), model.reference(reference)
    if len(exposures) < 2 or len(model.spec.lags) < 2:
        raise ValueError(
            "A surface needs two or more exposures in at=, and two or more lags. For one "
            "exposure use stc.plot.lag_curves, and for one lag stc.plot.cumulative_risk."
        )
    lags = np.linspace(*model.spec.lag, _FINE_LAGS)
    weights = model.spec.contrast(exposures, reference, lags)
    surfaces = np.einsum("ck,xlk->clx", model.eta.mean(("chain", "draw")).to_numpy(), weights)
    clusters = _clusters(fit, model)
    limit = np.abs(surfaces[clusters.sets_scale]).max() or 1.0
    levels = np.linspace(-limit, limit, 22)  # an odd number of bands puts no effect in the middle

    figure, axes = _cluster_panels(clusters)
    for ax, surface in zip(axes, surfaces, strict=True):
        filled = ax.contourf(exposures, lags, surface.clip(-limit, limit), levels, cmap="RdBu_r")
        if exposures[0] <= reference <= exposures[-1]:
            ax.axvline(reference, color="#555555", linewidth=0.8, linestyle=":")
        ax.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    bar = figure.colorbar(filled, ax=axes, shrink=0.85, aspect=30)
    bar.set_label(_against(model, reference), parse_math=False)
    ticks = np.arange(-3, 4) * 0.3 * limit
    digits = max(2, 2 - int(np.floor(np.log10(limit)))) if model.is_ratio else 2
    shown = [float(f"{tick:.{digits}g}") for tick in model.to_response(ticks)]
    positions = np.log(shown).tolist() if model.is_ratio else shown
    bar.set_ticks(positions, labels=[f"{tick:g}" for tick in shown])
    _label(figure, model.name, "Lag")
    return figure


def cumulative_risk(
    fit: Fit,
    *,
    exposure: str | None = None,
    standard: Fit | None = None,
    at: ArrayLike | None = None,
    reference: float | None = None,
    prob: float = 0.95,
) -> Figure:
    """Draw each cluster's effect over all lags against the exposure, with a credible band.

    Args:
        fit: The fit of `stc.models.dlnm`.
        standard: A fit with one cluster, to draw in grey in each panel.
        exposure, at, reference: As in `stc.relative_risk`.
        prob: The probability inside the band.
    """
    model = LaggedFit(fit, exposure)
    exposures, reference = model.grid(at), model.reference(reference)
    # The band closes at the reference, so the curve must pass through it.
    exposures = np.union1d(exposures, np.clip(reference, exposures.min(), exposures.max()))

    def curves_of(source: LaggedFit) -> xr.Dataset:
        return _bands(
            source, source.spec.cumulative_contrast(exposures, reference), exposures, prob
        )

    baseline = None if standard is None else curves_of(_standard(standard, model)).isel(cluster=0)
    curves = curves_of(model)
    figure, axes = _cluster_panels(_clusters(fit, model))
    for ax, cluster in zip(axes, curves["cluster"].to_numpy(), strict=True):
        if baseline is not None:
            draw_band(ax, baseline, _STANDARD_COLOUR, label="Standard model", alpha=0.15)
        draw_band(
            ax,
            curves.sel(cluster=cluster),
            _STANDARD_COLOUR if model.is_shared else numbered_colour(cluster),
        )
    if baseline is not None:
        axes[0].legend(frameon=False, fontsize=9)
    _effect_axis(axes, model)
    first, last = model.spec.lag
    note = f"{_against(model, reference)}\nover lags {first} to {last}, {100 * prob:g}% band"
    _label(figure, model.name, note)
    return figure


def lag_curves(
    fit: Fit,
    *,
    exposure: str | None = None,
    at: ArrayLike | None = None,
    reference: float | None = None,
    prob: float = 0.95,
) -> Figure:
    """Draw the effect against the lag for a few exposures: by default the median and the 95th
    percentile. The other arguments are those of `cumulative_risk`.
    """
    model = LaggedFit(fit, exposure)
    exposures = model.grid(np.nanquantile(model.exposure, _SLICE_QUANTILES) if at is None else at)
    reference, lags = model.reference(reference), model.spec.lags
    colours = plt.get_cmap("plasma")(np.linspace(0.1, 0.7, len(exposures)))
    figure, axes = _cluster_panels(_clusters(fit, model))
    slices = model.spec.contrast(exposures, reference, lags)
    for level, weights, colour in zip(exposures, slices, colours, strict=True):
        curves, name = _bands(model, weights, lags, prob), f"{level:.3g}"
        for position, ax in enumerate(axes):
            draw_band(ax, curves.isel(cluster=position), to_hex(colour), label=name, alpha=0.2)
    handles, names = axes[0].get_legend_handles_labels()
    legend = figure.legend(handles, names, loc="outside right center", frameon=False)
    legend.set_title(model.name)
    legend.get_title().set_parse_math(False)
    _effect_axis(axes, model)
    _label(figure, "Lag", f"{_against(model, reference)}\nwith {100 * prob:g}% band")
    return figure


def coefficients(
    fit: Fit, *, exposure: str | None = None, standard: Fit | None = None, ax: Axes | None = None
) -> Axes:
    """Draw the posterior means of ``eta`` as a heat map, below those of a ``standard`` fit."""
    model = LaggedFit(fit, exposure)
    means = model.eta.mean(("chain", "draw")).to_numpy()
    names, sets_scale = _clusters(fit, model)
    if standard is not None:
        baseline = _standard(standard, model)
        if baseline.spec != model.spec:
            raise ValueError("The fits' coefficients are of different bases. Fit both with one.")
        means = np.vstack([baseline.eta.mean(("chain", "draw")).to_numpy(), means])
        names, sets_scale = ["Standard model", *names], np.r_[True, sets_scale]
    size = (0.62 * means.shape[1] + 3.5, 0.5 * len(means) + 1.3)
    ax = ax or plt.subplots(figsize=size, layout="constrained")[1]
    limit = np.abs(means[sets_scale]).max() or 1.0
    image = ax.imshow(means, cmap="RdBu_r", vmin=-limit, vmax=limit, aspect="auto")
    decimals = max(0, 1 - int(np.floor(np.log10(limit))))
    for (row, column), mean in np.ndenumerate(means):
        colour = "white" if abs(mean) > 0.6 * limit else "black"
        ax.text(column, row, f"{mean:z.{decimals}f}", ha="center", va="center", c=colour, size=8)
    ax.set_xticks(range(means.shape[1]), model.spec.terms, fontsize=9)
    ax.set_yticks(range(len(names)), names)
    ax.set_xlabel("Term: exposure column (v) and lag column (l)")
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    ax.figure.colorbar(image, ax=ax, label="Posterior mean")
    return ax


def _standard(standard: Fit, model: LaggedFit) -> LaggedFit:
    baseline = LaggedFit(standard, model.name if len(exposure_specs(standard)) > 1 else None)
    alike = (baseline.name, baseline.quantity) == (model.name, model.quantity)
    if baseline.eta.sizes["cluster"] != 1 or not alike:
        raise ValueError(
            f"standard= must be a fit with clusters=1 of the {model.quantity} of "
            f"{model.name!r}. Pass the mixture as the first argument."
        )
    return baseline


def _bands(model: LaggedFit, weights: np.ndarray, along: np.ndarray, prob: float) -> xr.Dataset:
    """Each cluster's band for (point, term) weights; the centre is the mean on the link scale."""
    effect = xr.DataArray(model.eta.to_numpy() @ weights.T, model.coords() | {"point": along})
    return band(effect, prob).map(model.to_response)


def _clusters(fit: Fit, model: LaggedFit) -> _Clusters:
    assigned, clusters = partition(fit).to_numpy(), model.eta["cluster"].to_numpy()
    sizes = {int(c): int(((assigned == c) | model.is_shared).sum()) for c in clusters}
    names = [f"Cluster {cluster}: {counted(size, 'region')}" for cluster, size in sizes.items()]
    if model.is_shared or list(sizes) == [0]:
        names = ["All regions" if max(sizes.values()) > 1 else ""]
    is_occupied = np.array(list(sizes.values())) > 0
    return _Clusters(names, is_occupied | ~is_occupied.any())


def _cluster_panels(clusters: _Clusters) -> tuple[Figure, list[Axes]]:
    names, shares = clusters
    rows, columns = rows_and_columns(len(names))
    size = (max(6, 3.1 * columns + 1.2), max(4, 2.7 * rows + 0.5))
    figure = plt.figure(figsize=size, layout="constrained")
    axes: list[Axes] = []
    for index, name in enumerate(names):
        first = axes[0] if axes else None
        leader = axes[shares.argmax()] if shares[index] and shares[:index].any() else None
        ax = figure.add_subplot(rows, columns, index + 1, sharex=first, sharey=leader)
        ax.set_title(name, loc="left", fontsize=10)
        ax.tick_params(labelsize=8, labelleft=index % columns == 0 or not shares.all())
        axes.append(ax)
    return figure, axes


def _effect_axis(axes: list[Axes], model: LaggedFit) -> None:
    """Mark no effect, and put ratios on a log axis with plain numbers."""
    for ax in axes:
        ax.axhline(float(model.is_ratio), color="#8c8c8c", linewidth=0.7, zorder=1)
    for ax in axes if model.is_ratio else ():
        _ratio_axis(ax)


def _ratio_axis(ax: Axes) -> None:
    ax.set_yscale("log")
    low, high = ax.get_ylim()
    steps = (1, 2, 5) if high < 1000 * low else (1,)
    axis = ax.yaxis
    axis.set_major_locator(
        MaxNLocator(8, steps=[1, 2, 5, 10]) if high < 8 * low else LogLocator(subs=steps)
    )
    axis.set_major_formatter("{x:g}")
    axis.set_minor_locator(NullLocator())


def _against(model: LaggedFit, reference: float) -> str:
    return f"{model.quantity.capitalize()} against {model.name} = {reference:.3g}"


def _label(figure: Figure, x: str, y: str) -> None:
    figure.supxlabel(x, fontsize=10, parse_math=False)
    figure.supylabel(y, fontsize=10, parse_math=False, multialignment="center")
