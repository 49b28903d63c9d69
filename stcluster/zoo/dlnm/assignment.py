"""The covariates of the regions' cluster probabilities."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from stcluster.data.design.cells import cell_table
from stcluster.data.design.formula import parse_formula
from stcluster.data.design.matrix import build_design
from stcluster.data.design.observations import Observations
from stcluster.data.geography.region_rows import Rows, split_ids
from stcluster.data.tables.columns import category_order
from stcluster.util.ids import match_ids
from stcluster.util.messages import show_values

INTERCEPT = "Intercept"


class LabelDesign(NamedTuple):
    names: list[str]
    matrix: np.ndarray  # (term, region): ones, and then the covariates about their means


def label_design(text: str, data: Observations, region_data: pd.DataFrame | None) -> LabelDesign:
    if not isinstance(text, str):
        raise ValueError(f"assign_by must be a formula's right side, such as 'imd', not {text!r}.")
    panel = data.panel.assign_coords(region=data.regions[: data.panel.sizes["region"]])
    panel = _with_columns(panel.reindex(region=data.regions), region_data)
    try:
        formula = parse_formula(f"`{data.response}` ~ {text.strip().removeprefix('~')}", panel)
    except ValueError as error:
        where = " A map's columns count if it is given as region_data=." * (region_data is None)
        raise ValueError(f"In assign_by: {error}{where}") from error
    if formula.offsets:
        raise ValueError("assign_by takes no offset(). Leave it out.")
    by_region = cell_table(panel, data.regions, formula.variables).groupby("region", sort=False)
    for name in set(formula.variables) - {"region"}:
        counts = by_region[name].nunique()
        if (counts > 1).any():
            raise ValueError(
                f"A region keeps its cluster, but {name!r} in assign_by changes over time in "
                f"{show_values(counts.index[counts > 1])}. Give one value for each region, as in "
                f"panel.assign({name}=panel[{name!r}].mean('time'))."
            )
        if (counts == 0).any():
            raise ValueError(
                f"{name!r} in assign_by is missing for {show_values(counts.index[counts == 0])}. "
                "Fill it in, or leave those regions out."
            )
    cells = by_region.first().reset_index().assign(**{data.response: 0.0})
    design = build_design(formula, cells, np.ones(len(cells), bool))
    centred = design.matrix - design.matrix.mean(axis=0)
    return LabelDesign([INTERCEPT, *design.names], np.vstack([np.ones(len(cells)), centred.T]))


def _with_columns(panel: xr.Dataset, table: pd.DataFrame | None) -> xr.Dataset:
    if table is None:
        return panel
    if not isinstance(table, pd.DataFrame):
        raise TypeError(
            f"region_data must be a map or a DataFrame, not {type(table).__name__}. Read the file "
            "with geopandas.read_file or pandas.read_csv."
        )
    ids, columns = split_ids(Rows(table), "region", "region_data")
    rows = match_ids(panel["region"].to_numpy(), ids, "the panel", "region_data")
    columns = columns.select_dtypes(exclude="geometry").iloc[rows]
    new = (name for name in columns if name not in panel.variables)
    return panel.assign(
        {name: ("region", columns[name].to_numpy(), category_order(columns[name])) for name in new}
    )
