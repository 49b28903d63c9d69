"""The widely applicable information criterion of one fit."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import xarray as xr

from stcluster.fits import MOMENTS, Fit, by_chain_and_draw, group, group_names, optional_group
from stcluster.old_fits import fit_attrs
from stcluster.posterior.cells import CellDraws, blocks, has_cell_effect
from stcluster.posterior.entries import entry_name
from stcluster.util.lazy import Entries, is_large, pieces
from stcluster.util.messages import unknown_name

from .moments import MOMENT_DIM, add_draws, moments_of, pooled

# From flat positions of observations to their log likelihood in every draw.
Reader: TypeAlias = Callable[[np.ndarray], np.ndarray]

_LARGEST_RELIABLE_VARIANCE = 0.4


@dataclass(frozen=True, repr=False, eq=False)
class Waic:
    """``elpd_waic`` and ``se`` are on the log scale, and ``waic`` on the deviance scale."""

    elpd_waic: float
    se: float
    p_waic: float
    n_samples: int
    n_data_points: int
    n_unreliable: int  # observations whose log likelihood has a variance above 0.4
    conditions_on: str
    pointwise: xr.Dataset  # each observation's share of elpd_waic, by observed site

    @property
    def waic(self) -> float:
        return -2 * self.elpd_waic

    @property
    def warning(self) -> bool:
        return self.n_unreliable > 0

    def deviance_columns(self) -> dict[str, float]:
        return {"waic": self.waic, "se": 2 * self.se, "p_waic": self.p_waic}

    def __repr__(self) -> str:
        lines = [
            f"WAIC from {self.n_samples} draws and {self.n_data_points} observations",
            f"{'':9} {'estimate':>11} {'se':>8}",
            f"elpd_waic {self.elpd_waic:11.2f} {self.se:8.2f}  log scale, higher is better",
            f"waic      {self.waic:11.2f} {2 * self.se:8.2f}  deviance scale, lower is better",
            f"p_waic    {self.p_waic:11.2f}",
            f"Conditional on {self.conditions_on}.",
        ]
        if self.warning:
            lines.append(
                f"Warning: the log likelihood has a variance above {_LARGEST_RELIABLE_VARIANCE} "
                f"at {self.n_unreliable} of the observations, so WAIC may be unreliable."
            )
        return "\n".join(lines)


def waic(
    fit: Fit, *, conditional: bool = False, var_name: str | None = None, seed: int = 0
) -> Waic:
    """Estimate how well a fit predicts new observations, with the same numbers on any ArviZ.

    Args:
        fit: A fit with a ``log_likelihood`` group. If that was thinned to save memory, every draw
            still counts, unless you select draws or condition on the cell effects.
        conditional: Condition on the cell effects too, as CARBayesST does. It changes nothing
            for a model without them, or for your own model.
        var_name: One observed site. By default the observations of all sites count.
        seed: For the draws of the cell effects.
    """
    integrated = has_cell_effect(fit)
    redrawn = conditional and integrated
    is_streamed = _has_current_moments(fit) and not redrawn
    stored = group(fit, MOMENTS) if is_streamed else kept_log_likelihood(fit)
    if var_name is not None and var_name not in stored.data_vars:
        problem = f"The fit has no observed site {var_name!r}"
        raise ValueError(unknown_name(problem, var_name, stored.data_vars))
    n_draws = stored.sizes.get("chain", 1) * stored.sizes.get("draw", 1)
    n_draws = int(stored["n_draws"].sum()) if is_streamed else n_draws
    if n_draws < 2:
        raise ValueError(
            f"WAIC needs the variance over draws, but the fit has {n_draws}. Keep more."
        )

    pointwise, variances = {}, []
    for name in stored.data_vars if var_name is None else [var_name]:
        if is_streamed:
            log_mean, variance = pooled(stored[name])
            site = by_chain_and_draw(stored[name].drop_vars("n_draws").rename({MOMENT_DIM: "draw"}))
            _require_finite(site, np.arange(len(variance)), np.isfinite(log_mean + variance))
        else:
            site = by_chain_and_draw(stored[name])
            if is_large(site) and not redrawn:
                log_mean, variance = _moments_by_draw(site)
            else:
                reader = conditional_reader(fit, site, seed) if redrawn else Entries(site)
                log_mean, variance = _moments(reader, site)
        layout = site.isel(chain=0, draw=0, drop=True)
        pointwise[name] = layout.copy(data=(log_mean - variance).reshape(layout.shape))
        variances.append(variance)

    elpd = np.concatenate([site.to_numpy().ravel() for site in pointwise.values()])
    variance = np.concatenate(variances)
    conditions = fit_attrs(fit)["conditions_on"]
    if integrated:
        conditions += "; cell effects included" if conditional else "; cell effects integrated out"
    return Waic(
        elpd_waic=float(elpd.sum()),
        se=float(np.sqrt(len(elpd) * elpd.var())),
        p_waic=float(variance.sum()),
        n_samples=n_draws,
        n_data_points=len(elpd),
        n_unreliable=int((variance > _LARGEST_RELIABLE_VARIANCE).sum()),
        conditions_on=conditions,
        pointwise=xr.Dataset(pointwise),
    )


def _has_current_moments(fit: Fit) -> bool:
    """Whether a thinned fit's moments still describe it: they cannot follow a choice of draws."""
    covered = optional_group(fit, MOMENTS).attrs.get("posterior_draws")
    return covered is not None and covered == group(fit, "posterior").sizes.get("draw", 1)


