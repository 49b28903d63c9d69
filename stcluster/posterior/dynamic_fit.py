"""The labels, levels and data of a dynamic mixture's fit."""

from functools import cached_property

import numpy as np
import xarray as xr

from stcluster.data.panels.panel import DIMS
from stcluster.fits import Fit, group, posterior_variable

from .partitions.draws import is_dynamic, label_shares
from .scales import band_quantiles


class DynamicFit:
    """Variables in a fixed order of dims, with those restored that a selection dropped."""

    def __init__(self, fit: Fit) -> None:
        if not is_dynamic(fit):
            raise ValueError(
                "This needs the fit of stc.models.dynamic_mixture, whose clusters change over "
                "time. For other fits, see stc.partition, stc.fitted_risk and "
                "stc.posterior_predictive."
            )
        self._fit = fit
        self.name = str(group(fit, "posterior").attrs.get("response", "response"))
        self.level = with_dims(posterior_variable(fit, "level"), "chain", "draw", "cluster", "time")
        self.n_clusters = self.level.sizes["cluster"]
        self.n_draws = self.level.sizes["chain"] * self.level.sizes["draw"]

    @cached_property
    def label(self) -> xr.DataArray:
        """(chain, draw, region, time); each value is a position along the levels' ``cluster``."""
        posterior = group(self._fit, "posterior")
        if self.n_clusters == 1 and "label" not in posterior:
            cells = with_dims(group(self._fit, "constant_data")["response"], *DIMS)
            axes = [self.level["chain"], self.level["draw"], cells["region"], self.level["time"]]
            zeros = np.broadcast_to(np.int8(0), [len(axis) for axis in axes])
            return xr.DataArray(zeros, [(axis.name, axis.to_numpy()) for axis in axes])
        label = with_dims(posterior_variable(self._fit, "label"), "chain", "draw", *DIMS)
        if label.dtype.kind not in "iu":
            raise ValueError(
                f"'label' must hold whole numbers, but its type is {label.dtype}. Select draws "
                "with .sel or .isel, since .where leaves missing values."
            )
        is_whole = np.array_equal(self.level["cluster"], np.arange(self.n_clusters))
        if not is_whole or label.to_numpy().min() < 0 or label.to_numpy().max() >= self.n_clusters:
            raise ValueError(
                "The fit's labels refer to clusters that it no longer holds in order. Pass the "
                "fit with all its clusters, and select from the result instead."
            )
        return label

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
        return with_dims(constants[name], *dims).sel({dim: self.coords[dim] for dim in dims})

    @cached_property
    def membership(self) -> xr.DataArray:
        """The share of draws with each label, over (region, time, cluster)."""
        labels = self.label.to_numpy()
        # One region at a time, as counting widens each one-byte label to eight.
        shares = [label_shares(labels[:, :, i], self.n_clusters) for i in range(labels.shape[2])]
        coords = {**self.coords, "cluster": np.arange(self.n_clusters)}
        return xr.DataArray(np.array(shares), coords, (*DIMS, "cluster"), name="membership")

    @property
    def partition(self) -> xr.DataArray:
        """The most probable label over (region, time); the lower cluster if two are tied."""
        likeliest = self.membership.to_numpy().argmax(axis=-1)
        return xr.DataArray(likeliest, self.coords, DIMS, name="cluster")

    def as_selected(self, result: xr.DataArray) -> xr.DataArray:
        """A result without the dims that a selection, such as of one time, dropped from the fit."""
        posterior = group(self._fit, "posterior")
        holder = posterior if "label" in posterior else group(self._fit, "constant_data")
        return result.squeeze([dim for dim in DIMS if dim not in holder.dims])

    def bands(self, prob: float) -> xr.Dataset:
        """The levels' ``mean``, ``lower`` and ``upper`` over (cluster, time)."""
        draws, dims = self.level.to_numpy().astype(float), ("cluster", "time")
        lower, upper = np.quantile(draws, band_quantiles(prob), axis=(0, 1))
        summary = {"mean": draws.mean(axis=(0, 1)), "lower": lower, "upper": upper}
        return xr.Dataset(
            {name: (dims, values) for name, values in summary.items()},
            {dim: self.level[dim].to_numpy() for dim in dims},
            {"prob": prob},
        )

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
        variance = posterior_variable(self._fit, "sigma2").to_numpy()
        return np.sqrt(variance.astype(float)).reshape(self.n_draws, 1)


def with_dims(variable: xr.DataArray, *dims: str) -> xr.DataArray:
    """The variable with exactly these dims, of length one where a selection dropped them."""
    return variable.expand_dims([dim for dim in dims if dim not in variable.dims]).transpose(*dims)
