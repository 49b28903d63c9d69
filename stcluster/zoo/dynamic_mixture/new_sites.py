"""A dynamic mixture's membership probabilities at places that have no station."""

import geopandas as gpd
import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import softmax

from stcluster.data.design.cells import cell_table, refuse_cells
from stcluster.data.design.covariates import covariate_table
from stcluster.data.design.formula import parse_formula
from stcluster.data.design.matrix import design_at
from stcluster.data.panels.panel import DIMS
from stcluster.fits import Fit, by_chain_and_draw, group
from stcluster.old_fits import refuse_wrong_model
from stcluster.posterior.cell_joins import match_times
from stcluster.util.ids import match_ids

from .fields import accumulated, loadings_at, stations_of, whole_posterior
from .fit import DynamicFit

MOST_DRAWS = 1000


def membership_at(
    fit: Fit, sites: gpd.GeoDataFrame, panel: xr.Dataset | None = None, *, seed: int = 0
) -> xr.DataArray:
    """Each cluster's probability at new sites, over (region, time, cluster).

    It is the posterior mean of the mixing weights, over up to 1,000 evenly spaced draws. In each,
    the field is drawn at the new site given its values at the stations.

    Args:
        sites: From ``read_sites``, with the formula's covariates as columns.
        panel: The covariates that vary in time, at the new sites and at the fit's times.
    """
    clusters, posterior = DynamicFit(fit).n_clusters, whole_posterior(fit)
    constants, attrs = group(fit, "constant_data"), posterior.attrs
    stations = stations_of(sites, attrs)
    design = _design(attrs, constants, stations.table, panel)
    loadings, left = loadings_at(stations, attrs, constants)

    names = ("intercept", "beta", "sd_field", "rho_field", "field_modes")
    values = {n: by_chain_and_draw(posterior[n]).to_numpy() for n in names if n in posterior}
    draws = list(np.ndindex(values["intercept"].shape[:2]))
    draws = draws[:: -(-len(draws) // MOST_DRAWS)]
    rng, total = np.random.default_rng(seed), np.zeros((clusters, *design.shape[:2]))
    for draw in draws:
        own = {name: array[draw] for name, array in values.items()}
        logits = np.zeros_like(total)
        logits[1:] += own["intercept"][:, None, None]
        if "beta" in own:
            logits[1:] += np.moveaxis(design @ own["beta"].T, -1, 0)
        if "field_modes" in own:
            field = loadings @ own["field_modes"][:, : loadings.shape[1]]
            field += left[:, None] * rng.standard_normal(field.shape)
            logits[1:] += accumulated(field, own)
        total += softmax(logits, axis=0)
    coords = [
        ("region", stations.table.index.to_numpy()),
        ("time", posterior["time"].to_numpy()),
        ("cluster", np.arange(clusters)),
    ]
    return xr.DataArray(np.moveaxis(total, 0, -1) / len(draws), coords, name="membership")


def _design(
    attrs: dict, constants: xr.Dataset, table: pd.DataFrame, panel: xr.Dataset | None
) -> np.ndarray:
    """``(site, time, covariate)``."""
    ids, times = table.index.to_numpy(), constants.get_index("time")
    fitted = {
        str(name).removeprefix("covariate_"): values.transpose(*DIMS).to_numpy().ravel()
        for name, values in constants.items()
        if str(name).startswith("covariate_")
    }
    new = xr.Dataset(coords={"region": ids, "time": times})
    new[attrs["response"]] = np.nan
    for name in set(fitted) - set(DIMS):
        if panel is not None and name in panel:
            names = "the new sites", "the panel"
            rows = match_ids(ids, panel["region"].to_numpy(), *names)
            columns = match_times(times, panel.get_index("time"), *names)
            values = panel[[name, *DIMS]].isel(region=rows, time=columns)[name]
            new[name] = (values.dims, values.to_numpy())
        elif name in table:
            new[name] = ("region", table[name].to_numpy())
        if name not in new or new[name].isnull().any():
            raise ValueError(
                f"The formula needs {name!r} at every new site. Give it as a column of the sites "
                "or, if it varies in time, as a variable of panel=."
            )
        new[name].attrs = constants[f"covariate_{name}"].attrs
    formula = parse_formula(attrs["formula"], new)
    cells = cell_table(new, ids, [formula.response, *formula.variables])
    if not fitted:
        return np.zeros((len(ids), len(times), 0))
    table = covariate_table(formula, cells, np.zeros(len(cells), bool))
    if "time" in fitted:
        table["time"] = np.tile(fitted["time"][: len(times)], len(ids))
    observed = constants["response"].transpose(*DIMS).notnull().to_numpy().ravel()
    design, corrections = design_at(formula, pd.DataFrame(fitted), observed, table)
    if "cells_used" not in attrs:
        refuse_wrong_model("; ".join(corrections))
    message = "A term is infinite or undefined at the new places. Correct their covariates."
    refuse_cells(~np.isfinite(design).all(axis=1), cells, list(formula.variables), message)
    return design.reshape(len(ids), len(times), -1)
