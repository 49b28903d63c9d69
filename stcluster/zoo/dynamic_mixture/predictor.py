"""The stations to predict at, fitted or new, and the field there."""

from dataclasses import dataclass, replace
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import KDTree

from stcluster.data.design.new_cells import Wanted, wanted_cells
from stcluster.data.design.observations import Observations
from stcluster.data.design.stations import Stations
from stcluster.distributions.point_fields import distances_km
from stcluster.fits import Fit, group, posterior_variable
from stcluster.samplers.predictor import Predictor, position_of
from stcluster.util.ids import clean_ids, id_key
from stcluster.util.messages import show_values

from .fields import field_at, fitted_stations, stations_of

NEIGHBOURS = 5
SAME_PLACE_KM = 0.001


@dataclass(frozen=True, eq=False)
class StationPredictor(Predictor):
    places: np.ndarray  # in which the nearest stations are the nearest on the ground
    others: tuple[Observations, ...] = ()

    def of(self, response: str | None) -> Predictor:
        names = [each.response for each in (self.data, *self.others)]
        if not (position := position_of(response, names)):
            return self
        own, body = self.others[position - 1], replace(self.body, predicted=position)  # type: ignore[type-var]
        by_cell = {name: getattr(own, name) for name in ("response", "y", "observed", "recorded")}
        return replace(self, body=body, data=replace(self.data, **by_cell))

    @property
    def neighbours(self) -> np.ndarray:
        count = min(NEIGHBOURS + 1, len(self.places))
        nearest = KDTree(self.places).query(self.places, k=range(1, count + 1))[1]
        pairs = np.sort(np.c_[np.arange(nearest.size) // count, nearest.ravel()], axis=1)
        return np.unique(pairs[pairs[:, 0] != pairs[:, 1]], axis=0)

    def wanted(self, fit: Fit, panel: xr.Dataset | None, sites: gpd.GeoDataFrame | None) -> Wanted:
        attrs = group(fit, "posterior").attrs
        constants = group(fit, "constant_data").sel(region=self.data.regions)
        stations = fitted_stations(attrs, constants)
        new = None if sites is None else stations_of(sites, attrs)
        if panel is None:
            panel = self.panel if new is None else xr.Dataset(coords={"time": self.data.times})
        if "region" not in panel.dims:
            ids = self.data.regions if new is None else new.table.index.to_numpy()
            panel = panel.assign_coords(region=ids)

        ids = panel["region"].to_numpy()
        rows = _positions(ids, self.data.regions)
        points, is_known = stations.points[rows], rows >= 0
        panel = self.with_constants(panel, rows) if new is None else self._with(panel, rows, new)
        if new is not None:
            at = _positions(ids, new.table.index)
            _refuse_moved(ids, points, new, at, is_known & (at >= 0))
            points = np.where(is_known[:, None], points, new.points[at])
            is_known = is_known | (at >= 0)
        if not is_known.all():
            raise ValueError(
                f"The fit has no station {show_values(ids[~is_known])}. Give the places of new "
                "stations with sites=stc.read_sites(...)."
            )
        regions = self.data.regions[rows] if (rows >= 0).all() else clean_ids(ids)
        wanted = wanted_cells(self.data, panel, regions, rows)

        body: Any = self.body
        space = body.space
        if "knots" in constants:
            modes = posterior_variable(fit, "field_modes").sizes["mode"]
            space = field_at(stations._replace(points=points), attrs, constants, modes)
        return replace(wanted, cells=replace(wanted.cells, own=(space, self._is_fitted(wanted))))

    def _with(self, panel: xr.Dataset, rows: np.ndarray, new: Stations) -> xr.Dataset:
        """A covariate comes from the panel, or else from the new sites, or else from the model."""
        whole = self.with_constants(panel, rows)
        at = _positions(panel["region"].to_numpy(), new.table.index)
        for name in set(new.table.columns) - set(panel.variables):
            own = whole[name].to_numpy() if name in whole else np.nan
            column = np.where(at >= 0, new.table[name].to_numpy(object)[at], own)
            whole[name] = ("region", column)
        return whole

    def _is_fitted(self, wanted: Wanted) -> np.ndarray:
        """The fit's own cells, with the covariates that it gave them."""
        cells, last = wanted.cells, len(self.data.times) - 1
        own = self.data.design[cells.rows][:, np.minimum(cells.columns, last)]
        is_same = np.isclose(own, np.moveaxis(cells.design, 0, -1), rtol=1e-9, atol=1e-12)
        return (
            is_same.all(axis=-1) & (np.asarray(cells.rows) >= 0)[:, None] & (cells.columns <= last)
        )


def _positions(ids: np.ndarray, among: Any) -> np.ndarray:
    return pd.Index(map(id_key, among)).get_indexer([id_key(each) for each in ids])


def _refuse_moved(
    ids: np.ndarray, points: np.ndarray, new: Stations, at: np.ndarray, is_both: np.ndarray
) -> None:
    moved = [
        ids[i]
        for i in np.flatnonzero(is_both)
        if distances_km(points[[i]], new.points[[at[i]]], new.spherical).item() > SAME_PLACE_KM
    ]
    if moved:
        raise ValueError(
            f"The sites {show_values(moved)} have the ids of fitted stations, but are elsewhere. "
            "Give new stations ids of their own."
        )
