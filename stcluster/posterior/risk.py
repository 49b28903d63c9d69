"""Each cell's fitted risk, and the probability that it exceeds a threshold."""

import numpy as np
import xarray as xr

from stcluster.fits import Fit
from stcluster.util.messages import warn_user

from .cells import CellDraws, blocks, made_up_cells
from .scales import band_quantiles


def fitted_risk(
    fit: Fit, *, threshold: float | None = None, prob: float = 0.95, seed: int = 0
) -> xr.Dataset:
    """Summarise each cell on the response scale, its cell effect included.

    The quantity is a relative risk (a rate without ``expected``), a binomial probability or a
    Gaussian mean. A cell effect is drawn given its count, or from its prior in a missing cell.

    Args:
        fit: The fit of a CAR or spanning-tree model.
        threshold: On the response scale. It is 1 by default for a log link.
        prob: The probability between ``lower`` and ``upper``, which are equal-tailed.
        seed: For the draws of the cell effects.

    Returns:
        ``mean``, ``lower`` and ``upper`` over (region, time). With a threshold, also
        ``exceedance``: the posterior probability of lying above it. All are NaN in a cell that
        lacks a covariate.
    """
    quantiles = band_quantiles(prob)
    draws = CellDraws(fit, seed)
    if threshold is not None:
        draws.family.check_threshold(threshold)
    elif draws.family.denominator == "expected":
        threshold = 1.0

    shape = draws.curve.shape[2:]
    names = ["mean", "lower", "upper"] + ["exceedance"] * (threshold is not None)
    summary = np.empty((len(names), shape[0] * shape[1]))
    for cells in blocks(summary.shape[1], draws.n_draws):
        risk = draws.family.inverse_link(draws.predictor(cells))
        summary[0, cells] = risk.mean(axis=0)
        summary[1:3, cells] = np.quantile(risk, quantiles, axis=0)
        if threshold is not None:
            summary[3, cells] = (risk > threshold).mean(axis=0)

    if (is_made_up := made_up_cells(fit, draws.curve).ravel()).any():
        summary[:, is_made_up] = np.nan
        warn_user(
            f"{is_made_up.sum():,} of the {is_made_up.size:,} cells have no fitted value, because "
            "they lack a covariate as well as the response, or have a level that no observed cell "
            "has. To estimate them, give their covariates and fit again."
        )
    dims = ("region", "time")
    return xr.Dataset(
        {name: (dims, row.reshape(shape)) for name, row in zip(names, summary, strict=True)},
        coords={dim: draws.curve[dim].to_numpy() for dim in dims},
        attrs={"prob": prob} | ({} if threshold is None else {"threshold": threshold}),
    )
