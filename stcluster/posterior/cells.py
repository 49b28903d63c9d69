"""The draws of a panel model's fit, cell by cell, with the cell effects put back."""

from collections.abc import Hashable, Iterator

import jax
import numpy as np
import xarray as xr

from stcluster import fits
from stcluster.distributions import Counts
from stcluster.distributions.family import COUNT_FAMILIES
from stcluster.fits import Fit, by_chain_and_draw, group
from stcluster.util.compilation import compiled
from stcluster.util.lazy import Entries

from .cell_effects import draw_cell_effects
from .partitions.draws import LabelKind, label_kind
from .scales import family_of

_BLOCK_ENTRIES = 2**16  # small enough for the temporary arrays to stay in cache
_log_prob = compiled(Counts.log_prob)


def blocks(n_cells: int, n_draws: int) -> Iterator[np.ndarray]:
    """Runs of cell positions, each short enough to work on with all its draws at once."""
    step = max(1, _BLOCK_ENTRIES // n_draws)
    for start in range(0, n_cells, step):
        yield np.arange(start, min(start + step, n_cells))


def curve_draws(fit: Fit) -> xr.DataArray:
    """The posterior's ``curve``, the linear predictor of each cell."""
    if "crossbasis" in group(fit, "posterior").attrs:
        raise ValueError(
            "A DLNM fit keeps no curve over time. For the exposure's effects, use "
            "stc.relative_risk, stc.plot.lag_surfaces or stc.plot.cumulative_risk; for the "
            "spatial and temporal effects, stc.plot.effects."
        )
    if label_kind(fit) is LabelKind.COMPONENTS_BY_TIME and "curve" not in fits.posterior_variables(
        fit
    ):
        raise ValueError(
            "A dynamic mixture keeps no curve for each region. For each cell's mean and interval, "
            "use stc.impute; for the levels, stc.cluster_curves or stc.plot.levels; for maps, "
            "stc.plot.period_maps."
        )
    return fits.posterior_variable(fit, "curve")


def made_up_cells(fit: Fit, curve: xr.DataArray) -> np.ndarray:
    """Over the curve's (region, time): the cells for which the model had to make up a covariate."""
    constants = fits.optional_group(fit, "constant_data")
    if "made_up" not in constants:
        return np.zeros((curve.sizes["region"], curve.sizes["time"]), bool)
    marks = constants["made_up"].sel(region=curve["region"], time=curve["time"])
    return marks.transpose("region", "time").to_numpy().astype(bool)


def has_cell_effect(fit: Fit) -> bool:
    """Whether this is a fit of counts from ``stc.models`` with a cell effect integrated out."""
    posterior = fits.optional_group(fit, "posterior")
    of_counts = posterior.attrs.get("family") in COUNT_FAMILIES
    return of_counts and ("cell_sd" in posterior or "tau2_interaction" in posterior)


class CellDraws:
    """Cells are flat positions in (region, time), and results have the shape (draw, cell)."""

    def __init__(self, fit: Fit, seed: int) -> None:
        self.curve = curve_draws(fit)
        self._posterior = fits.posterior_with_fields(fit)
        if (family := family_of(fit)) is None or set(self.curve.dims[2:]) != {"region", "time"}:
            raise ValueError(
                "This needs the fit of a model from stc.models, with its family and with 'curve' "
                "over region and time. Select with lists, as in fit.sel(time=[2007])."
            )
        self.family = family
        self.curve = fits.with_dims(self.curve, "chain", "draw", "region", "time")
        self._readers: dict[Hashable, tuple[tuple, Entries]] = {}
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
        data = COUNT_FAMILIES[self.family.name], self._count[cells], self._exposure[cells]
        return curve + draw_cell_effects(self._rng, *data, curve, sd, self._dispersion(cells))

    def conditional_log_likelihood(self, cells: np.ndarray) -> np.ndarray:
        """The log probability of each observed count, given a draw of its cell effect."""
        given = self.family.name, self.predictor(cells), self._exposure[cells]
        with jax.enable_x64(True):
            counts = Counts(*given, dispersion=self._dispersion(cells))
            return np.asarray(_log_prob(counts, self._count[cells]))

    def _dispersion(self, cells: np.ndarray) -> np.ndarray | None:
        has_one = self.family.has_dispersion
        return self._at(self._posterior["dispersion"], cells) if has_one else None

    def _at(self, variable: xr.DataArray, cells: np.ndarray) -> np.ndarray:
        """A variable that is by cell, by region or the same everywhere, at these cells."""
        if variable.name not in self._readers:
            variable = by_chain_and_draw(variable)
            self._readers[variable.name] = variable.dims[2:], Entries(variable)
        dims, read = self._readers[variable.name]
        region, time = np.divmod(cells, self.curve.sizes["time"])
        positions, entries = {"region": region, "time": time}, np.zeros(1, int)
        for dim in dims:
            entries = entries * self.curve.sizes[dim] + positions[dim]
        return read(entries).reshape(self.n_draws, -1).astype(float)
