"""Which cells each fold of a cross-validation holds out."""

from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from stcluster.data.design.observations import Observations
from stcluster.data.time_axis import coordinate_text
from stcluster.posterior.cell_joins import match_times
from stcluster.util.messages import check_count

SINGLE_SHARE = 0.1


class Fold(NamedTuple):
    name: str
    held_out: np.ndarray  # over (region, time), among the cells that the model uses
    hidden: np.ndarray  # all the cells whose response the fit must not see
    periods: int  # how many the fit has, from the first


def random_folds(
    data: Observations, by_region: bool, count: int, share: float | None, rng: np.random.Generator
) -> list[Fold]:
    """No cell is in two of them."""
    if share is None:
        share = 1 / count if count > 1 else SINGLE_SHARE
    if not (isinstance(share, Real) and 0 < share < 1 and share * count <= 1 + 1e-9):
        raise ValueError(
            f"share={share!r} must lie between 0 and 1, and be at most 1 / folds, as no cell is "
            f"held out twice. There are {count} folds."
        )
    is_usable = data.observed.any(axis=1, keepdims=True) if by_region else data.observed
    units = rng.permutation(np.flatnonzero(is_usable))
    ends = np.round(share * len(units) * np.arange(1, count + 1)).astype(int)
    sizes, noun = np.diff(ends, prepend=0), "regions" if by_region else "cells"
    if not 0 < sizes.min() <= sizes.max() < len(units):
        raise ValueError(
            f"{len(units)} {noun} with data cannot give {count} folds of {share:.3g} of them each, "
            "and leave some to fit. Change folds or share."
        )
    folds = []
    for number, chosen in enumerate(np.split(units, ends)[:-1]):
        is_chosen = np.isin(np.arange(is_usable.size), chosen).reshape(is_usable.shape)
        hidden = np.broadcast_to(is_chosen, data.observed.shape)
        folds.append(Fold(f"fold {number + 1}", hidden & data.observed, hidden, len(data.times)))
    return folds


def rolling_folds(data: Observations, count: int, origins: Any, horizon: int) -> list[Fold]:
    """An origin is the last period that its fit sees."""
    check_count("horizon", horizon, 1)
    first, last = np.flatnonzero(data.observed.any(axis=0))[[0, -1]]
    if origins is None:
        positions = last - horizon - np.arange(count)[::-1]
        if positions[0] <= first:
            raise ValueError(
                f"{last + 1 - first} periods with data are too few for {count} origins, each with "
                f"two periods to fit and {horizon} to forecast. Lower folds or horizon."
            )
    else:
        asked = pd.Index(np.atleast_1d(origins))
        asked = pd.DatetimeIndex(asked) if data.times.dtype.kind == "M" else asked
        positions = np.sort(match_times(asked, pd.Index(data.times), "origins=", "the panel"))
        if not len(positions) or positions[0] <= first or positions[-1] >= last:
            ends = " and before ".join(map(coordinate_text, data.times[[first, last]]))
            raise ValueError(f"Give one or more origins, each after {ends}.")
    folds, periods = [], np.arange(len(data.times))
    for origin in positions:
        hidden = np.broadcast_to(periods > origin, data.observed.shape)
        held_out = data.observed & hidden & (periods <= origin + horizon)
        if held_out.any():
            name = f"origin {coordinate_text(data.times[origin])}"
            folds.append(Fold(name, held_out, hidden, int(origin) + 1))
    if not folds:
        raise ValueError(f"Nothing is observed in the {horizon} periods after any of the origins.")
    return folds
