"""The mean scores and the coverage of held-out cells, from a row for each cell and method."""

import pandas as pd

COVERED = (50, 95)


def by_method(cells: pd.DataFrame) -> pd.DataFrame:
    return _means(cells, ["method"])


def by_horizon(cells: pd.DataFrame) -> pd.DataFrame:
    return _means(cells.sort_values("horizon", kind="stable"), ["horizon", "method"])


def _means(cells: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    covered = {f"coverage_{p}": (cells["pit"] - 0.5).abs() <= p / 200 for p in COVERED}
    groups = cells.assign(**covered).groupby(by, sort=False)
    table = groups[["log_score", "crps", "wis", *covered]].mean()
    return pd.concat([groups.size().rename("cells"), table], axis=1)
