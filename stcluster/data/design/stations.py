"""Sites as a model takes them: positions in degrees or kilometres, and covariates by id."""

from typing import NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import xarray as xr

from stcluster.data.geography.globe import is_distorted
from stcluster.data.geography.sites import read_sites
from stcluster.data.tables.columns import category_order
from stcluster.util.ids import clean_ids, id_key, match_ids
from stcluster.util.messages import show_values, warn_user

from .observations import check_panel


class Stations(NamedTuple):
    table: pd.DataFrame  # covariates, indexed by id
    coordinates: np.ndarray  # in the sites' own system
    points: np.ndarray  # in degrees if spherical, otherwise in kilometres
    spherical: bool
    crs: str


def station_points(
    sites: gpd.GeoDataFrame, crs: str | None = None, on_globe: bool | None = None
) -> Stations:
    """``crs`` is a system to convert the sites to.

    ``on_globe`` measures projected sites in degrees; by default if the projection is distorted.
    """
    if not isinstance(sites, gpd.GeoDataFrame):
        raise ValueError(
            f"The sites must be a GeoDataFrame of points, not {type(sites).__name__}. "
            "Make one with stcluster.read_sites(source, region=...)."
        )
    sites = read_sites(sites)
    if crs is not None and not sites.crs.equals(crs, ignore_axis_order=True):
        if sites.crs.is_engineering or gpd.GeoSeries(crs=crs).crs.is_engineering:
            raise ValueError(
                f"The new sites are in {sites.crs.name!r}, which cannot be converted to the fit's "
                "system. Read them with the crs= that the fit's sites had."
            )
        sites = sites.to_crs(crs)
    on_globe = is_distorted(sites.geometry) if on_globe is None else on_globe
    measured = sites.to_crs(sites.crs.geodetic_crs) if on_globe else sites
    spherical = measured.crs.is_geographic
    unit = measured.crs.axis_info[0].unit_conversion_factor  # in radians or metres
    points = measured.get_coordinates().values * (np.degrees(unit) if spherical else unit / 1000)
    coordinates = sites.get_coordinates().to_numpy()
    table = pd.DataFrame(sites.drop(columns=sites.active_geometry_name))
    return Stations(table, coordinates, points, spherical, sites.crs.to_string())


def with_site_covariates(panel: xr.Dataset, table: pd.DataFrame) -> xr.Dataset:
    """The panel with a row for every site, and the sites' columns that it does not have itself."""
    check_panel(panel)
    ids = panel["region"].values
    rows = match_ids(ids, table.index, "the panel", "the sites")
    absent = np.setdiff1d(np.arange(len(table)), rows)
    if len(absent):
        warn_user(
            f"The panel has no rows for {len(absent)} of the sites: "
            f"{show_values(table.index[absent])}. They stay in the model as stations with no "
            "data; to leave them out, remove them from the sites."
        )
        keys = map(id_key, [*ids, *table.index[absent]])
        every = clean_ids(keys, infer_integers=ids.dtype.kind in "iuf")
        panel = panel.assign_coords(region=every[: len(ids)]).reindex(region=every)
    ordered = table.iloc[np.concatenate([rows, absent])]
    new = (name for name in ordered.columns if name not in panel.variables)
    return panel.assign(
        {name: ("region", ordered[name].to_numpy(), category_order(ordered[name])) for name in new}
    )
