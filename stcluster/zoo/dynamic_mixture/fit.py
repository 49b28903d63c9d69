"""The labels, levels and data of a dynamic mixture's fit."""

from functools import cached_property

import numpy as np
import xarray as xr

from stcluster.data.panels.panel import DIMS
from stcluster.fits import (
    Fit,
    group,
    optional_group,
    posterior_variable,
    posterior_variables,
    with_dims,
)
from stcluster.posterior.partitions.components import moving_labels
from stcluster.posterior.partitions.draws import LabelKind, label_kind
from stcluster.posterior.partitions.estimates import partition
from stcluster.posterior.scales import band
from stcluster.samplers.predictor import position_of


def response_names(fit: Fit) -> list[str]:
    names = map(str, optional_group(fit, "constant_data"))
    others = [name.removeprefix("response_") for name in names if name.startswith("response_")]
    return [str(group(fit, "posterior").attrs.get("response", "response")), *others]


class DynamicFit:
    """Variables in a fixed order of dims, with those restored that a selection dropped."""

    def __init__(self, fit: Fit, response: str | None = None, needs_levels: bool = True) -> None:
        if label_kind(fit) is not LabelKind.COMPONENTS_BY_TIME:
            raise ValueError(
                "This needs the fit of stc.models.dynamic_mixture, whose clusters change over "
                "time. For other fits, see stc.partition, stc.fitted_risk and "
                "stc.posterior_predictive."
            )
        self._fit = fit
        if needs_levels and "curve" in posterior_variables(fit):
            raise ValueError(
                "This needs the fit of stc.models.dynamic_mixture. For a localised CAR model, see "
                "stc.cluster_curves, stc.fitted_risk and, at one time, stc.plot.cluster_map."
            )
        names = response_names(fit)
        self.name = names[position := position_of(response, names)]
        self._ending = f"_{self.name}" * bool(position)
        level = posterior_variable(fit, f"level{self._ending}")
        self.level = with_dims(level, "chain", "draw", "cluster", "time")
        self.n_clusters = self.level.sizes["cluster"]
        self.n_draws = self.level.sizes["chain"] * self.level.sizes["draw"]

    @cached_property
    def label(self) -> xr.DataArray:
        """(chain, draw, region, time); each value is a position along the levels' ``cluster``."""
        label = moving_labels(self._fit)
        known = group(self._fit, "constant_data").coords
        dropped = {dim: known[dim] for dim in DIMS if dim not in label.coords}
        return with_dims(label.assign_coords(dropped), "chain", "draw", *DIMS)

    @property
    def coords(self) -> dict[str, np.ndarray]:
        return {dim: self.label[dim].to_numpy() for dim in DIMS}

    def constant(self, name: str) -> xr.DataArray:
        """A variable of ``constant_data``, at the posterior's regions and times."""
        constants = group(self._fit, "constant_data")
        if name not in constants:
            raise ValueError(
                f"The fit's constant_data lacks {name!r}. "
                "Pass the whole result of stc.sample or stc.load."
            )
        dims = DIMS if name == "response" else DIMS[:1]
        return with_dims(constants[name + self._ending * (name == "response")], *dims).sel(
            {dim: self.coords[dim] for dim in dims}
        )

    @property
    def partition(self) -> np.ndarray:
        """The most probable label over (region, time); the lower cluster if two are tied."""
        return partition(self._fit).to_numpy().reshape(self.label.shape[2:])

    def bands(self, prob: float) -> xr.Dataset:
        """The levels' ``mean``, ``lower`` and ``upper`` over (cluster, time)."""
        return band(self.level.astype(float), prob).assign_attrs(prob=prob)

    def cell_levels(self, cells: np.ndarray) -> np.ndarray:
        """The level of each cell's cluster as (draw, cell), for flat positions in the panel."""
        region, time = np.divmod(cells, self.label.sizes["time"])
        labels = self.label.to_numpy()[:, :, region, time]
        chain, draw = np.indices(labels.shape[:2])[..., None]
        levels = self.level.to_numpy()[chain, draw, labels, time]
        return levels.reshape(self.n_draws, -1).astype(float)

    @cached_property
    def noise_sd(self) -> np.ndarray:
        """As (draw, 1)."""
        variance = posterior_variable(self._fit, f"sigma2{self._ending}").to_numpy()
        return np.sqrt(variance.astype(float)).reshape(self.n_draws, 1)
