"""Line up the observations of several fits, or say how they differ."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from stcluster.util.ids import id_key
from stcluster.util.messages import show_values

_REMEDY = "WAIC ranks models of the same observations only: refit them to the same data."


@dataclass(frozen=True)
class ScoredSite:
    """One observed site of one fit, with a row for each observation."""

    fit_name: str
    elpd: np.ndarray
    values: np.ndarray | None  # None if the fit does not hold its data
    places: pd.Index | None  # coordinates; None for a single observation
    has_ids: bool  # False if some coordinate may be a mere position


def scored_site(fit_name: str, elpd: xr.DataArray, observed: xr.Dataset) -> ScoredSite:
    if set(elpd.dims) == {"region", "time"}:
        elpd = elpd.transpose("region", "time")
    values = None
    if elpd.name in observed:
        data = observed[elpd.name].broadcast_like(elpd).transpose(*elpd.dims, ...)
        values = data.to_numpy().reshape(elpd.size, -1).astype(float)

    axes = {str(dim): elpd[dim].to_numpy() for dim in elpd.dims}
    has_ids = not any(np.array_equal(axis, np.arange(len(axis))) for axis in axes.values())
    columns = dict(zip(axes, np.meshgrid(*axes.values(), indexing="ij"), strict=True))
    for unit in elpd.dims:
        if {f"{unit}_region", f"{unit}_time"} <= set(elpd.coords):
            columns = {dim: elpd[f"{unit}_{dim}"].to_numpy() for dim in ("region", "time")}
            has_ids = True
    if "region" in columns:
        columns["region"] = np.vectorize(id_key, otypes=[object])(columns["region"])
    flat = [column.ravel() for column in columns.values()]
    places = pd.MultiIndex.from_arrays(flat, names=list(columns)) if flat else None
    return ScoredSite(fit_name, elpd.to_numpy().ravel(), values, places, has_ids)


def aligned_elpd(fits: list[list[ScoredSite]]) -> np.ndarray:
    """The pointwise elpd of each fit's sites as (fit, observation), in one order."""
    checkable = [sites for sites in fits if sites[0].values is not None] or fits
    # Fits with ids must be matched by id, and one without may follow the order of any of them.
    references = [sites for sites in checkable if sites[0].has_ids] or checkable
    errors = []
    for reference in references:
        try:
            return np.array([np.hstack(list(map(_matched_elpd, own, reference))) for own in fits])
        except ValueError as error:
            errors.append(error)
    raise errors[0]


def _matched_elpd(site: ScoredSite, reference: ScoredSite) -> np.ndarray:
    """The site's pointwise elpd in the order of the reference's observations."""
    pair = f"The fits {reference.fit_name!r} and {site.fit_name!r}"
    order = _order_by_place(site, reference, pair)
    if order is None:
        if len(site.elpd) != len(reference.elpd):
            raise ValueError(
                f"{pair} have {len(reference.elpd)} and {len(site.elpd)} observations. {_REMEDY}"
            )
        order = np.arange(len(site.elpd))
    if site.values is not None and reference.values is not None:
        ours, theirs = site.values[order], reference.values
        differs = np.ones(len(order), bool)
        if ours.shape == theirs.shape:
            # The tolerance lets one fit's data have passed through single precision.
            differs = ~np.isclose(ours, theirs, rtol=1e-7, atol=0, equal_nan=True).all(axis=1)
        if differs.any():
            row = differs.argmax()
            where = "" if reference.places is None else f" at {reference.places[row]}"
            raise ValueError(
                f"{pair} have other values in {differs.sum()} of {len(order)} observations, such "
                f"as {show_values(theirs[row])} against {show_values(ours[row])}{where}. {_REMEDY} "
                "If only the order differs, give both fits the dims and coords of region and time."
            )
    return site.elpd[order]


def _order_by_place(site: ScoredSite, reference: ScoredSite, pair: str) -> np.ndarray | None:
    """None if coordinates cannot settle it, which leaves positions."""
    ours, theirs = site.places, reference.places
    if ours is None or theirs is None or ours.names != theirs.names:
        return None
    if not (ours.is_unique and theirs.is_unique):
        return None
    order = ours.get_indexer(theirs)
    if len(ours) == len(theirs) and (order >= 0).all():
        return order
    if not (site.has_ids and reference.has_ids):
        return None
    raise ValueError(
        f"{pair} observe other cells.\n"
        f"Only in {reference.fit_name!r}: {show_values(theirs[order < 0]) or 'none'}\n"
        f"Only in {site.fit_name!r}: {show_values(ours[~ours.isin(theirs)]) or 'none'}\n{_REMEDY}"
    )
