"""A fake fit of each model, in which every name would do harm if it were not kept as text."""

import geopandas as gpd
import numpy as np
import shapely
import xarray as xr
from fake_fits import fake_car_fit, fake_dlnm_fit, fake_dynamic_fit, fake_fit, grid_edges

import stcluster as stc
from stcluster.fits import group, group_names, make_fit
from stcluster.report import Results
from stcluster.zoo.catalogue import outline_of

# A formula to a spreadsheet, a tag to a browser, and mathtext that fails to draw.
TEXT = r"=<i>$\bad{$&"
REGIONS = ["007", "Łódź", "a;=1", "r3", "r4", TEXT]
MAP = gpd.GeoDataFrame(
    {"name": [f"@{TEXT}{i}" for i in range(6)]},
    geometry=[shapely.box(i % 3, i // 3, i % 3 + 1, i // 3 + 1) for i in range(6)],
    index=REGIONS,
    crs=3857,
).rename_axis("region")[::-1]
DRAWS = (2, 20)
YEARS = [2001, 2002]


def changed(fit, attrs=None, stats=None, **variables):
    """The fit with more attributes, sample stats or posterior variables."""
    groups = {name: group(fit, name) for name in group_names(fit)}
    groups["posterior"] = groups["posterior"].assign(variables).assign_attrs(attrs or {})
    if stats:
        by_draw = {name: (("chain", "draw"), values) for name, values in stats.items()}
        groups["sample_stats"] = groups.get("sample_stats", xr.Dataset()).assign(by_draw)
    return make_fit(groups)


def _named(fit, rng, *beta_dims):
    shape = (*DRAWS, *(1 for _ in beta_dims))
    coords = {dim: [TEXT if dim == "covariate" else 1] for dim in beta_dims}
    beta = xr.DataArray(rng.normal(0.5, 0.01, shape), coords, ("chain", "draw", *beta_dims))
    attrs = {"response": TEXT, "formula": f"`{TEXT}` ~ 1"}
    return changed(fit, attrs, {"lp": rng.normal(size=DRAWS)}, beta=beta)


def _labels(usual):
    """The second region is with the last in a quarter of the draws."""
    label = np.tile(usual, (*DRAWS, 1))
    label[:, ::4, 1] = usual[2]
    return label


def spanning_tree():
    rng = np.random.default_rng(0)
    fit = fake_fit(
        _labels([0, 0, 1, 0, 0, 2]),
        edges=grid_edges(2, 3),
        regions=REGIONS,
        time=YEARS,
        curve=rng.normal(size=(*DRAWS, 6, 2)),
        n_clusters=np.full(DRAWS, 3),
        constants={"response": np.ones((6, 2)), "exposure": np.full((6, 2), 2.0)},
    )
    return _named(fit, rng, "covariate")


def car(family="poisson", seed=0, expected=2.0):
    rng = np.random.default_rng(seed)
    space = np.linspace(-1, 1, 6) + rng.normal(0, 0.01, (*DRAWS, 6))
    time = rng.normal(0, 0.01, (*DRAWS, 2))
    fit = fake_car_fit(
        np.ones((6, 2)),
        expected,
        family=family,
        regions=REGIONS,
        time=YEARS,
        pointwise=rng.normal(-1 - seed, 0.1, (*DRAWS, 6, 2)),
        curve=space[..., None] + time[:, :, None],
        space_effect=space,
        time_effect=time,
    )
    return _named(fit, rng, "covariate")


def dlnm(clusters=2):
    rng = np.random.default_rng(0)
    coords = {"region": REGIONS, "time": np.arange(12)}
    exposure = xr.DataArray(rng.uniform(size=(6, 12)), coords, name=TEXT)
    basis = stc.crossbasis(exposure, lag=1, argvar={"fun": "lin"})
    # A cross-basis sorts its regions.
    order = [REGIONS.index(region) for region in basis.exposure["region"].values]
    fit = fake_dlnm_fit(
        basis,
        rng.normal(0.3, 0.01, (*DRAWS, clusters, 2)),
        _labels([0, 0, 1, 0, 0, 1])[..., order] if clusters > 1 else None,
        space_effect=(np.arange(6) + rng.normal(0, 0.01, (*DRAWS, 6)))[..., order],
        time_effect=rng.normal(size=(*DRAWS, 11)),
    )
    return _named(fit, rng, "covariate")


def dynamic_mixture():
    rng = np.random.default_rng(0)
    label = np.stack([np.zeros((*DRAWS, 6), int), _labels([0, 0, 1, 0, 0, 1])], axis=-1)
    level = np.array([[1.0], [5.0]]) + rng.normal(0, 0.1, (*DRAWS, 2, 2))
    fit = fake_dynamic_fit(label, level, regions=REGIONS, time=YEARS, crs="EPSG:4326")
    constants = group(fit, "constant_data")
    constants["knots"] = (("knot", "axis"), [[0.5, 0.5]])
    constants["knot_projection"] = (("knot", "shared_mode"), [[1.0]])
    fields = ("chain", "draw", "contrast")
    fit = changed(
        make_fit(
            {name: group(fit, name) for name in group_names(fit)} | {"constant_data": constants}
        ),
        {"correlation": "exponential", "range_km": 50.0, "distances": "globe", "periods": 2},
        field_modes=((*fields, "mode", "time"), rng.normal(size=(*DRAWS, 1, 1, 2))),
        **dict.fromkeys(["sd_field", "rho_field"], (fields, np.full((*DRAWS, 1), 0.5))),
    )
    return _named(fit, rng, "contrast", "covariate")


FITS = {make.__name__: make for make in (spanning_tree, car, dlnm, dynamic_mixture)}


def results_of(fit, *arguments):
    return Results(outline_of(fit), fit, *arguments)
