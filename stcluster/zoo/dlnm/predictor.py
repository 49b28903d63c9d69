"""The cross-basis of the cells to predict: new exposures, with the model's as their history."""

from dataclasses import dataclass, replace

import geopandas as gpd
import numpy as np
import xarray as xr

from stcluster.data.design.matrix import ExtrapolationWarning
from stcluster.data.design.new_cells import Wanted
from stcluster.data.panels.panel import DIMS
from stcluster.data.time_axis import coordinate_text
from stcluster.fits import Fit
from stcluster.samplers.predictor import Predictor
from stcluster.samplers.sampler import Model
from stcluster.util.ids import id_key
from stcluster.util.messages import warn_user

from .case_series import with_totals
from .exposures import Exposure, by_site


@dataclass(frozen=True, eq=False)
class LaggedPredictor(Predictor):
    exposures: list[Exposure]
    fitted_times: np.ndarray  # those of the data from the first usable one to the last
    stratifiers: tuple[str, ...]

    @property
    def panel(self) -> xr.Dataset:
        known = {_alias(each): self._known(each, self.data.regions) for each in self.exposures}
        return super().panel.assign(
            {name: values.reindex(time=self.data.times).variable for name, values in known.items()}
        )

    @property
    def cannot_hold_out(self) -> str | None:
        if not self.stratifiers:
            return None
        return (
            "A case time series predicts counts only given their stratum's total, which holds the "
            "held-out ones. stc.compare(..., ic='loo') leaves out one stratum at a time."
        )

    def rebuilt(self, panel: xr.Dataset) -> Model:
        last, first = panel["time"].to_numpy().max(), self.exposures[0]
        bases = {each.name: each.basis.until(last) for each in self.exposures}
        return self.builder(panel=panel, basis=bases[first.name] if first.is_alone else bases)

    def wanted(self, fit: Fit, panel: xr.Dataset | None, sites: gpd.GeoDataFrame | None) -> Wanted:
        """The first periods, which can have no whole lag window, are only history."""
        panel = self.panel if panel is None else panel
        is_whole = (each.basis.matrix.notnull().any(("region", "term")) for each in self.exposures)
        start = max(each["time"].to_numpy()[each.to_numpy()][0] for each in is_whole)
        if not (is_kept := (panel["time"] >= start).to_numpy()).any():
            raise ValueError(
                f"The first period with a whole lag window is {coordinate_text(start)}, "
                "and all the new data are earlier. Give later times."
            )
        wanted = super().wanted(fit, kept := panel.isel(time=is_kept), sites)
        matrices, lacking = [], dict(wanted.lacking)
        for each in self.exposures:
            matrix, (first, last) = self._matrix(each, panel, wanted), each.basis.spec.lag
            if (is_lacking := np.isnan(matrix).any(axis=-1)).any():
                lacking[f"{each.name!r} at every lag from {first} to {last}"] = is_lacking
            matrices.append(np.nan_to_num(np.moveaxis(matrix, -1, 0)))
        columns = wanted.cells.columns - np.searchsorted(self.data.times, self.fitted_times[0])
        cells = replace(
            wanted.cells,
            columns=columns,
            ahead=max(int(columns[-1]) + 1 - len(self.fitted_times), 0),
            behind=max(-int(columns[0]), 0),
            own=by_site(self.exposures, matrices),
        )
        wanted = replace(wanted, cells=cells, lacking=lacking)
        return (
            with_totals(wanted, self.stratifiers, kept, self.data) if self.stratifiers else wanted
        )

    def _matrix(self, each: Exposure, panel: xr.Dataset, wanted: Wanted) -> np.ndarray:
        exposure = self._known(each, wanted.regions)
        if (given := self._given(each, panel, wanted)) is not None:
            exposure = exposure.reindex(time=np.union1d(exposure["time"], panel["time"]))
            exposure.loc[{"time": panel["time"].to_numpy()}] = given
        times = np.union1d(exposure["time"], wanted.times)
        values = exposure.reindex(time=times).to_numpy()
        return each.basis.spec.evaluate(values, times)[:, np.searchsorted(times, wanted.times)]

    def _known(self, each: Exposure, regions: np.ndarray) -> xr.DataArray:
        """The basis's exposure. A region that has no data need not have one."""
        exposure = each.basis.exposure.transpose(*DIMS)
        is_one_series = exposure.sizes["region"] == len(self.data.regions) == 1
        ids = self.data.regions if is_one_series else exposure["region"].to_numpy()
        exposure = exposure.assign_coords(region=[id_key(one) for one in ids])
        return exposure.reindex(region=[id_key(one) for one in regions])

    def _given(self, each: Exposure, panel: xr.Dataset, wanted: Wanted) -> np.ndarray | None:
        name, alias, own = each.basis.spec.name, _alias(each), self.panel
        if alias in panel:
            name = alias
        elif name not in panel:
            if wanted.times[0] > self.data.times[-1]:
                return None  # the lags may not reach so far, or the basis may
            raise ValueError(
                f"The model needs the exposure {name!r}, which the new data lack. Add it to them."
            )
        elif name in own and _differ(own[name], own[alias]):
            raise ValueError(
                f"The cross-basis was made from other values than the panel's {name!r}, perhaps "
                f"its log, so new values of {name!r} may be on another scale. Give them on the "
                f"basis's scale, as in new_data.assign({alias}=np.log(new_data[{name!r}]))."
            )
        if not set(panel[name].dims) <= set(DIMS) or panel[name].dtype.kind not in "biuf":
            raise ValueError(f"{name!r} must hold numbers over region and time. Convert it.")
        sizes = {"region": len(wanted.regions), "time": panel.sizes["time"]}
        given = panel[name].variable.set_dims(sizes).to_numpy().astype(float)
        given = np.where(np.isinf(given), np.nan, given)
        low, high = float(each.basis.exposure.min()), float(each.basis.exposure.max())
        if count := int(((given < low) | (given > high)).sum()):
            warn_user(
                f"The cross-basis is extrapolated for {count:,} of the new values of "
                f"{each.name!r}: it was fitted from {low:.6g} to {high:.6g}.",
                ExtrapolationWarning,
            )
        return given


def _alias(exposure: Exposure) -> str:
    """Its name in new data, where the basis's own would be ambiguous."""
    return "basis_exposure" if exposure.is_alone else f"basis_{exposure.name}"


def _differ(column: xr.DataArray, exposure: xr.DataArray) -> bool:
    """Where both are known: a basis may be made of the column with its gaps filled."""
    if column.dtype.kind not in "biuf" or not set(column.dims) <= set(DIMS):
        return True
    values, others = column.variable.set_dims(dict(exposure.sizes)).to_numpy(), exposure.to_numpy()
    return bool((np.abs(values - others) > 1e-6 * np.abs(others)).any())
