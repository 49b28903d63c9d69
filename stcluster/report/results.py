"""A fit with its map, and each region's results, which the table, layer and page share."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import geopandas as gpd
import numpy as np
import xarray as xr

from stcluster.figures.maps import shapes_of
from stcluster.figures.panels import band
from stcluster.figures.surfaces import fitted_quantity
from stcluster.fits import Fit, group, posterior_variable
from stcluster.posterior.partitions.estimates import partition
from stcluster.posterior.partitions.memberships import membership
from stcluster.posterior.risk import fitted_risk
from stcluster.posterior.scales import INVERSE_LINKS
from stcluster.util.ids import id_key, match_ids
from stcluster.util.messages import unknown_name

PROB = 0.95
MODELS = ("spanning_tree", "car", "dlnm", "dynamic_mixture")


@dataclass(frozen=True)
class ReportOptions:
    """The choices that a report leaves open.

    Attributes:
        title: The page's heading.
        names: The map's column of place names, to show beside the ids.
        threshold: For a CAR model, as in `stc.fitted_risk`.
        reference: For a DLNM, as in `stc.relative_risk`.
    """

    title: str | None = None
    names: str | None = None
    threshold: float | None = None
    reference: float | None = None

    def check(self, attrs: Mapping[str, Any], regions_map: gpd.GeoDataFrame | None) -> None:
        """Refuse options that do not suit a model with these attributes. It needs no draws."""
        for option, model in (("threshold", "car"), ("reference", "dlnm")):
            value = getattr(self, option)
            if value is not None and attrs["model"] != model:
                raise ValueError(f"{option} applies only to the model {model}. Remove it.")
            if value is not None and not np.isfinite(value):
                raise ValueError(f"{option} must be a finite number, not {value}.")
        if self.threshold is not None:
            least, most = INVERSE_LINKS[attrs["family"]](np.array([-np.inf, np.inf]))
            if not least < self.threshold < most:
                raise ValueError(
                    f"threshold={self.threshold} must lie between {least:g} and {most:g} for the "
                    f"{attrs['family']} family."
                )
        if self.names is None:
            return
        if regions_map is None:
            raise ValueError("names is a column of the map, and there is no map. Give one.")
        columns = regions_map.columns.drop(regions_map.geometry.name)
        if self.names not in columns:
            problem = f"The map has no column {self.names!r} of names"
            raise ValueError(unknown_name(problem, self.names, columns))


@dataclass(frozen=True, eq=False)
class Results:
    """``map`` has the regions or sites, indexed by id. ``background`` is drawn behind sites."""

    fit: Fit
    map: gpd.GeoDataFrame | None = None
    options: ReportOptions = field(default_factory=ReportOptions)
    background: gpd.GeoDataFrame | None = None

    def __post_init__(self) -> None:
        if self.attrs.get("model") not in MODELS:
            raise ValueError(
                f"A report needs the fit of one of the models {', '.join(MODELS)}. "
                "For a model of your own, use stc.plot."
            )
        self.options.check(self.attrs, self.map)
        if self.map is not None:
            shapes_of(self.regions, self.map, "region")

    @property
    def attrs(self) -> Mapping[Any, Any]:
        return group(self.fit, "posterior").attrs

    @property
    def regions(self) -> np.ndarray:
        return group(self.fit, "constant_data")["region"].to_numpy()

    @property
    def is_relative(self) -> bool:
        """Whether 1 means "as expected"."""
        return fitted_quantity(self.fit) == "relative risk"

    @property
    def scale_note(self) -> str:
        """How to read the fitted values, as a sentence to append."""
        if self.is_relative:
            return " A relative risk of 1 is as expected, and 1.5 is 50% more."
        if fitted_quantity(self.fit) == "rate":
            return " That is the count divided by the population or other denominator, if any."
        return ""

    @cached_property
    def names(self) -> np.ndarray | None:
        """Each region's place name, if the options ask for them."""
        if self.map is None or self.options.names is None:
            return None
        ids = self.map.index
        rows = match_ids(self.regions, ids, wanted_name="the fit", available_name="the map")
        return np.array([id_key(name) for name in self.map[self.options.names].iloc[rows]])

    @cached_property
    def titles(self) -> np.ndarray:
        """What to call each region in a sentence."""
        if self.names is None:
            return self.regions.astype(str)
        pairs = zip(self.names, self.regions, strict=True)
        return np.array([f"{name} ({id_})" if name else str(id_) for name, id_ in pairs])

    @cached_property
    def by_region(self) -> xr.Dataset:
        """Labels, risks or effects, over region or over (region, time)."""
        if self.attrs["model"] == "car":
            risk = fitted_risk(self.fit, threshold=self.options.threshold, prob=PROB)
            return risk.rename(mean="estimate")
        found = partition(self.fit).to_dataset(name="cluster")
        posterior = group(self.fit, "posterior")
        if "label" in posterior:
            shares = membership(self.fit)
            found["probability"] = shares.isel(cluster=found["cluster"].variable).variable
        if "space_effect" in posterior:
            effect = band(posterior_variable(self.fit, "space_effect"), PROB)
            found["effect"] = effect["mean"]
            found["effect_lower"], found["effect_upper"] = effect["lower"], effect["upper"]
        return found
