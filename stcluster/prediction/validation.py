"""``stc.cross_validate``: refit without some cells, and score the predictions of them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure
from scipy.special import logsumexp

from stcluster.data.design.cells import require_variable
from stcluster.data.design.new_cells import Wanted
from stcluster.data.panels.panel import DIMS
from stcluster.data.standardisation import FROM_OWN_CASES
from stcluster.figures.calibration import pit_histograms
from stcluster.fits import Fit
from stcluster.posterior.scores.held_out import by_horizon, by_method
from stcluster.samplers.predictor import Predictor
from stcluster.sampling.api import sample_named
from stcluster.sampling.memory import GB
from stcluster.sampling.settings import checked_seed
from stcluster.util.messages import check_choice, check_count, warn_user
from stcluster.util.precision import in_double_precision

from . import baselines
from .baselines import Known, Predicted
from .folds import Fold, random_folds, rolling_folds
from .laws import Draws, zoo_description
from .predict import refuse_incomplete
from .scores import score_cells

_MOST_DRAWN_VALUES = GB // 16


@dataclass(frozen=True, eq=False, repr=False)
class Validation:
    """``cells`` has a row for each held-out cell and method, and ``converged`` one for each fold.

    ``table`` has each method's mean scores, and ``by_horizon`` those at each step ahead.
    """

    cells: pd.DataFrame
    converged: pd.Series

    @cached_property
    def table(self) -> pd.DataFrame:
        return by_method(self.cells)

    @cached_property
    def by_horizon(self) -> pd.DataFrame:
        if "horizon" not in self.cells:
            raise ValueError('Only forecasts have a horizon. Pass hold_out="future".')
        return by_horizon(self.cells)

    def plot(self) -> Figure:
        return pit_histograms(self.cells)

    def __repr__(self) -> str:
        return (
            f"{self.table.to_string(float_format='{:.3f}'.format)}\nA higher log score is better, "
            f"and a lower CRPS or WIS. Fits that converged: {self.converged.sum()} of "
            f"{len(self.converged)}."
        )


def cross_validate(
    model: Callable,
    *,
    hold_out: Literal["cells", "regions", "future"] = "cells",
    folds: int = 5,
    share: float | None = None,
    origins: Any = None,
    horizon: int | None = None,
    season: int | None = None,
    prepare: Callable[[xr.Dataset], xr.Dataset] | None = None,
    seed: int | None = None,
    sampling: Mapping[str, Any] | None = None,
) -> Validation:
    """Score a model's predictions of data that it has not seen, beside two baselines.

    Args:
        model: From ``stc.models``. It is built and fitted anew for each fold.
        hold_out: Random cells, whole random regions, or the periods after each of some origins.
        folds: How many fits. Forecasts start from that many of the latest possible origins.
        share: Of the cells or regions, in each fold. By default 1 / ``folds``, or 0.1 for one.
        origins: The last period that each forecast's fit sees, in place of ``folds``.
        horizon: How many periods each forecast covers; 4 by default.
        season: The steps in a season, for the naive baseline; by default those in a year.
        prepare: Given a fold's panel, in which held-out responses are blank, returns it with
            anything made from the response made anew, such as expected counts.
        seed: For the folds and the predictions, and for the fits unless ``sampling`` has one.
        sampling: The settings of ``stc.sample_many``, such as an ``executor``.
    """
    check_choice("hold_out", hold_out, ("cells", "regions", "future"))
    check_count("folds", folds, 1)
    unused = {"share": share} if hold_out == "future" else {"origins": origins, "horizon": horizon}
    for name in (name for name, value in unused.items() if value is not None):
        raise ValueError(f"{name}= does not apply to hold_out={hold_out!r}. Leave it out.")
    description, predictor = zoo_description(model)
    if predictor.cannot_hold_out:
        raise ValueError(predictor.cannot_hold_out)
    if description.changes:
        raise ValueError(
            "The model is built anew for each fold, which would drop the handlers around it. "
            "Pass the model itself, with any other priors in priors=."
        )
    data, sampling = predictor.data, dict(sampling or {})
    season = baselines.usual_season(data.times) if season is None else season
    check_count("season", season, 1)
    seed = sampling.get("seed") if seed is None else seed
    if seed is None and sampling.get("checkpoint") is not None:
        raise ValueError("Give a seed, so that a run which resumes holds out the same cells.")
    seed = checked_seed(seed)
    rng = np.random.default_rng(seed)
    if hold_out == "future":
        chosen = rolling_folds(data, folds, origins, 4 if horizon is None else horizon)
    else:
        chosen = random_folds(data, hold_out == "regions", folds, share, rng)
    if prepare is None:
        _warn_of_leak(predictor)

    panels, models = {}, {}
    for fold in chosen:  # All are built first, so that bad input fails before any sampling.
        try:
            panels[fold.name] = _panel(predictor, fold, prepare)
            models[fold.name] = predictor.rebuilt(panels[fold.name].isel(time=slice(fold.periods)))
        except ValueError as error:
            raise ValueError(f"In {fold.name}: {error}") from error
    outcomes = sample_named(models, {"seed": seed} | sampling, "In {}".format, False)
    parts, converged = [], {}
    for fold in chosen:
        if (outcome := outcomes.pop(fold.name)).fit is not None:
            outcome.warn()
            given = outcome.fit, models[fold.name], panels[fold.name]
            parts.append(_scored(predictor, fold, *given, season, rng))
            converged[fold.name] = outcome.converged
    cells = pd.concat(parts, ignore_index=True)
    cells = cells if hold_out == "future" else cells.drop(columns="horizon")
    return Validation(cells, pd.Series(converged, name="converged").rename_axis("fold"))


def _warn_of_leak(predictor: Predictor) -> None:
    panel, name = predictor.data.panel, predictor.data.denominator
    if name in panel and panel[name].attrs.get("rates") == FROM_OWN_CASES:
        warn_user(
            f"The rates behind {name!r} come from all the cases, so the held-out ones reach each "
            "fit. Make it anew in prepare=, with the rates_from= of stc.expected_counts."
        )


def _panel(predictor: Predictor, fold: Fold, prepare: Callable | None) -> xr.Dataset:
    """Up to the last period that is fitted or held out."""
    panel = predictor.panel
    name = require_variable(panel, predictor.data.response, named_by="The model")
    panel[name] = (DIMS, np.where(fold.hidden, np.nan, predictor.data.recorded))
    last = np.flatnonzero(fold.held_out.any(axis=0))[-1]
    panel = panel.isel(time=slice(max(fold.periods, last + 1)))
    if prepare is None:
        return panel
    prepared = prepare(panel.copy(deep=True))
    if not isinstance(prepared, xr.Dataset) or not all(
        dim in prepared.coords and np.array_equal(prepared[dim], panel[dim]) for dim in DIMS
    ):
        raise ValueError("prepare= must return the panel, with the same regions and times.")
    return prepared.assign({name: panel[name]})


@in_double_precision
def _scored(
    whole: Predictor,
    fold: Fold,
    fit: Fit,
    model: Callable,
    panel: xr.Dataset,
    season: int,
    rng: np.random.Generator,
) -> pd.DataFrame:
    data, draws = whole.data, Draws(fit, model)
    wanted = draws.predictor.wanted(fit, panel, None)
    periods = np.searchsorted(data.times, wanted.times)
    is_scored = _scored_cells(fold, fold.held_out[:, periods], wanted)
    held_out, exposure = np.zeros_like(fold.held_out), data.exposure.copy()
    held_out[:, periods], exposure[:, periods] = is_scored, wanted.cells.exposure
    y, (rows, columns) = data.y[held_out], np.nonzero(is_scored)

    draws.at_most(_MOST_DRAWN_VALUES / len(y))
    values, totals = [], []
    for _, _, laws in draws.laws(wanted.cells, int(rng.integers(2**31))):
        own = laws.at(is_scored)
        values.append(own.sample(rng))
        totals.append(logsumexp(own.log_prob(y), axis=0))
    drawn = np.concatenate(values)
    methods = {"model": Predicted(drawn, logsumexp(totals, axis=0) - np.log(len(drawn)))}

    seen = np.where(fold.hidden, np.nan, data.recorded)
    known = Known(seen, exposure, data.family)
    if np.isfinite(seen[rows]).any(axis=1).all():
        methods["naive"] = baselines.naive(known, held_out, y, season, rng)
    complete = known._replace(response=np.where(data.observed, seen, np.nan))
    methods["pooled"] = baselines.pooled(complete, held_out, y, rng)

    places = {"region": data.regions[rows], "time": wanted.times[columns]}
    places |= {"horizon": periods[columns] + 1 - fold.periods, "observed": y}
    return pd.concat(
        pd.DataFrame({"method": method, "fold": fold.name, **places}).join(
            score_cells(y, each, rng)
        )
        for method, each in methods.items()
    )


def _scored_cells(fold: Fold, held_out: np.ndarray, wanted: Wanted) -> np.ndarray:
    is_scored = held_out & ~wanted.is_incomplete
    if not is_scored.any():
        refuse_incomplete(wanted)
    if lost := int(fold.held_out.sum() - is_scored.sum()):
        warn_user(
            f"In {fold.name}: {lost:,} held-out cells are not scored, as they lack "
            f"{' or '.join(wanted.lacking)}."
        )
    return is_scored
