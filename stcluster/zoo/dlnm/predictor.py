"""The cross-basis of the cells to predict: new exposures, with the model's as their history."""

from dataclasses import dataclass, replace

import geopandas as gpd
import numpy as np
import xarray as xr

from stcluster.data.design.cross_basis import CrossBasis
from stcluster.data.design.matrix import ExtrapolationWarning
from stcluster.data.design.new_cells import Wanted
from stcluster.data.panels.panel import DIMS
from stcluster.data.time_axis import coordinate_text
from stcluster.fits import Fit
from stcluster.samplers.predictor import Predictor
from stcluster.samplers.sampler import Model
from stcluster.util.ids import id_key
from stcluster.util.messages import warn_user

EXPOSURE = "basis_exposure"  # its name in new data, where the basis's own would be ambiguous


@dataclass(frozen=True, eq=False)
class LaggedPredictor(Predictor):
    basis: CrossBasis
    fitted_times: np.ndarray  # those of the data from the first usable one to the last

    @property
    def panel(self) -> xr.Dataset:
        known = self._known(self.data.regions).reindex(time=self.data.times)
        return super().panel.assign({EXPOSURE: known.variable})

    def rebuilt(self, panel: xr.Dataset) -> Model:
        basis = self.basis.until(panel["time"].to_numpy().max())
        return self.builder(panel=panel, basis=basis)

    def wanted(self, fit: Fit, panel: xr.Dataset | None, sites: gpd.GeoDataFrame | None) -> Wanted:
        """The first periods, which can have no whole lag window, are only history."""
        panel = self.panel if panel is None else panel
        whole = self.basis.matrix["time"][self.basis.matrix.notnull().any(("region", "term"))]
        if not (is_kept := (panel["time"] >= whole[0]).to_numpy()).any():
            raise ValueError(
                f"The first period with a whole lag window is {coordinate_text(whole.values[0])}, "
                "and all the new data are earlier. Give later times."
            )
        wanted = super().wanted(fit, panel.isel(time=is_kept), sites)
        exposure = self._known(wanted.regions)
        if (given := self._given(panel, wanted)) is not None:
            exposure = exposure.reindex(time=np.union1d(exposure["time"], panel["time"]))
            exposure.loc[{"time": panel["time"].to_numpy()}] = given
        times = np.union1d(exposure["time"], wanted.times)
        values = exposure.reindex(time=times).to_numpy()
        matrix = self.basis.spec.evaluate(values, times)[:, np.searchsorted(times, wanted.times)]

        first, last = self.basis.spec.lag
        lacking = dict(wanted.lacking)
        if (is_lacking := np.isnan(matrix).any(axis=-1)).any():
            lacking[f"{self.basis.spec.name!r} at every lag from {first} to {last}"] = is_lacking
        columns = wanted.cells.columns - np.searchsorted(self.data.times, self.fitted_times[0])
        cells = replace(
            wanted.cells,
            columns=columns,
            ahead=max(int(columns[-1]) + 1 - len(self.fitted_times), 0),
            behind=max(-int(columns[0]), 0),
            own=np.nan_to_num(np.moveaxis(matrix, -1, 0)),
        )
        return replace(wanted, cells=cells, lacking=lacking)

    def _known(self, regions: np.ndarray) -> xr.DataArray:
        """The basis's exposure. A region that has no data need not have one."""
        exposure = self.basis.exposure.transpose(*DIMS)
        is_one_series = exposure.sizes["region"] == len(self.data.regions) == 1
        ids = self.data.regions if is_one_series else exposure["region"].to_numpy()
        exposure = exposure.assign_coords(region=[id_key(each) for each in ids])
        return exposure.reindex(region=[id_key(each) for each in regions])

    def _given(self, panel: xr.Dataset, wanted: Wanted) -> np.ndarray | None:
        name, own = self.basis.spec.name, self.panel
        if EXPOSURE in panel:
            name = EXPOSURE
        elif name not in panel:
            if wanted.times[0] > self.data.times[-1]:
                return None  # the lags may not reach so far, or the basis may
            raise ValueError(
                f"The model needs the exposure {name!r}, which the new data lack. Add it to them."
            )
        elif name in own and _differ(own[name], own[EXPOSURE]):
            raise ValueError(
                f"The cross-basis was made from other values than the panel's {name!r}, perhaps "
                f"its log, so new values of {name!r} may be on another scale. Give them on the "
                f"basis's scale, as in new_data.assign({EXPOSURE}=np.log(new_data[{name!r}]))."
            )
        if not set(panel[name].dims) <= set(DIMS) or panel[name].dtype.kind not in "biuf":
            raise ValueError(f"{name!r} must hold numbers over region and time. Convert it.")
        sizes = {"region": len(wanted.regions), "time": panel.sizes["time"]}
        given = panel[name].variable.set_dims(sizes).to_numpy().astype(float)
        given = np.where(np.isinf(given), np.nan, given)
        low, high = float(self.basis.exposure.min()), float(self.basis.exposure.max())
        if count := int(((given < low) | (given > high)).sum()):
            warn_user(
                f"The cross-basis is extrapolated for {count:,} of the new values of "
                f"{self.basis.spec.name!r}: it was fitted from {low:.6g} to {high:.6g}.",
                ExtrapolationWarning,
            )
        return given


def _differ(column: xr.DataArray, exposure: xr.DataArray) -> bool:
    """Where both are known: a basis may be made of the column with its gaps filled."""
    if column.dtype.kind not in "biuf" or not set(column.dims) <= set(DIMS):
        return True
    values, others = column.variable.set_dims(dict(exposure.sizes)).to_numpy(), exposure.to_numpy()
    return bool((np.abs(values - others) > 1e-6 * np.abs(others)).any())
