"""The effect of an exposure at each lag and over all lags."""

from typing import Literal

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from stcluster.fits import Fit
from stcluster.posterior.cells import blocks
from stcluster.util.messages import check_choice

from .fit import LaggedFit, finite_vector, interval

_SEARCH_POINTS = 1001


def relative_risk(
    fit: Fit,
    *,
    exposure: str | None = None,
    at: ArrayLike | None = None,
    reference: float | None = None,
    lags: ArrayLike | None = None,
    least_between: tuple[float, float] | None = None,
    scale: Literal["response", "link"] = "response",
) -> xr.Dataset:
    """Compare exposures with a reference exposure, in each draw and cluster of a DLNM fit.

    The results are relative risks for counts, odds ratios for the binomial and differences for
    the Gaussian; ``attrs["quantity"]`` says which. An exposure outside the data gets a warning.

    Args:
        fit: The fit of `stc.models.dlnm`.
        exposure: Which one, if the model has several. A shared one has a single cluster.
        at: The exposures; by default 50, evenly spaced over the data's range.
        reference: The exposure to compare with; by default the data's 5th percentile.
        lags: The lags of the surface, whole or not; by default all the whole ones.
        least_between: Where to look for the least risk; by default the data's range.
        scale: ``"link"`` gives the logs of the ratios.

    Returns:
        Over (chain, draw, cluster): ``surface``, also over (exposure, lag); ``overall``, also
        over exposure, cumulated over all the model's lags; and ``least_risk_exposure``.
    """
    check_choice("scale", scale, ("response", "link"))
    model = LaggedFit(fit, exposure)
    spec, eta = model.spec, model.eta.to_numpy()
    exposures, reference = model.grid(at), model.reference(reference)
    chosen_lags = _checked_lags(model, lags)
    surface = np.tensordot(eta, spec.contrast(exposures, reference, chosen_lags), (-1, -1))
    cumulative = eta @ spec.cumulative_contrast(exposures, reference).T
    quantity = model.quantity
    if scale == "response":
        surface, cumulative = model.to_response(surface), model.to_response(cumulative)
    elif model.is_ratio:
        quantity = f"log {quantity}"

    dims = ("chain", "draw", "cluster")
    variables = {
        "surface": ((*dims, "exposure", "lag"), surface),
        "overall": ((*dims, "exposure"), cumulative),
        "least_risk_exposure": (dims, least_risk(model, least_between)),
    }
    coords = {"exposure": exposures, "lag": chosen_lags}
    return model.dataset(variables, coords, reference=reference, quantity=quantity)


def _checked_lags(model: LaggedFit, lags: ArrayLike | None) -> np.ndarray:
    if lags is None:
        return model.spec.lags
    chosen, (first, last) = finite_vector(lags, "lags"), model.spec.lag
    if chosen.min() < first or chosen.max() > last:
        raise ValueError(f"lags= goes outside the model's lags. Choose from {first} to {last}.")
    return chosen


def least_risk(model: LaggedFit, between: tuple[float, float] | None) -> np.ndarray:
    low, high = model.low, model.high
    if between is not None:
        low, high = model.checked(interval(between, "least_between"), "least_between")
    # A threshold's minimum lies exactly on a knot.
    knots = np.clip(model.spec.exposure_basis.knots, low, high)
    grid = np.union1d(np.linspace(low, high, _SEARCH_POINTS), knots)
    weights = model.spec.cumulative_contrast(grid, low).T
    eta = model.eta.to_numpy().reshape(-1, len(weights))
    least = [(eta[rows] @ weights).argmin(axis=1) for rows in blocks(len(eta), len(grid))]
    return grid[np.concatenate(least)].reshape(model.eta.shape[:-1])
