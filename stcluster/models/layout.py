"""The coordinates and constant data that every fit of a panel model carries."""

from typing import Any

import numpy as np
import xarray as xr

from stcluster.data.observations import Observations


def panel_coords(data: Observations) -> dict[str, Any]:
    region, time = np.nonzero(data.observed)
    return {
        "region": data.regions,
        "time": data.times,
        "covariate": np.array(data.covariates, dtype=str),
        "cell_region": ("cell", data.regions[region]),
        "cell_time": ("cell", data.times[time]),
    }


def panel_constants(data: Observations) -> xr.Dataset:
    """What summaries and plots need, so that they work with no model at hand."""
    return xr.Dataset(
        {
            "response": (("region", "time"), np.where(data.observed, data.y, np.nan)),
            "exposure": (("region", "time"), data.exposure),
            "edges": (("edge", "end"), data.edges),
        },
        coords={"region": data.regions, "time": data.times},
    )
