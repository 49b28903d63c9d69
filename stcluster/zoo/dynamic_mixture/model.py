"""The dynamic space-time mixture of Paci and Finazzi."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

import geopandas as gpd
import jax
import numpy as np
import numpyro.distributions as dist
import xarray as xr
from pyproj import CRS

from stcluster.data.design.cells import cell_table
from stcluster.data.design.covariates import covariate_table
from stcluster.data.design.formula import parse_formula
from stcluster.data.design.observations import Observations
from stcluster.data.design.stations import station_points, with_site_covariates
from stcluster.distributions.point_fields import (
    CORRELATIONS,
    Correlation,
    PointField,
    in_straight_lines,
    point_field,
)
from stcluster.posterior.partitions.draws import LabelKind
from stcluster.samplers.description import Description
from stcluster.samplers.sampler import Model
from stcluster.samplers.tempered_sweeps import mixture_sampler
from stcluster.util.ids import match_ids
from stcluster.util.messages import check_choice, check_count
from stcluster.zoo import layout
from stcluster.zoo.priors import Priors, require_unbounded, resolve_priors, sd_from_gamma_precision
from stcluster.zoo.regression import FIXED_EFFECT_WIDTH, intercept_reference, link_scale

from .body import DynamicBody
from .predictor import StationPredictor
from .responses import OWN_SITES, prepare_each, response_of
from .sweep import dynamic_sweep
from .variogram import variogram_range

WEIGHTS = ("space_time", "space", "time", "constant")
MOST_CLUSTERS = 20
_PROJECTED_DISTANCES = "it took the lengths of a distorted projection for those on the ground"
DIMS = {
    "label": ("region", "time"),
    "level": ("cluster", "time"),
    "sigma2": (),
    "beta": ("contrast", "covariate"),
    **dict.fromkeys(["rho_level", "tau2_level"], ("cluster",)),
    **dict.fromkeys(["intercept", "rho_field", "sd_field"], ("contrast",)),
}
CONDITIONS = "the levels, the noise and the mixing weights, with the labels summed out"


def dynamic_mixture(
    formula: str,
    panel: xr.Dataset,
    sites: gpd.GeoDataFrame,
    *,
    clusters: int,
    weights: str = "space_time",
    correlation: str = "exponential",
    range_km: float | None = None,
    priors: Priors = None,
) -> Model:
    """Stations that move between ordered levels of a continuous response.

    Args:
        formula: The response, and the covariates of the mixing weights, such as
            ``"pm10 ~ elevation"``. These are variables of the panel or columns of ``sites``.
            With several responses, as in ``"pm10 + no2 ~ 1"``, the first orders the clusters.
        panel, sites: From ``read_panel`` and ``read_sites``.
        clusters: How many levels there are. See ``stc.choose_levels``.
        weights: How the weights vary beside the covariates: ``"space_time"``, ``"space"``,
            ``"time"`` or ``"constant"``.
        correlation: ``"exponential"``, ``"matern32"`` or ``"matern52"``.
        range_km: The correlation's range. By default it is fitted to the response's variogram.
        priors: ``"paper"``, or ``{site: NumPyro distribution}`` to replace some defaults.
    """
    rebuild = layout.rebuilder(dynamic_mixture, locals())
    _check_settings(clusters, weights, correlation, range_km)
    stations = station_points(sites)
    panel = with_site_covariates(panel, stations.table)
    joint_formula = formula
    (formula, data), *rest = prepare_each(joint_formula, panel)
    others = {f"_{each.response}": each for _, each in rest}
    for each in (data, *others.values()):
        if each.observed.sum() <= clusters:
            raise ValueError(
                f"{each.response!r} has too few different values for {clusters} clusters. Check "
                "the column, or use fewer clusters."
            )
    layout.warn_of_uneven_times(data.times)
    rows = match_ids(data.regions, stations.table.index, "the panel", "the sites")
    constants = layout.panel_constants(data).drop_vars(["edges", "position", "exposure"])
    for name, values in zip(("site_x", "site_y"), stations.coordinates[rows].T, strict=True):
        constants[name] = ("region", values)
    constants.update(_covariates(formula, panel, data))
    attrs: dict[str, Any] = {"conditions_on": CONDITIONS, "weights": weights}
    attrs |= {"crs": stations.crs, "periods": len(data.times)}
    attrs |= {"joint_formula": joint_formula} if others else {}
    attrs["distances"] = "globe" if stations.spherical else "plane"

    space = None
    if weights == "time":
        space = PointField(np.ones((1, 1)), np.zeros(0, int), np.zeros(0))
    elif weights != "constant":
        points = stations.points[rows]
        if range_km is None:
            response = constants["response"].values
            range_km = variogram_range(response, points, correlation, stations.spherical)
        shape = Correlation(correlation, float(range_km), stations.spherical)
        space, knots, projection = point_field(points, shape)
        attrs |= {"correlation": correlation, "range_km": shape.range_km}
        constants["knots"] = (("knot", "axis"), knots)
        constants["knot_projection"] = (("knot", "shared_mode"), projection)

    with jax.enable_x64(True):
        body = DynamicBody(
            y=np.ascontiguousarray(data.y.T),
            observed=np.ascontiguousarray(data.observed.T),
            cells=np.nonzero(data.observed),
            design=np.ascontiguousarray(data.design.T),
            space=space,
            priors=_priors(data, others, weights, priors),
            reference=intercept_reference(data, priors),
            response=data.response,
            clusters=int(clusters),
            others=tuple(response_of(each, ending) for ending, each in others.items()),
        )
    modes = ("contrast", "mode", "time" if "rho_field" in body.priors else "all_times")
    is_unprojected = stations.spherical and not CRS(stations.crs).is_geographic
    own = Description(
        body,
        dims={**DIMS, "field_modes": modes},
        coords={"contrast": np.arange(1, clusters)},
        constant_data=constants,
        attrs=attrs,
        sampler=partial(mixture_sampler, dynamic_sweep(body)),
        rebased=_rebased if "knots" in constants else None,
        corrections=(_PROJECTED_DISTANCES,) * is_unprojected,
        predictor=StationPredictor(
            body,
            data,
            rebuild,
            in_straight_lines(stations.points[rows], stations.spherical),
            tuple(others.values()),
        ),
    )
    for ending, each in others.items():
        own = _with_response(own, each, ending)
    return layout.panel_model("dynamic_mixture", formula, data, LabelKind.COMPONENTS_BY_TIME, own)


def _with_response(own: Description, data: Observations, ending: str) -> Description:
    layout.require_own_name(data.response, own.dims)
    region, time = np.nonzero(data.observed)
    places = {"region": data.regions[region], "time": data.times[time]}
    coords = {f"cell{ending}_{dim}": (f"cell{ending}", ids) for dim, ids in places.items()}
    dims = {name + ending: DIMS[name] for name in OWN_SITES} | {data.response: (f"cell{ending}",)}
    values = {f"response{ending}": (("region", "time"), data.recorded)}
    return replace(own, constant_data=own.constant_data.assign(values)).named(coords, dims)


def _rebased(description: Description, saved: Mapping[str, np.ndarray]) -> Description:
    """The same model along a checkpoint's modes. Another machine finds other eigenvectors."""
    body: Any = description.body
    own = body.space.loadings
    candidates = (array for path, array in saved.items() if path.endswith("space.loadings"))
    theirs = next((array for array in candidates if array.dtype == own.dtype), own)
    if theirs.shape != own.shape or np.array_equal(theirs, own):
        return description
    probes = np.random.default_rng(0).normal(size=(len(own), 3))
    if not np.allclose(own @ (own.T @ probes), theirs @ (theirs.T @ probes), atol=1e-8):
        return description
    body = replace(body, space=body.space._replace(loadings=theirs))
    projection = description.constant_data["knot_projection"]
    turned = projection.copy(data=projection.to_numpy() @ np.linalg.lstsq(own, theirs)[0])
    constants = description.constant_data.assign(knot_projection=turned)
    sampler = partial(mixture_sampler, dynamic_sweep(body))
    return replace(description, body=body, sampler=sampler, constant_data=constants)


