"""The coefficients, basis and exposures of a DLNM fit."""

from collections.abc import Mapping

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from stcluster.data.design.cross_basis import CrossBasisSpec
from stcluster.data.time_axis import TimeAxis
from stcluster.distributions.family import FAMILIES
from stcluster.fits import Fit, group, optional_group, posterior_variable
from stcluster.util.messages import show_values, unknown_name, warn_user

from .exposures import SURFACES, named_terms, specs_from_json, suffix

_REFERENCE_QUANTILE = 0.05
_GRID_POINTS = 50


def exposure_specs(fit: Fit) -> dict[str, CrossBasisSpec]:
    attrs = group(fit, "posterior").attrs
    if "crossbasis" not in attrs:
        raise ValueError(
            "This needs the fit of stc.models.dlnm, which keeps its cross-basis. For the "
            "risks of other models, use stc.fitted_risk or stc.cluster_curves."
        )
    return specs_from_json(attrs["crossbasis"])


def references_of(
    names: list[str], given: float | Mapping[str, float] | None
) -> dict[str, float | None]:
    """Each exposure's, or None for its default."""
    if given is None or isinstance(given, Mapping):
        for name in (name for name in given or () if name not in names):
            raise ValueError(unknown_name(f"reference= names no exposure: {name!r}", name, names))
        return dict.fromkeys(names) | dict(given or {})
    if len(names) > 1:
        raise ValueError(
            f"The model has several exposures. Give reference= by name, as in "
            f"{{{names[0]!r}: {given!r}}}."
        )
    return {names[0]: given}


class LaggedFit:
    """One exposure. ``eta`` has dims (chain, draw, cluster, term), with one cluster if it is
    shared, and ``exposure`` has all that the lags reach.
    """

    def __init__(self, fit: Fit, name: str | None = None) -> None:
        specs, posterior = exposure_specs(fit), group(fit, "posterior")
        if name is None and len(specs) > 1:
            raise ValueError(
                f"The model has the exposures {show_values(specs)}. Name one, as in "
                f"exposure={next(iter(specs))!r}."
            )
        self.name = next(iter(specs)) if name is None else name
        if self.name not in specs:
            raise ValueError(unknown_name(f"The model has no exposure {name!r}", name, specs))
        self.spec, self._suffix = specs[self.name], suffix(list(specs).index(self.name))
        self.family = FAMILIES[posterior.attrs["family"]]
        self.quantity, self.is_ratio = self.family.effect_measure, self.family.is_count
        terms = named_terms(self.name, self.spec)
        self.is_shared = terms[0] in posterior.indexes.get("shared_term", ())
        site = "shared_eta" if self.is_shared else "eta"
        eta = posterior_variable(fit, site).rename({SURFACES[site]: "term"})
        eta = eta.sel(term=terms) if terms[0] in eta.get_index("term") else eta
        eta = eta.drop_vars("cluster", errors="ignore") if self.is_shared else eta
        eta = eta if "cluster" in eta.dims else eta.expand_dims("cluster")
        self.eta = eta.transpose("chain", "draw", "cluster", "term").astype(float)
        self._fit, self._data = fit, group(fit, "constant_data").transpose("region", "time", ...)
        history = self._data.get(f"exposure_history{self._suffix}", self._data["basis_exposure"])
        self.exposure = history.astype(float)
        self.low, self.high = float(self.exposure.min()), float(self.exposure.max())

    def windows(self) -> tuple[np.ndarray, np.ndarray]:
        """The exposures by region, and the model's (time, lag) windows as positions in them."""
        if (kept := self._data.get(f"lag_window{self._suffix}")) is not None:
            return self.exposure.to_numpy(), kept.to_numpy().astype(int)
        # Version 0.1 kept only the exposures at the panel's times, which are often all there were.
        times = self._data["time"].to_numpy()
        order = np.argsort(times)
        exposure = self.exposure.to_numpy()[:, order]
        windows = TimeAxis.of(times[order]).sources(self.spec.lags)[np.argsort(order)]
        is_whole = ~np.isnan(self.spec.over_windows(exposure, windows)[..., 0])
        cells = optional_group(self._fit, "observed_data")
        if "cell_time" not in cells.coords:
            return exposure, windows
        rows, columns = (
            self._data.get_index(dim).get_indexer(cells[f"cell_{dim}"].to_numpy())
            for dim in ("region", "time")
        )
        is_kept = (rows >= 0) & (columns >= 0)
        if lacking := int((~is_whole[rows[is_kept], columns[is_kept]]).sum()):
            raise ValueError(
                f"This fit lacks the lag windows of {lacking:,} of its cells: stcluster 0.1 kept "
                "no exposures from before or between the panel's times. Pass all its times, or "
                "else fit the model again; with its checkpoint, that samples nothing anew."
            )
        return exposure, windows

    def reference(self, value: float | None) -> float:
        """The checked reference exposure; the 5th percentile by default."""
        if value is None:
            return float(np.nanquantile(self.exposure, _REFERENCE_QUANTILE))
        if np.ndim(value) != 0:
            raise ValueError(f"reference= must be one exposure, not {value!r}.")
        return float(self.checked(value, "reference")[0])

    def grid(self, at: ArrayLike | None) -> np.ndarray:
        """The checked exposures to predict at; evenly spaced over the data by default."""
        if at is None:
            return np.linspace(self.low, self.high, _GRID_POINTS)
        return self.checked(at, "at")

    def checked(self, given: ArrayLike, argument: str) -> np.ndarray:
        """Exposures as a vector, with a warning if the data do not cover them."""
        values = finite_vector(given, argument)
        # The slack forgives exposures that the fit stores in single precision.
        slack = 1e-6 * max(abs(self.low), abs(self.high))
        outside = values[(values < self.low - slack) | (values > self.high + slack)]
        if outside.size:
            warn_user(
                f"{argument}= has {show_values(outside)}, outside the range of {self.name!r} "
                f"in the data, {self.low:g} to {self.high:g}. The result there is extrapolated; "
                "stay within that range for one that the data support."
            )
        return values

    def to_response(self, effect: np.ndarray) -> np.ndarray:
        """An effect on the link scale as a ratio, or as it is for a Gaussian."""
        return np.exp(effect) if self.is_ratio else effect

    def coords(self) -> dict[str, np.ndarray]:
        return {dim: self.eta[dim].to_numpy() for dim in ("chain", "draw", "cluster")}

    def dataset(self, variables: dict, coords: dict, **attrs: object) -> xr.Dataset:
        """Results by chain, draw and cluster, under the exposure's name."""
        return xr.Dataset(variables, self.coords() | coords, {"exposure": self.name, **attrs})


def finite_vector(given: ArrayLike, argument: str) -> np.ndarray:
    """One number or several as a vector."""
    values = np.atleast_1d(given)
    is_numbers = values.ndim == 1 and values.size and values.dtype.kind in "iuf"
    if not is_numbers or not np.isfinite(values).all():
        raise ValueError(f"{argument}= must hold one or more finite numbers, not {given!r}.")
    return values.astype(float)


def interval(given: ArrayLike, argument: str) -> tuple[float, float]:
    """A lower and an upper exposure, either of which may be infinite."""
    ends = np.asarray(given)
    if ends.shape != (2,) or ends.dtype.kind not in "iuf" or not ends[0] <= ends[1]:
        raise ValueError(f"{argument}= must be a lower and an upper exposure, not {given!r}.")
    return float(ends[0]), float(ends[1])
