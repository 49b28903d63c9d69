"""What strata change in a DLNM's checks, in its fit's layout and in the cells to predict."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from stcluster.data.design.cells import cell_table, refuse_cells
from stcluster.data.design.new_cells import Wanted
from stcluster.data.design.observations import Observations
from stcluster.samplers.description import Description

from .exposures import Exposure, by_site
from .strata import Strata, require_variation_within, strata_of, stratum_numbers

CONDITIONS = "each stratum's total, each region's cluster and all other parameters"


def stratifiers(strata: str | Sequence[str] | None) -> tuple[str, ...]:
    """Empty without strata."""
    if strata is None:
        return ()
    names = [strata] if isinstance(strata, str) else strata
    if not isinstance(names, Sequence) or not all(isinstance(name, str) for name in names):
        raise ValueError(f"strata= takes names, as in ['year', 'month'], not {strata!r}.")
    return tuple(dict.fromkeys(["region", *names]))


def checked_strata(
    names: Sequence[str],
    data: Observations,
    matrices: dict[str, np.ndarray],
    exposures: list[Exposure],
) -> Strata | None:
    if not names:
        return None
    if not data.family.is_count or data.family.has_trials:
        raise ValueError(
            f"strata= is for counts of cases, and the family is {data.family.name!r}. Use "
            "family='poisson', or 'negative_binomial' to allow overdispersion."
        )
    panel = data.panel.sel(time=data.times)
    numbers = stratum_numbers(names, panel, data.regions)
    refuse_cells(
        (data.observed & (numbers < 0)).ravel(),
        cell_table(panel, data.regions, []),
        [],
        f"A variable of strata= is missing where {data.response!r} is observed. Fill it in.",
    )
    strata = strata_of(numbers, data.y, data.observed)
    is_free = by_site(exposures, [each.basis.spec.is_unpenalised for each in exposures])
    terms = by_site(exposures, [each.terms for each in exposures])
    columns = [np.moveaxis(data.design, 2, 0), *(matrices[n][is_free[n]] for n in matrices)]
    labels = [*data.covariates, *(str(term) for n in matrices for term in terms[n][is_free[n]])]
    require_variation_within(strata, np.concatenate(columns), labels)
    return strata


def described(
    own: Description, strata: Strata, names: Sequence[str], data: Observations
) -> Description:
    """An observation is a stratum, which its region and its first time name."""
    rows, columns = np.divmod(strata.cells[:, 0], len(data.times))
    places = {"stratum_region": data.regions[rows], "stratum_time": data.times[columns]}
    attrs = {**own.attrs, "conditions_on": CONDITIONS, "strata": ", ".join(names)}
    coords = {name: ("stratum", values) for name, values in places.items()}
    return replace(own, attrs=attrs).named(coords, {data.response: ("stratum", "slot")})


def with_totals(
    wanted: Wanted, names: Sequence[str], panel: xr.Dataset, data: Observations
) -> Wanted:
    """The cells to predict form their own strata. Without a response, the fit's is taken."""
    response = wanted.response
    if np.isnan(response).all():
        fitted = np.pad(data.recorded, ((0, 0), (0, 1)), constant_values=np.nan)[wanted.cells.rows]
        columns = data.panel.get_index("time").get_indexer(wanted.times)
        response = fitted[:, columns]
    is_bad = (response < 0) | (response % 1 > 0) | np.isinf(response)
    if is_bad.any():
        raise ValueError(f"{data.response!r} must be whole numbers, 0 or more. Correct new_data.")
    numbers = stratum_numbers(names, panel, wanted.regions)
    lacking = {
        "a value of each variable of strata=": numbers < 0,
        f"a count of {data.response!r} towards their stratum's total": np.isnan(response),
    }
    lacking = {**wanted.lacking, **{what: cells for what, cells in lacking.items() if cells.any()}}
    wanted = replace(wanted, lacking=lacking)
    is_used = ~wanted.is_incomplete
    numbers = np.unique(np.where(is_used, numbers, -1), return_inverse=True)[1].reshape(
        is_used.shape
    )
    totals = np.bincount(numbers.ravel(), np.where(is_used, response, 0.0).ravel())[numbers]
    own = wanted.cells.own | {"stratum": numbers, "total": totals}
    return replace(wanted, cells=replace(wanted.cells, own=own))
