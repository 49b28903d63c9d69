"""The draws of a panel model's fit, cell by cell, with the cell effects put back."""

from collections.abc import Iterator

import numpy as np
import xarray as xr
from scipy import stats
from scipy.special import betaln, gammaln

from stcluster.fits import Fit, by_chain_and_draw, group, optional_group, posterior_with_fields

from .cell_effects import draw_cell_effects
from .partitions.draws import curve_draws
from .scales import INVERSE_LINKS

_BLOCK_ENTRIES = 2**16  # small enough for the temporary arrays to stay in cache


def blocks(n_cells: int, n_draws: int) -> Iterator[np.ndarray]:
    """Runs of cell positions, each short enough to work on with all its draws at once."""
    step = max(1, _BLOCK_ENTRIES // n_draws)
    for start in range(0, n_cells, step):
        yield np.arange(start, min(start + step, n_cells))


def has_cell_effect(fit: Fit) -> bool:
    """Whether this is a fit of counts from ``stc.models`` with a cell effect integrated out."""
    posterior = optional_group(fit, "posterior")
    of_counts = posterior.attrs.get("family") in set(INVERSE_LINKS) - {"gaussian"}
    return of_counts and ("cell_sd" in posterior or "tau2_interaction" in posterior)


class CellDraws:
    """Cells are flat positions in (region, time), and results have the shape (draw, cell)."""

    def __init__(self, fit: Fit, seed: int) -> None:
        self.curve = curve_draws(fit)
        self._posterior = posterior_with_fields(fit)
        self.family = str(self._posterior.attrs.get("family"))
        if self.family not in INVERSE_LINKS or set(self.curve.dims[2:]) != {"region", "time"}:
            raise ValueError(
                "This needs the fit of a model from stc.models, with its family and with 'curve' "
                "over region and time. Select with lists, as in fit.sel(time=[2007])."
            )
        self.curve = self.curve.transpose("chain", "draw", "region", "time")
        self.n_draws = self.curve.shape[0] * self.curve.shape[1]
        self._has_effect = has_cell_effect(fit)
        self._rng = np.random.default_rng(seed)
        if self._has_effect:
            data = group(fit, "constant_data").sel(region=self.curve.region, time=self.curve.time)
            self._count, self._exposure = (
                data[name].transpose("region", "time").to_numpy().ravel()
                for name in ("response", "exposure")
            )

    def predictor(self, cells: np.ndarray) -> np.ndarray:
        """The curve plus a fresh draw of the cell effect, if the model has one."""
        curve = self._at(self.curve, cells)
        if not self._has_effect:
            return curve
        if "cell_sd" in self._posterior:
            sd = self._at(self._posterior["cell_sd"], cells)
        else:
            sd = np.sqrt(self._at(self._posterior["tau2_interaction"], cells))
        count, exposure = self._count[cells], self._exposure[cells]
        return curve + draw_cell_effects(
            self._rng, self.family, count, exposure, curve, sd, self._dispersion(cells)
        )

    def conditional_log_likelihood(self, cells: np.ndarray) -> np.ndarray:
        """The log probability of each observed count, given a draw of its cell effect."""
        count, exposure = self._count[cells], self._exposure[cells]
        predictor, dispersion = self.predictor(cells), self._dispersion(cells)
        if self.family == "poisson":
            return stats.poisson.logpmf(count, exposure * np.exp(predictor))
        # On the logit scale, since a probability rounds to 1 long before its logit is large.
        if dispersion is None:
            logit, failures = predictor, exposure - count
            ways = gammaln(exposure + 1) - gammaln(count + 1) - gammaln(failures + 1)
        else:
            logit, failures = predictor + np.log(exposure / dispersion), dispersion
            ways = -betaln(count + 1, dispersion) - np.log(count + dispersion)
        return ways - count * np.logaddexp(0, -logit) - failures * np.logaddexp(0, logit)

    def _dispersion(self, cells: np.ndarray) -> np.ndarray | None:
        if self.family != "negative_binomial":
            return None
        return self._at(self._posterior["dispersion"], cells)

    def _at(self, variable: xr.DataArray, cells: np.ndarray) -> np.ndarray:
        """A variable that is by cell, by region or the same everywhere, at these cells."""
        variable = by_chain_and_draw(variable)
        region, time = np.divmod(cells, self.curve.sizes["time"])
        positions = {"region": region, "time": time}
        index: tuple = (..., *(positions[str(dim)] for dim in variable.dims[2:]))
        return variable.to_numpy()[index].reshape(self.n_draws, -1).astype(float)
