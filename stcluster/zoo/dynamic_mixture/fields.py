"""The latent fields of a dynamic mixture's weights, from the modes that its fit holds."""

import geopandas as gpd
import numpy as np
import pandas as pd
import xarray as xr

from stcluster.data.design.stations import Stations, station_points
from stcluster.distributions.point_fields import MOST_EXACT_POINTS, Correlation, PointField
from stcluster.fits import Fit, by_chain_and_draw, group, optional_group, posterior_with_fields
from stcluster.old_fits import refuse_wrong_model


def whole_posterior(fit: Fit) -> xr.Dataset:
    """The fields build up over all times, and centres and knots come from all stations."""
    posterior = posterior_with_fields(fit)
    refuse_wrong_model(posterior.attrs.get("wrong_model"))
    times = posterior.indexes.get("time")
    is_complete = times is not None and len(times) == posterior.attrs["periods"]
    if not (is_complete and posterior.indexes["time"].is_monotonic_increasing):
        raise ValueError(
            "This needs all the fit's times, in their order. Select times from the result instead."
        )
    regions = group(fit, "constant_data").indexes.get("region", pd.Index([]))
    fitted = optional_group(fit, "observed_data").get("cell_region", xr.DataArray([]))
    if len(regions) < posterior.attrs.get("regions", len(np.unique(fitted))):
        raise ValueError("This needs all the fit's stations. Pass the fit as it was made.")
    return posterior


def stations_of(sites: gpd.GeoDataFrame, attrs: dict) -> Stations:
    """The sites, measured as the fit measured its own."""
    return station_points(sites, attrs["crs"], attrs.get("distances") == "globe")


def fitted_stations(attrs: dict, constants: xr.Dataset) -> Stations:
    places = gpd.points_from_xy(constants["site_x"], constants["site_y"])
    sites = gpd.GeoDataFrame({"region": range(len(places))}, geometry=places)
    return stations_of(sites.set_crs(attrs["crs"]), attrs)


def loadings_at(
    stations: Stations, attrs: dict, constants: xr.Dataset
) -> tuple[np.ndarray, np.ndarray]:
    """Each site's loadings on the shared modes, and the standard deviation that they leave."""
    loadings = np.ones((len(stations.points), 1))
    if "knots" in constants:
        knots = constants["knots"].to_numpy()
        correlations = _correlation(stations, attrs).between(stations.points, knots)
        loadings = correlations @ constants["knot_projection"].to_numpy()
    return loadings, np.sqrt(np.maximum(1 - (loadings**2).sum(axis=1), 0))


def field_at(stations: Stations, attrs: dict, constants: xr.Dataset, modes: int) -> PointField:
    """Its first ``modes`` are the fit's, and the others make up what they leave at new places.

    Those are independent of each other, as in a low-rank field, unless an exact one is small.
    """
    loadings, left = loadings_at(stations, attrs, constants)
    known = np.unique(fitted_stations(attrs, constants).points, axis=0)
    numbers = {tuple(place): number for number, place in enumerate(known)}
    point = np.array([numbers.setdefault(tuple(place), len(numbers)) for place in stations.points])
    is_new = point >= len(known)
    if modes > loadings.shape[1] or is_new.sum() > MOST_EXACT_POINTS:
        own_scale = np.zeros(len(numbers))
        own_scale[point] = left
        return PointField(loadings, point, own_scale)
    shape, new = _correlation(stations, attrs), stations.points[is_new]
    rest = np.zeros((len(point), len(new)))
    if len(new):
        covariance = shape.between(new, new) - loadings[is_new] @ loadings[is_new].T
        variances, vectors = np.linalg.eigh(covariance)
        rest[is_new] = vectors * np.sqrt(variances.clip(0))
    return PointField(np.hstack([loadings, rest]), point, np.zeros(0))


def _correlation(stations: Stations, attrs: dict) -> Correlation:
    return Correlation(attrs["correlation"], attrs["range_km"], stations.spherical)


def accumulated(innovations: np.ndarray, draw: dict[str, np.ndarray]) -> np.ndarray:
    """One draw's fields from their standard innovations, both as ``(contrast, place, time)``."""
    fields = draw["sd_field"][:, None, None] * innovations
    for time in range(1, fields.shape[-1]):
        fields[..., time] += draw["rho_field"][:, None] * fields[..., time - 1]
    return fields


def mean_fields(fit: Fit) -> np.ndarray:
    """At the stations, as ``(contrast, region, time)``, with one time if they do not change."""
    posterior, constants = whole_posterior(fit), group(fit, "constant_data")
    if "knots" not in constants:
        raise ValueError(
            f"With weights={posterior.attrs.get('weights')!r} the weights have no field in space. "
            'Fit weights="space_time" or weights="space".'
        )
    stations = fitted_stations(posterior.attrs, constants)
    loadings, left = loadings_at(stations, posterior.attrs, constants)

    names = [name for name in ("sd_field", "rho_field", "field_modes") if name in posterior]
    values = {name: by_chain_and_draw(posterior[name]).to_numpy() for name in names}
    draws = list(np.ndindex(values["sd_field"].shape[:2]))
    total = np.zeros(values["field_modes"].shape[2:])
    for draw in draws:
        own = {name: array[draw] for name, array in values.items()}
        total += accumulated(own["field_modes"], own)
    shared, by_point = np.split(total / len(draws), [loadings.shape[1]], axis=1)
    if not by_point.size:
        return loadings @ shared
    point = np.unique(stations.points, axis=0, return_inverse=True)[1]
    return loadings @ shared + left[:, None] * by_point[:, point]
