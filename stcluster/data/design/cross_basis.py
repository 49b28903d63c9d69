"""The cross-basis of a distributed lag non-linear model."""

import json
from collections.abc import Mapping
from copy import deepcopy
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from stcluster.data.panels.panel import DIMS, read_panel
from stcluster.data.time_axis import TimeAxis

from .bases import Basis
from .basis_options import LEAST_PENALISED_COLUMNS, choose_basis
from .missing_codes import warn_of_missing_codes

_LONE_REGION = "series"
_RANK_TOLERANCE = 1e-10


@dataclass(frozen=True)
class CrossBasisSpec:
    """All that is needed to evaluate a cross-basis on any exposures."""

    name: str  # of the exposure
    lag: tuple[int, int]  # the first and the last
    exposure_basis: Basis
    lag_basis: Basis

    @property
    def lags(self) -> np.ndarray:
        return np.arange(self.lag[0], self.lag[1] + 1)

    @property
    def terms(self) -> list[str]:
        """The names of the columns. The lag's index varies fastest."""
        shape = (self.exposure_basis.df, self.lag_basis.df)
        return [f"v{v + 1}.l{k + 1}" for v, k in np.ndindex(shape)]

    @property
    def penalties(self) -> dict[str, np.ndarray]:
        """Each term's roughness along each margin that is penalised."""
        found = {}
        if (roughness := self.exposure_basis.roughness) is not None:
            found["exposure"] = np.repeat(roughness, self.lag_basis.df)
        if (roughness := self.lag_basis.roughness) is not None:
            found["lag"] = np.tile(roughness, self.exposure_basis.df)
        return found

    @property
    def is_unpenalised(self) -> np.ndarray:
        """The terms that the data alone must identify."""
        return sum(self.penalties.values(), np.zeros(len(self.terms))) == 0

    def evaluate(self, exposure: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The (region, time, term) matrix of (region, time) exposures at increasing times."""
        return self.over_windows(exposure, TimeAxis.of(times).sources(self.lags))

    def over_windows(self, exposure: np.ndarray, windows: np.ndarray) -> np.ndarray:
        """The matrix of (time, lag) windows, which hold positions in `exposure`, or -1."""
        columns = self.exposure_basis(np.c_[exposure, np.full(len(exposure), np.nan)])
        matrix = np.zeros((len(exposure), len(windows), columns.shape[-1], self.lag_basis.df))
        for positions, weights in zip(windows.T, self.lag_basis(self.lags), strict=True):
            matrix += columns[:, positions, :, None] * weights
        return matrix.reshape(*matrix.shape[:2], -1)

    def contrast(self, at: np.ndarray, reference: float, lags: np.ndarray) -> np.ndarray:
        """Weights over (*at.shape, lag, term) that turn coefficients into effects."""
        change = self.exposure_basis(at) - self.exposure_basis(reference)
        weights = np.einsum("...v,lk->...lvk", change, self.lag_basis(lags))
        return weights.reshape(*weights.shape[:-2], -1)

    def cumulative_contrast(self, at: np.ndarray, reference: float) -> np.ndarray:
        """`contrast` summed over all the lags: weights over (*at.shape, term)."""
        change = self.exposure_basis(at) - self.exposure_basis(reference)
        weights = change[..., None] * self.lag_basis(self.lags).sum(axis=0)
        return weights.reshape(*weights.shape[:-2], -1)

    def to_json(self) -> str:
        return json.dumps(asdict(self))

    @classmethod
    def from_json(cls, text: str) -> "CrossBasisSpec":
        fields = json.loads(text, object_hook=_with_tuples)
        margins = {name: Basis(**fields[name]) for name in ("exposure_basis", "lag_basis")}
        return cls(**fields | margins)


@dataclass(frozen=True, eq=False, repr=False)
class CrossBasis:
    """``matrix`` is over (region, time, term), and NaN where the lag window is not complete."""

    matrix: xr.DataArray
    exposure: xr.DataArray
    spec: CrossBasisSpec
    options: Mapping[str, Any] | None = None  # the keywords that `crossbasis` was given

    def until(self, time: Any) -> "CrossBasis":
        """Made anew from the exposures up to this time, so that no later one places a knot."""
        if self.options is None:
            return self
        return crossbasis(self.exposure.sel(time=slice(None, time)), **self.options)

    def __repr__(self) -> str:
        spec, usable = self.spec, self.matrix.notnull().all("term")
        return (
            f"CrossBasis of {spec.name!r} at lags {spec.lag[0]} to {spec.lag[1]}: "
            f"{spec.exposure_basis.fun} (df {spec.exposure_basis.df}) x {spec.lag_basis.fun} "
            f"(df {spec.lag_basis.df}), {int(usable.sum())} of {usable.size} rows usable"
        )


def crossbasis(
    exposure: xr.DataArray | pd.Series,
    *,
    lag: int | tuple[int, int],
    argvar: Mapping[str, Any] | None = None,
    arglag: Mapping[str, Any] | None = None,
) -> CrossBasis:
    """Expand an exposure and its past in a product of two bases, with the columns of R's dlnm.

    Lags stay within a region and never cross a gap in time. The basis is not centred.

    Args:
        exposure: Over (region, time), such as ``panel["pm10"]``. A DataArray over time alone, or
            a Series indexed by time, is one region.
        lag: The last lag, or the first and the last, in time steps.
        argvar: The basis of the exposure: ``"fun"`` ("ns", "bs", "ps", "poly", "lin", "thr" or
            "strata") and its options. By default a natural spline with two equally spaced knots.
            With "ps", a penalised spline, the model estimates the smoothness.
        arglag: The basis of the lag, which has an intercept and may also be "integer". By
            default a natural spline with one knot in the middle, or "ps" if the exposure's is.

    >>> series = pd.Series(np.random.default_rng(0).random(50), name="ozone")
    >>> crossbasis(series, lag=4, argvar={"fun": "lin"}, arglag={"fun": "poly", "degree": 2})
    CrossBasis of 'ozone' at lags 0 to 4: lin (df 1) x poly (df 3), 46 of 50 rows usable
    """
    exposure = _as_panel_variable(exposure)
    values = exposure.to_numpy()
    present = values[~np.isnan(values)]
    _require_variation(present, str(exposure.name))
    warn_of_missing_codes(present, str(exposure.name))
    first, last = _lag_range(lag)
    times = exposure["time"].to_numpy()
    _require_long_run(times, last)
    lags = np.arange(first, last + 1)
    if argvar is None:
        argvar = {"fun": "ns", "nk": 2, "spacing": "equal"}
    exposure_basis = choose_basis(argvar, present, of_lag=False)
    if arglag is None and exposure_basis.fun == "ps" and len(lags) >= LEAST_PENALISED_COLUMNS:
        arglag = {"fun": "ps"}
    if arglag is None:
        arglag = {"fun": "ns", "df": min(3, len(lags))} if last > first else {"fun": "strata"}
    spec = CrossBasisSpec(
        name=str(exposure.name),
        lag=(first, last),
        exposure_basis=exposure_basis,
        lag_basis=choose_basis(arglag, lags, of_lag=True),
    )
    matrix = spec.evaluate(values, times)
    require_full_rank(matrix[~np.isnan(matrix).any(axis=-1)][:, spec.is_unpenalised], spec)
    coords = {"region": exposure["region"].to_numpy(), "time": times, "term": spec.terms}
    options = deepcopy({"lag": lag, "argvar": dict(argvar), "arglag": dict(arglag)})
    return CrossBasis(
        xr.DataArray(matrix, coords, list(coords), spec.name), exposure, spec, options
    )


def require_full_rank(rows: np.ndarray, spec: CrossBasisSpec) -> None:
    """Raise a ValueError unless (row, term) values identify every term beside an intercept."""
    n_rows, n_terms = rows.shape
    design = np.column_stack([np.ones(n_rows), rows])
    norms = np.linalg.norm(design, axis=0)
    scaled = design / np.where(norms > 0, norms, 1)
    rank = int(np.linalg.matrix_rank(scaled, rtol=_RANK_TOLERANCE)) - 1 if n_rows else 0
    if rank == n_terms:
        return
    found = (
        f"it has {n_rows} usable rows and, beside an intercept, rank {rank} for {n_terms} terms "
        f"({spec.exposure_basis.df} of the exposure x {spec.lag_basis.df} of the lag)"
    )
    if n_rows <= n_terms:
        raise ValueError(
            f"Too few usable rows for the cross-basis of {spec.name!r}: {found}. A row needs the "
            f"exposure at lags {spec.lag[0]} to {spec.lag[1]}, with no gap in time. Shorten lag=, "
            "fill in missing exposures, or use smaller bases in argvar= and arglag=."
        )
    if np.linalg.matrix_rank(spec.lag_basis(spec.lags)) < spec.lag_basis.df:
        remedy = f"The {len(spec.lags)} lags cannot carry this lag basis: simplify arglag=."
    else:
        remedy = (
            "The exposure takes too few values, repeats too regularly, or never passes a knot or "
            "threshold: use fewer knots in argvar=, or move them to where the data are."
        )
    raise ValueError(f"The cross-basis of {spec.name!r} is rank-deficient: {found}. {remedy}")


def _as_panel_variable(exposure: xr.DataArray | pd.Series) -> xr.DataArray:
    if isinstance(exposure, pd.Series) and exposure.index.nlevels == 1:
        values = exposure.to_numpy(na_value=np.nan)
        exposure = xr.DataArray(values, [("time", exposure.index)], name=exposure.name)
    if not isinstance(exposure, xr.DataArray):
        raise TypeError(
            'The exposure must be a variable of a panel, such as stc.read_panel(...)["pm10"], or '
            f"a Series indexed by time alone, not this {type(exposure).__name__}."
        )
    name = "exposure" if exposure.name is None else str(exposure.name)
    if set(exposure.dims) not in ({"time"}, set(DIMS)):
        raise ValueError(
            f"{name!r} must have the dims (region, time) or (time,), but has {exposure.dims}. "
            "Take it from the result of stc.read_panel, or rename its dims."
        )
    if exposure.dtype.kind not in "biuf":
        raise ValueError(f"{name!r} is not numeric. Convert it to numbers, with NaN where missing.")
    if "region" not in exposure.dims:
        region = exposure["region"].item() if "region" in exposure.coords else _LONE_REGION
        exposure = exposure.drop_vars("region", errors="ignore").expand_dims(region=[region])
    exposure = exposure.assign_coords({dim: exposure[dim] for dim in DIMS})
    ordered = read_panel(exposure.astype(float).to_dataset(name="exposure"))["exposure"]
    return ordered.rename(name)


def _require_variation(present: np.ndarray, name: str) -> None:
    if not present.size:
        raise ValueError(f"{name!r} is missing everywhere, so there are 0 usable rows. Fill it in.")
    if np.isinf(present).any():
        raise ValueError(f"{name!r} has infinite values. Correct them, or set them to NaN.")
    if np.ptp(present) == 0:
        raise ValueError(
            f"{name!r} is constant at {present[0]:g}, so its effect cannot be told from the "
            "intercept. Use an exposure that varies."
        )


def _require_long_run(times: np.ndarray, last_lag: int) -> None:
    longest = np.bincount(TimeAxis.of(times).runs).max()
    if longest <= last_lag:
        raise ValueError(
            f"Too few usable rows for the cross-basis: 0 usable rows and rank 0, as a lag of "
            f"{last_lag} needs {last_lag + 1} times with no gap and the longest run has {longest}. "
            "Shorten lag=, which counts time steps."
        )


def _lag_range(lag: int | tuple[int, int]) -> tuple[int, int]:
    ends = np.array([0, lag]) if np.ndim(lag) == 0 else np.asarray(lag)
    if ends.shape != (2,) or ends.dtype.kind not in "iu" or not 0 <= ends[0] <= ends[1]:
        raise ValueError(
            f"lag={lag!r} must be the last lag, as in lag=8, or the first and the last, as in "
            "lag=(2, 8), in whole time steps from 0."
        )
    return int(ends[0]), int(ends[1])


def _with_tuples(fields: dict[str, Any]) -> dict[str, Any]:
    return {name: tuple(v) if isinstance(v, list) else v for name, v in fields.items()}
