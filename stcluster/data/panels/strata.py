"""The strata, such as age groups, that tell apart the rows of one region and time."""

import itertools
import re

import numpy as np
import pandas as pd

from stcluster.data.tables.remarks import TOTAL
from stcluster.util.ids import id_key
from stcluster.util.messages import show_rows, show_values, warn_user
from stcluster.util.spelling import fold

_EVERYONE = re.compile(
    rf"{TOTAL}|all(?: (?:ages|races|sexes|persons|groups))?|both(?: sexes)?|persons|overall"
)


def index_strata(table: pd.DataFrame, names: tuple[str, ...]) -> tuple[pd.DataFrame, np.ndarray]:
    """The distinct strata, as text, and the position of each row among them."""
    if not names:
        return pd.DataFrame(index=range(1)), np.zeros(len(table), int)
    keys = pd.DataFrame({name: stratum_keys(table[name]) for name in names})
    if (is_blank := (keys == "").any(axis=1).to_numpy()).any():
        raise ValueError(
            f"Some rows have no stratum in {show_values(names)}. Fill it in, or drop them if they "
            f"are totals.{show_rows(table[is_blank])}"
        )
    for name in names:
        _check_levels(name, keys[name].unique().tolist())
    index, distinct = pd.MultiIndex.from_frame(keys).factorize(sort=True)
    return distinct.to_frame(index=False, name=list(names)), index


def stratum_keys(column: pd.Series) -> np.ndarray:
    codes, distinct = pd.factorize(column, use_na_sentinel=False)
    return np.array([id_key(each) for each in distinct], object)[codes]


def _check_levels(name: str, levels: list[str]) -> None:
    if len(levels) > 1 and (totals := [each for each in levels if _EVERYONE.fullmatch(fold(each))]):
        raise ValueError(
            f"{name!r} has {show_values(totals)} beside its parts, so people would be counted "
            "twice. Drop those rows, or rename the level if it is no total."
        )
    for first, second in itertools.pairwise(sorted(levels, key=fold)):
        if fold(first) == fold(second):
            warn_user(
                f"{name!r} has both {first!r} and {second!r}, which are read as different strata. "
                "Spell each one way."
            )
