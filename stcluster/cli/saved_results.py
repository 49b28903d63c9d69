"""A run's predictions and validation on disk, marked with what they are of.

The report takes in only those that are of its own fit.
"""

import hashlib
from dataclasses import replace
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import xarray as xr

from stcluster import fits
from stcluster.data import read_sites
from stcluster.fits import PREDICTED_CELLS, PREDICTIONS, Fit, group
from stcluster.report import Results
from stcluster.report.results import Forecast, Validated
from stcluster.storage import load, save
from stcluster.util.messages import warn_user

from . import outputs
from .run_file import Run, located

_MARK = "stcluster_results_of"
_PREDICTED = PREDICTIONS, PREDICTED_CELLS
_DATA = ("response", "exposure", "basis_exposure")


def save_predictions(run: Run, predicted: Fit) -> None:
    """Without the fit's draws, but with all that the pictures and tables of predictions need."""
    groups = {
        name: group(predicted, name) for name in (*_PREDICTED, "observed_data", "constant_data")
    }
    groups["posterior"] = _without_draws(group(predicted, "posterior").attrs)
    save(fits.make_fit(groups, {_MARK: _of_draws(predicted)}), run.folder / outputs.PREDICTED_DRAWS)


def save_validation(run: Run, found: Validated, constants: xr.Dataset, attrs: dict) -> None:
    tables = {"cells": found.cells, "folds": found.converged.astype(np.int8).reset_index()}
    if found.residuals is not None:
        tables["residuals"] = found.residuals.reset_index()
    groups = {
        name: xr.Dataset({key: ("row", _plain(column)) for key, column in table.items()})
        for name, table in tables.items()
    }
    groups["posterior"] = _without_draws(attrs)
    marks = {_MARK: _of_model(run, constants, attrs), "hold_out": found.hold_out}
    save(fits.make_fit(groups, marks), run.folder / outputs.SCORED_CELLS)


def _without_draws(attrs: dict) -> xr.Dataset:
    """ArviZ drops a group that has no variable."""
    return xr.Dataset({"draws_kept": 0}, attrs=attrs)


def _plain(column: pd.Series) -> np.ndarray:
    values = column.to_numpy()
    return values.astype(str) if values.dtype.kind == "O" else values


def is_ours(path: Path) -> bool:
    return _loaded(path) is not None


def _loaded(path: Path) -> Fit | None:
    """A user may have a file of their own by that name."""
    try:
        saved = load(path)
    except (OSError, ValueError):
        return None
    return saved if _MARK in saved.attrs else None


def with_saved_results(run: Run, results: Results) -> Results:
    fit, options = results.fit, run.predict
    if (saved := _current(run, outputs.PREDICTED_DRAWS, "predict", _of_draws(fit))) is not None:
        groups = {name: group(fit, name) for name in fits.group_names(fit)}
        groups |= {name: group(saved, name) for name in _PREDICTED}
        regions_map = results.map if options.sites is None else _with_new_sites(run, results.map)
        forecast = Forecast(fits.make_fit(groups), options.threshold, options.relative, regions_map)
        results = replace(results, forecast=forecast)
    mark = _of_model(run, group(fit, "constant_data"), dict(results.attrs))
    if (saved := _current(run, outputs.SCORED_CELLS, "validate", mark)) is not None:
        tables = {
            n: group(saved, n).to_dataframe() for n in fits.group_names(saved) if n != "posterior"
        }
        converged = tables["folds"].set_index("fold")["converged"].astype(bool)
        residuals = tables["residuals"].set_index("statistic") if "residuals" in tables else None
        found = Validated(saved.attrs["hold_out"], tables["cells"], converged, residuals)
        results = replace(results, validation=found)
    return results


def new_sites(run: Run) -> gpd.GeoDataFrame | None:
    if run.predict.sites is None:
        return None
    with located(run.path, "predict"):
        reading: dict = run.tables.get("sites", {}) | {"source": run.predict.sites}
        return read_sites(**reading)


def _with_new_sites(run: Run, fitted: gpd.GeoDataFrame | None) -> gpd.GeoDataFrame | None:
    if fitted is None or (new := new_sites(run)) is None:
        return fitted
    both = pd.concat([fitted.geometry, new.to_crs(fitted.crs).geometry])
    return both[~both.index.astype(str).duplicated()].to_frame()


def _current(run: Run, name: str, command: str, mark: str) -> Fit | None:
    if (saved := _loaded(run.folder / name)) is None or saved.attrs[_MARK] == mark:
        return saved
    warn_user(
        f"{run.folder / name} is of another fit or model, so the report leaves it out. To make it "
        f"anew, run stcluster {command} with --overwrite."
    )
    return None


def _of_draws(fit: Fit) -> str:
    return _digest(group(fit, "sample_stats")["lp"].to_numpy())


def _of_model(run: Run, constants: xr.Dataset, attrs: dict) -> str:
    names = sorted(map(str, constants))
    data = [
        constants[name].to_numpy()
        for start in _DATA
        for name in names
        if name.rstrip("_0123456789") == start
    ]
    settings = [run.written_model, attrs.get("crossbasis"), f"{attrs.get('design_digest', 0):.6f}"]
    return _digest(*data, np.array(repr(settings)))


def _digest(*arrays: np.ndarray) -> str:
    return hashlib.sha256(b"".join(np.ascontiguousarray(a).tobytes() for a in arrays)).hexdigest()
