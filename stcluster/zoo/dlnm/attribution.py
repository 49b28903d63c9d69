"""The cases that an exposure accounts for."""

from typing import Literal

import numpy as np
import xarray as xr

from stcluster.distributions.family import Family
from stcluster.fits import Fit, group
from stcluster.posterior.cells import blocks
from stcluster.posterior.partitions.draws import label_draws
from stcluster.util.messages import check_choice, warn_user

from .fit import LaggedFit, interval

_RARE_OUTCOME = 0.1


def attributable(
    fit: Fit,
    *,
    reference: float,
    exposure: str | None = None,
    direction: Literal["back", "forward"] = "back",
    range: tuple[float, float] | None = None,
) -> xr.Dataset:
    """Count the cases that would not have occurred at the reference exposure, in each draw.

    Fractions are of the cases in cells with a complete lag window. Numbers are scaled up by one
    factor, so that the total fraction applies to all the observed cases.

    Args:
        fit: The fit of `stc.models.dlnm` to counts.
        reference: The exposure to compare with.
        exposure: Which one, if the model has several. The others stay as they were.
        direction: ``"back"`` attributes each time's cases to past exposures. ``"forward"``
            attributes the mean of the cases that follow to each time's exposure.
        range: Count only exposures between these two, such as ``(25, np.inf)``.

    Returns:
        ``number`` and ``fraction`` over (chain, draw, cluster), where a region counts towards its
        cluster in that draw, and ``total_number`` and ``total_fraction`` over (chain, draw).
        A cluster without cases has the fraction NaN.
    """
    check_choice("direction", direction, ("back", "forward"))
    model = LaggedFit(fit, exposure)
    if model.is_shared:
        clusters = np.atleast_1d(group(fit, "posterior")["cluster"])
        model.eta = model.eta.isel(cluster=0 * clusters).assign_coords(cluster=clusters)
    data = group(fit, "constant_data").transpose("region", "time", ...)
    _check_family(model.family, data)
    reference = model.reference(reference)
    levels, windows = model.windows()
    cases = data["response"].to_numpy().astype(float)
    if range is not None:
        low, high = interval(range, "range")
        levels = np.where((levels < low) | (levels > high), reference, levels)
    # Each cell's weights on the coefficients, and the cases that its risk applies to.
    if direction == "back":
        at_reference = model.spec.over_windows(np.full_like(levels[:1], reference), windows)
        weights, at_risk = model.spec.over_windows(levels, windows) - at_reference, cases
    else:
        weights = model.spec.cumulative_contrast(levels, reference)
        at_risk = _following(cases, windows, levels)
    at_risk = np.where(np.isnan(at_risk + weights.sum(axis=-1)), 0, at_risk)
    if not at_risk.any():
        raise ValueError(
            f"No case has a complete lag window with direction={direction!r}, so there is no "
            "fraction to estimate. Pass the whole fit; if responses are missing, or rarer than "
            "the exposures, use 'back'."
        )

    number, counted = _by_cluster(model, _labels(fit, model, data), weights, at_risk)
    all_cases, counted_cases = float(np.nansum(cases)), float(at_risk.sum())
    total = number.sum(axis=-1) / counted_cases
    dims = ("chain", "draw", "cluster")
    variables = {
        "number": (dims, number * all_cases / counted_cases),
        "fraction": (dims, number / np.where(counted > 0, counted, np.nan)),
        "total_number": (dims[:2], total * all_cases),
        "total_fraction": (dims[:2], total),
    }
    sizes = {"all_cases": all_cases, "counted_cases": counted_cases}
    return model.dataset(variables, {}, reference=reference, direction=direction, **sizes)


def _check_family(family: Family, data: xr.Dataset) -> None:
    if not family.is_count:
        raise ValueError(
            "A Gaussian response has no cases to attribute. stc.relative_risk(fit) gives its "
            "differences from the reference exposure."
        )
    if not family.has_trials:
        return
    share = float(data["response"].sum() / data["exposure"].where(data["response"] >= 0).sum())
    if share > _RARE_OUTCOME:
        warn_user(
            f"Odds ratios stand in for relative risks here, but {share:.0%} of the trials are "
            "cases, so the fractions are too far from 0. A Poisson fit gives relative risks."
        )


def _following(cases: np.ndarray, windows: np.ndarray, like: np.ndarray) -> np.ndarray:
    """For each exposure, the mean of the cases whose windows hold it at each lag."""
    following = np.zeros_like(like)
    for positions in windows.T:
        at_lag = np.full_like(like, np.nan)
        at_lag[:, positions[positions >= 0]] = cases[:, positions >= 0]
        following += at_lag / windows.shape[1]
    return following


def _labels(fit: Fit, model: LaggedFit, data: xr.Dataset) -> np.ndarray:
    """Each region's position along the cluster dim, as (draw, region)."""
    labels = label_draws(fit).sel(region=data["region"]).to_numpy()
    clusters = model.eta["cluster"].to_numpy()
    if labels.max() >= len(clusters) or (clusters != np.arange(len(clusters))).any():
        raise ValueError("The fit lacks some clusters. Pass all, and select from the result.")
    return labels.reshape(-1, labels.shape[-1])


def _by_cluster(
    model: LaggedFit, labels: np.ndarray, weights: np.ndarray, at_risk: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The attributable cases and all the counted ones, over (chain, draw, cluster)."""
    eta = model.eta.to_numpy().reshape(-1, *model.eta.shape[2:])
    draws = np.arange(len(eta))
    number, counted = np.zeros((2, *eta.shape[:2]))
    for label, region_weights, cases in zip(labels.T, weights, at_risk, strict=True):
        coefficients, times = eta[draws, label], np.flatnonzero(cases)
        counted[draws, label] += cases.sum()
        for block in blocks(len(times), len(draws)):
            log_ratio = coefficients @ region_weights[times[block]].T
            number[draws, label] -= np.expm1(-log_ratio) @ cases[times[block]]
    return number.reshape(model.eta.shape[:-1]), counted.reshape(model.eta.shape[:-1])