def kept_log_likelihood(fit: Fit) -> xr.Dataset:
    stored = group(fit, "log_likelihood")
    if MOMENTS not in group_names(fit) or "draw" not in stored.dims:
        return stored
    # Selecting by position picks other draws of a thinned group than of the posterior.
    selected = np.isin(stored["draw"], group(fit, "posterior")["draw"])
    return stored if selected.all() else stored.isel(draw=selected)


def conditional_reader(fit: Fit, site: xr.DataArray, seed: int) -> Reader:
    draws = CellDraws(fit, seed)
    region, time = (
        draws.curve.get_index(dim).get_indexer(np.atleast_1d(site[f"cell_{dim}"]))
        for dim in ("region", "time")
    )
    if (region < 0).any() or (time < 0).any():
        raise ValueError(
            "The posterior lacks some of the regions or times that were observed. "
            "Pass the whole fit, and select from the result's .pointwise instead."
        )
    cells = region * draws.curve.sizes["time"] + time
    return lambda entries: draws.conditional_log_likelihood(cells[entries])


def _moments(read: Reader, site: xr.DataArray) -> tuple[np.ndarray, np.ndarray]:
    """For each observation, the log of its mean likelihood and the variance of its log."""
    log_mean, variance = np.empty((2, math.prod(site.shape[2:])))
    for entries in blocks(len(variance), math.prod(site.shape[:2])):
        values = read(entries).reshape(-1, len(entries)).astype(float)
        _require_finite(site, entries, np.isfinite(values).all(axis=0))
        peak = values.max(axis=0)
        log_mean[entries] = peak + np.log(np.exp(values - peak).mean(axis=0))
        variance[entries] = values.var(axis=0)
    return log_mean, variance


def _moments_by_draw(site: xr.DataArray) -> tuple[np.ndarray, np.ndarray]:
    """The same in one pass, for a log likelihood whose draws are worked out as they are read."""
    sums: dict[str, np.ndarray] = {}
    for chain, draws in pieces(site.shape):
        seen = chain * site.shape[1] + draws.start
        add_draws(sums, {"site": site.variable[chain, draws].to_numpy()}, seen)
    log_mean, _, variance = moments_of(sums["site"], math.prod(site.shape[:2])).reshape(3, -1)
    _require_finite(site, np.arange(len(variance)), np.isfinite(log_mean + variance))
    return log_mean, variance


def _require_finite(site: xr.DataArray, entries: np.ndarray, finite: np.ndarray) -> None:
    if not finite.all():
        raise ValueError(
            f"The log likelihood of {entry_name(site, entries[~finite][0])} is not finite in "
            "some draws. Mask missing observations, and check that the model allows this one."
        )
