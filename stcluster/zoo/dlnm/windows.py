"""The cross-basis joined to the panel: which counts have a whole lag window, and which it is."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from stcluster.data.design.cross_basis import CrossBasis
from stcluster.data.panels.grids import DIMS
from stcluster.data.time_axis import TimeAxis, coordinate_text
from stcluster.util.ids import match_ids
from stcluster.util.messages import warn_user

_UNMATCHED = "at times that the exposure does not have"
_NO_HISTORY = "whose lag window starts before the exposure or crosses a gap in time"
_NO_EXPOSURE = "with a missing exposure in the lag window"
# The share of the observations that each cause may cost before it is more than routine.
_ROUTINE = {_UNMATCHED: 0.0, _NO_HISTORY: 0.5, _NO_EXPOSURE: 0.1}


class Windows:
    """A basis on the panel's regions and times. Only regions that have data need an exposure."""

    def __init__(
        self,
        basis: CrossBasis,
        regions: np.ndarray,
        times: np.ndarray,
        recorded: np.ndarray,
        *,
        name: str | None,
    ) -> None:
        self.which = "" if name is None else f" ({name})"
        self.basis, self.times, self.recorded = basis, times, recorded
        self.has_data = recorded.any(axis=1)
        self.rows = np.zeros(self.has_data.sum(), int)
        if basis.exposure.sizes["region"] > 1 or len(regions) > 1:
            names = "the panel", "the cross-basis"
            self.rows = match_ids(regions[self.has_data], basis.exposure["region"].values, *names)
        self.columns = basis.exposure.get_index("time").get_indexer(times)
        sources = TimeAxis.of(basis.exposure["time"].values).sources(basis.spec.lags)
        self.sources = np.where(self.columns[:, None] >= 0, sources[self.columns], -1)

    def matrix(self) -> np.ndarray:
        """`(term, region, time)`, with NaN where there is no whole window."""
        return self._taken(self.basis.matrix, self.columns)

    def left_out(self) -> dict[str, np.ndarray]:
        """The cells that have no whole window, by cause."""
        causes = {
            _UNMATCHED: self.columns < 0,
            _NO_HISTORY: (self.sources < 0).any(axis=1),
            _NO_EXPOSURE: np.isnan(self._taken(self.basis.matrix.isel(term=0), self.columns)),
        }
        return {cause + self.which: cells for cause, cells in causes.items()}

    def constants(self, suffix: str) -> dict[str, xr.DataArray]:
        """The exposures that the windows hold, and each time's positions among them."""
        kept = np.setdiff1d(np.append(self.sources, self.columns), -1)
        exposure, lags = self.basis.exposure, self.basis.spec.lags
        return {
            f"basis_exposure{suffix}": xr.DataArray(self._taken(exposure, self.columns), dims=DIMS),
            f"exposure_history{suffix}": xr.DataArray(
                self._taken(exposure, kept),
                {f"exposure_time{suffix}": exposure["time"].values[kept]},
                ("region", f"exposure_time{suffix}"),
            ),
            f"lag_window{suffix}": xr.DataArray(
                np.where(self.sources < 0, -1, np.searchsorted(kept, self.sources)),
                {f"window_lag{suffix}": lags},
                ("time", f"window_lag{suffix}"),
            ),
        }

    def warn_of_losses(self, counts: Mapping[str, int], response: str) -> None:
        total, counts = (
            int(self.recorded.sum()),
            {c: counts.get(c + self.which, 0) for c in _ROUTINE},
        )
        causes = [cause for cause, share in _ROUTINE.items() if counts[cause] > share * total]
        if not causes:
            return
        unmatched = self.times[(self.columns < 0) & self.recorded.any(axis=0)]
        remedies = {
            _UNMATCHED: "Date the exposure as the response is dated, which has "
            f"{', '.join(map(coordinate_text, unmatched[:3]))}.",
            _NO_HISTORY: "Give the exposure's earlier values, or shorten lag=.",
            _NO_EXPOSURE: "Fill in short gaps, as with .interpolate_na('time').",
        }
        warn_user(
            f"Of the {total:,} values of {response!r}, these are left out: "
            f"{'; '.join(f'{counts[cause]:,} {cause}{self.which}' for cause in causes)}. "
            f"{' '.join(remedies[cause] for cause in causes)} If that is as meant, select the "
            f"times to fit, or blank {response!r} where basis.matrix is missing."
        )

    def _taken(self, values: xr.DataArray, columns: np.ndarray) -> np.ndarray:
        found = values.transpose(..., "region", "time").to_numpy()[..., self.rows, :][..., columns]
        result = np.full((*found.shape[:-2], len(self.recorded), len(columns)), np.nan)
        result[..., self.has_data, :] = np.where(columns >= 0, found, np.nan)
        return result
