"""A fit with its map, and each region's results, which the table, layer and page share."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

import geopandas as gpd
import numpy as np
import pandas as pd
import xarray as xr

from stcluster.distributions.family import FAMILIES, Family
from stcluster.figures.maps import shapes_of
from stcluster.figures.surfaces import fitted_quantity
from stcluster.fits import Fit, group, posterior_variable
from stcluster.posterior.partitions.estimates import partition
from stcluster.posterior.partitions.memberships import membership
from stcluster.posterior.scales import band
from stcluster.util.ids import id_key, match_ids
from stcluster.util.messages import unknown_name

from .markup import picture

PROB = 0.95


@dataclass(frozen=True)
class ReportOptions:
    """The choices that a report leaves open."""

    title: str | None = None
    names: str | None = None  # the map's column of place names, to show beside the ids
    threshold: float | None = None  # as in `stc.fitted_risk`
    reference: float | Mapping[str, float] | None = None  # as in `stc.rate_ratios`
    increments: Mapping[str, float] | None = None  # of covariates, as in `stc.rate_ratios`

    def check(
        self, outline: "Outline", attrs: Mapping[str, Any], regions_map: gpd.GeoDataFrame | None
    ) -> None:
        """Refuse options that do not suit a model with these attributes. It needs no draws."""
        for option in ("threshold", "reference"):
            value = getattr(self, option)
            if value is not None and option not in outline.options:
                raise ValueError(f"{option} does not apply to {attrs['model']}. Remove it.")
            values = value.values() if isinstance(value, Mapping) else [value] * (value is not None)
            if not all(isinstance(each, Real) and np.isfinite(float(each)) for each in values):
                raise ValueError(f"{option} must be a finite number, not {value}.")
        if self.threshold is not None:
            FAMILIES[attrs["family"]].check_threshold(self.threshold)
        if self.names is None:
            return
        if regions_map is None:
            raise ValueError("names is a column of the map, and there is no map. Give one.")
        columns = regions_map.columns.drop(regions_map.geometry.name)
        if self.names not in columns:
            problem = f"The map has no column {self.names!r} of names"
            raise ValueError(unknown_name(problem, self.names, columns))


def clusters_by_region(results: "Results") -> xr.Dataset:
    """Each region's cluster with its probability, and its spatial effect if there is one."""
    found = partition(results.fit).to_dataset(name="cluster")
    posterior = group(results.fit, "posterior")
    if "label" in posterior:
        shares = membership(results.fit)
        found["probability"] = shares.isel(cluster=found["cluster"].variable).variable
    if "space_effect" in posterior:
        effect = band(posterior_variable(results.fit, "space_effect"), PROB)
        found["effect"] = effect["mean"]
        found["effect_lower"], found["effect_upper"] = effect["lower"], effect["upper"]
    return found


@dataclass(frozen=True)
class Outline:
    """What a model's report holds. In ``title``, ``{}`` stands for the response."""

    title: str
    method: str
    sections: Callable[["Results"], list[Element]]
    # The columns of the table and the layer, over region or over (region, time).
    by_region: Callable[["Results"], xr.Dataset] = clusters_by_region
    options: tuple[str, ...] = ()  # the numbers among `ReportOptions` that apply
    has_sites: bool = False  # then its maps need no polygons


class Forecast(NamedTuple):
    fit: Fit  # from `stc.predict`
    threshold: float | None
    relative: bool
    map: gpd.GeoDataFrame | None  # with any new stations


class Validated(NamedTuple):
    hold_out: str
    cells: pd.DataFrame
    converged: pd.Series
    residuals: pd.DataFrame | None


@dataclass(frozen=True, eq=False)
class Results:
    """``map`` has the regions or sites, indexed by id. ``background`` is drawn behind sites."""

    outline: Outline
    fit: Fit
    map: gpd.GeoDataFrame | None = None
    options: ReportOptions = field(default_factory=ReportOptions)
    background: gpd.GeoDataFrame | None = None
    forecast: Forecast | None = None
    validation: Validated | None = None

    def __post_init__(self) -> None:
        self.options.check(self.outline, self.attrs, self.map)
        if self.map is not None:
            shapes_of(self.regions, self.map, "region")

    def mapped(self, draw: Callable, name: str, caption: str, **options: Any) -> list[Element]:
        """The picture that ``draw(fit, map, **options)`` makes, if there is a map."""
        drawn = [] if self.map is None else [draw(self.fit, self.map, **options)]
        return [picture(each, name, caption) for each in drawn]

    @property
    def attrs(self) -> Mapping[Any, Any]:
        return group(self.fit, "posterior").attrs

    @property
    def family(self) -> Family:
        return FAMILIES[self.attrs["family"]]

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
        rows = match_ids(self.regions, ids, "the fit", "the map")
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
        return self.outline.by_region(self)
