"""Check each CAR form by simulation-based calibration.

python models/car_forms_study.py [--seed N]
"""

import warnings
from typing import Any
from unittest import mock

import networkx as nx
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import xarray as xr
from study import calibration_ranks, main, with_drawn

import stcluster as stc
from stcluster.zoo.car import model as car_module

FORMS = {
    **{
        form: {"form": form}
        for form in ("anova", "ar1", "ar2", "linear", "separate", "trends", "localised")
    },
    "III": {"interaction": "III", "time_effect": "rw1"},
    **{
        f"{kind} {walk}": {"interaction": kind, "time_effect": walk}
        for kind in ("II", "IV")
        for walk in ("rw1", "rw2")
    },
    "bym2": {"space_effect": "bym2"},
}
SPREAD = 0.3  # in place of the data's, which the default priors would follow


def quantities(draws: xr.Dataset) -> pd.DataFrame:
    """The first entry of every variable that has no ties."""
    names = [name for name in draws if name not in ("label", "trend", "level")]
    return pd.DataFrame(
        {n: draws[n].values[0].reshape(draws.sizes["draw"], -1)[:, 0] for n in names}
    )


def calibration(seed: int) -> pd.Series:
    """On binomial counts, over a map with two components and an island."""
    warnings.filterwarnings("ignore", ".*connected components")
    graph = nx.Graph([(0, 1), (1, 2), (0, 2), (2, 3), (4, 5)])
    graph.add_node(6)
    cells = {"x": np.random.default_rng(seed).normal(size=(7, 5)), "y": 15.0, "n": 30.0}
    design = xr.Dataset(
        {name: (("region", "time"), np.full((7, 5), values)) for name, values in cells.items()},
        {"region": np.arange(7), "time": np.arange(5)},
    )
    found, priors = {}, {"intercept": dist.Normal(0.0, 1.0), "beta": dist.Normal(0.0, 0.5)}
    for name, settings in FORMS.items():

        def build(settings: dict = settings, **drawn: np.ndarray) -> Any:
            with mock.patch.object(car_module, "link_scale", lambda data: (0.0, SPREAD)):
                panel = with_drawn(design, **drawn)
                return stc.models.car(
                    "y ~ x", panel, graph, family="binomial", trials="n", priors=priors, **settings
                )

        print(name)
        found[name] = calibration_ranks(build, quantities, seed)
    return pd.concat(found)


if __name__ == "__main__":
    main(__doc__, calibration)
