"""Choose a dynamic mixture's number of clusters by the overlap of its levels' bands."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import geopandas as gpd
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from stcluster.figures.maps import counted
from stcluster.fits import Fit, group
from stcluster.posterior.scores.criterion import waic
from stcluster.sampling.api import sample_named
from stcluster.sampling.fitting import Outcome
from stcluster.util.messages import check_count, warn_user

from .fit import DynamicFit
from .model import dynamic_mixture
from .plots import level_counts

_BAND = 0.95
_MOST_OVERLAP = 0.5


@dataclass(frozen=True, eq=False)
class LevelChoice:
    """``table`` has a row for each count that was fitted, and ``fits`` is keyed by that count."""

    table: pd.DataFrame
    chosen: int
    fits: dict[int, Fit]

    def plot(self) -> Figure:
        """Draw the levels' bands for each count."""
        return level_counts(self.table, self.fits, self.chosen, _BAND)


def choose_levels(
    formula: str,
    panel: xr.Dataset,
    sites: gpd.GeoDataFrame,
    *,
    most: int = 6,
    sampling: Mapping[str, Any] | None = None,
    **model_settings: Any,
) -> LevelChoice:
    """Fit ``stc.models.dynamic_mixture`` with 2, 3, ... clusters until two levels run together.

    That is when the 95% bands of two neighbouring levels overlap at more than half of the times.
    The count before is chosen, and WAIC is reported beside the rule. If no count up to ``most``
    overlaps so, ``most`` is chosen with a warning. If 2 does, the choice is 1, with a warning
    and no fit of its own.

    ``model_settings`` go to ``dynamic_mixture`` and ``sampling`` to ``stc.sample_many``. The fits
    are kept without their pointwise log likelihood, which is most of their size.
    """
    check_count("most", most, 2)
    if "clusters" in model_settings:
        raise TypeError("choose_levels sets clusters= itself. Give the largest count as most=.")

    # All are built first, so that bad input fails before any sampling.
    build = partial(dynamic_mixture, formula, panel, sites, **model_settings)
    candidates = {count: build(clusters=count) for count in range(2, most + 1)}
    rows, fits = [], {}
    for count, model in candidates.items():
        outcome = sample_named(
            {count: model}, sampling or {}, "With clusters={}".format, keeps_log_likelihood=False
        )[count]
        if group(outcome.fit, "posterior").attrs.get("interrupted"):
            raise KeyboardInterrupt  # half a fit cannot decide the rule
        outcome.warn()
        fits[count] = outcome.fit
        rows.append(_score(count, outcome))
        if rows[-1]["overlap"] > _MOST_OVERLAP:
            chosen = count - 1
            break
    else:
        chosen = int(most)
        warn_user(
            f"The levels are still distinct with most={most} clusters, so the rule did not stop "
            f"and {most} is only a lower bound. Raise most=, or choose on other grounds."
        )
    if chosen == 1:
        warn_user(
            "Even two levels overlap at most times, so the rule finds no clusters: chosen is 1, "
            "which has no fit. Look at .plot(), and consider a model without clusters."
        )
    return LevelChoice(pd.DataFrame(rows), chosen, fits)


def _score(count: int, outcome: Outcome) -> dict[str, Any]:
    fit, problems, converged = outcome
    row = {"clusters": count, "overlap": _overlap(fit), **waic(fit).deviance_columns()}
    warnings = counted(len(problems), "warning") if problems else "ok"
    return row | {"convergence": warnings, "converged": converged}


def _overlap(fit: Fit) -> float:
    """The share of times at which two neighbouring bands meet, for the pair that meets most."""
    bands = DynamicFit(fit).bands(_BAND)
    meet = bands["upper"].to_numpy()[:-1] >= bands["lower"].to_numpy()[1:]
    return float(meet.mean(axis=1).max())