def _covariates(formula: str, panel: xr.Dataset, data: Observations) -> dict[str, tuple]:
    """What the formula reads, so that a fit can evaluate it at new places."""
    parsed = parse_formula(formula, panel)
    cells = cell_table(panel.sortby("time"), data.regions, [parsed.response, *parsed.variables])
    table = covariate_table(parsed, cells, data.observed.ravel())
    return {
        f"covariate_{name}": (
            ("region", "time"),
            np.array(column.tolist()).reshape(data.y.shape),
            {"levels": parsed.levels[name]} if name in parsed.levels else {},
        )
        for name, column in table.items()
    }


def _check_settings(clusters: Any, weights: str, correlation: str, range_km: Any) -> None:
    check_count("clusters", clusters, 2, MOST_CLUSTERS)
    check_choice("weights", weights, WEIGHTS)
    check_choice("correlation", correlation, CORRELATIONS)
    if not (range_km is None or (isinstance(range_km, Real) and 0 < float(range_km) < np.inf)):
        raise ValueError(
            f"range_km={range_km!r} must be a positive number of kilometres. Leave it out to have "
            "it chosen from the variogram."
        )


def _priors(
    data: Observations, others: dict[str, Observations], weights: str, given: Priors
) -> dict[str, dist.Distribution]:
    default, paper = dict[str, dist.Distribution](), dict[str, dist.Distribution]()
    responses = {"": data} | others
    for ending, each in responses.items():
        centre, spread = link_scale(each)
        default[f"level{ending}"] = dist.Normal(centre, FIXED_EFFECT_WIDTH * spread)
        default[f"sigma2{ending}"] = dist.LogNormal(2 * np.log(spread / 2), 3.0)
        default[f"rho_level{ending}"] = dist.Uniform(-1.0, 1.0)
        default[f"tau2_level{ending}"] = dist.LogNormal(2 * np.log(spread / 4), 2.0)
        paper[f"level{ending}"] = dist.Normal(0.0, 100.0)
        paper |= {name + ending: dist.InverseGamma(2.0, 1.0) for name in ("sigma2", "tau2_level")}
    default["intercept"] = dist.Normal(0.0, FIXED_EFFECT_WIDTH)
    if data.covariates:
        default["beta"] = dist.Normal(0.0, FIXED_EFFECT_WIDTH / data.design.std((0, 1)))
    if weights != "constant":
        default["sd_field"] = dist.HalfNormal(2.0)
    if "time" in weights:
        default["rho_field"] = dist.Uniform(-1.0, 1.0)
    paper |= dict.fromkeys(["intercept", "beta"], dist.Normal(0.0, 100.0))
    paper["sd_field"] = sd_from_gamma_precision(2.0, 1.0)
    priors = resolve_priors(given, default, paper)
    for name in (f"level{ending}" for ending in responses):
        if not isinstance(priors[name], dist.Normal):
            raise ValueError(f"The prior for {name!r} is that of the first period. Give a Normal.")
    require_unbounded(priors, ("intercept", "beta"))
    if data.covariates:
        priors["beta"] = priors["beta"].expand([len(data.covariates)])
    return priors
