"""What a zoo model tells `stc.predict` and `stc.cross_validate` about itself."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Protocol

import geopandas as gpd
import numpy as np
import xarray as xr
from jax import Array
from numpyro.distributions import Distribution

from stcluster.data.design.new_cells import NewCells, Wanted, wanted_cells
from stcluster.data.design.observations import Observations
from stcluster.fits import Fit
from stcluster.util.ids import match_ids
from stcluster.util.messages import unknown_name

from .sampler import Model


class Body(Protocol):
    def __call__(self) -> None: ...

    def predict(self, sites: Mapping[str, Array], cells: NewCells) -> Distribution:
        """The law of the response over (region, time), given one draw as the fit holds it.

        Whatever that draw leaves open, such as later periods, it samples with NumPyro.
        """


def position_of(response: str | None, names: list[str]) -> int:
    if response is not None and response not in names:
        raise ValueError(unknown_name(f"The model has no response {response!r}", response, names))
    return 0 if response is None else names.index(response)


@dataclass(frozen=True, eq=False)
class Predictor:
    """A model whose cells need more than a design and an exposure has a subclass."""

    body: Body
    data: Observations
    builder: Callable[..., Model]  # of the same model, from another ``panel=``

    @property
    def panel(self) -> xr.Dataset:
        """The model's input, with a row for each of its regions."""
        panel, regions = self.data.panel, self.data.regions
        return panel.assign_coords(region=regions[: panel.sizes["region"]]).reindex(region=regions)

    @property
    def neighbours(self) -> np.ndarray:
        """Pairs of positions, between which residuals should not be correlated."""
        return self.data.edges

    @property
    def cannot_hold_out(self) -> str | None:
        """Why, with a remedy."""
        return None

    def of(self, response: str | None) -> "Predictor":
        """For one of the model's responses; by default the first."""
        position_of(response, [self.data.response])
        return self

    def rebuilt(self, panel: xr.Dataset) -> Model:
        return self.builder(panel=panel)

    def wanted(self, fit: Fit, panel: xr.Dataset | None, sites: gpd.GeoDataFrame | None) -> Wanted:
        """``panel`` is checked and has increasing times. By default it is the model's own."""
        if sites is not None:
            raise ValueError(
                "Only a dynamic mixture predicts at new stations. For a new region, add it to the "
                "graph and to the panel, with no response, and fit again."
            )
        panel = self.panel if panel is None else panel
        if "region" not in panel.dims:
            panel = panel.assign_coords(region=self.data.regions)
        rows = match_ids(panel["region"].to_numpy(), self.data.regions, "the new data", "the fit")
        return wanted_cells(
            self.data, self.with_constants(panel, rows), self.data.regions[rows], rows
        )

    def with_constants(self, panel: xr.Dataset, rows: np.ndarray) -> xr.Dataset:
        """A variable that the model has by region alone holds at all times. A new row is -1."""
        own = self.panel
        names = [n for n in own.data_vars if own[n].dims == ("region",) and n not in panel]
        by_row = (
            own[names].assign_coords(region=np.arange(own.sizes["region"])).reindex(region=rows)
        )
        return panel.assign({name: by_row[name].variable for name in names})
