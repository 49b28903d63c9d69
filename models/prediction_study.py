"""Check that predictions cover as they should, on simulated and on real data.

    python models/prediction_study.py [simulated] [held_out] [us_covid] [dengue] [--seed N]

All but the first read their data from the folder named by STCLUSTER_DATA.
"""

import tempfile
import warnings
from collections.abc import Callable
from itertools import islice
from typing import Any

import networkx as nx
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import xarray as xr
from study import REPLICATES, data_folder, main, measured, picture

import stcluster as stc

SIDE, FITTED, AHEAD, HIDDEN = 5, 12, 4, 30
SHORT = {"chains": 1, "warmup": 200, "draws": 300, "progress": False}
AT_ONCE = 20
BELO_HORIZONTE, MUNICIPALITIES = 3106200, 40


def around(median: float) -> dist.Distribution:
    return dist.LogNormal(np.log(median), 0.3)


def small_models(rng: np.random.Generator) -> tuple[xr.Dataset, dict[str, Callable]]:
    """A panel, and each model as a function of one. The priors do not depend on the data."""
    graph, periods = (
        nx.convert_node_labels_to_integers(nx.grid_2d_graph(SIDE, SIDE)),
        FITTED + AHEAD,
    )
    shape = SIDE**2, periods + 1
    cells = {"x": rng.normal(size=shape), "y": rng.poisson(10, shape), "n": np.full(shape, 30)}
    whole = xr.Dataset(
        {name: (("region", "time"), 1.0 * values) for name, values in cells.items()},
        {"region": np.arange(SIDE**2), "time": np.arange(periods + 1)},
    )
    lon, lat = rng.uniform(size=(2, SIDE**2))
    sites = stc.read_sites(pd.DataFrame({"region": range(SIDE**2), "lon": lon, "lat": lat}))
    lines = {"argvar": {"fun": "lin"}, "arglag": {"fun": "integer"}}
    basis = stc.crossbasis(whole.x.rename("exposure"), lag=1, **lines)
    level = {"intercept": dist.Normal(-1.0, 0.3)}
    fixed = level | {"beta": dist.Normal(0.0, 0.2)}

    def car(panel: xr.Dataset) -> Any:
        priors = fixed | {f"tau2_{name}": around(0.04) for name in ("space", "time", "interaction")}
        return stc.models.car("y ~ x", panel, graph, family="binomial", trials="n", priors=priors)

    def spanning_tree(panel: xr.Dataset) -> Any:
        priors = fixed | {"rw1_sd": around(0.15), "cell_sd": around(0.15)}
        counts = {"family": "poisson", "expected": "n", "priors": priors}
        return stc.models.spanning_tree(
            "y ~ x", panel, graph, latent="rw1", log_penalty=0, max_clusters=6, **counts
        )

    def dlnm(panel: xr.Dataset) -> Any:
        priors = level | dict.fromkeys(["sd_spatial", "sd_iid", "sd_time"], around(0.1))
        priors |= {"eta": dist.Normal(0.0, 0.3), "dispersion": around(10)}
        counts = {"family": "negative_binomial", "expected": "n", "priors": priors}
        return stc.models.dlnm(
            "y ~ 1", panel, graph, basis, clusters=2, time_effect="rw1", **counts
        )

    def dynamic_mixture(panel: xr.Dataset) -> Any:
        priors = {"level": dist.Normal(0.0, 2.0), "sigma2": around(0.5), "tau2_level": around(0.05)}
        priors |= {"rho_level": dist.Uniform(0.9, 1.0), "intercept": dist.Normal(0.0, 0.5)}
        settings = {"clusters": 2, "range_km": 20.0, "priors": priors | {"sd_field": around(1)}}
        return stc.models.dynamic_mixture("y ~ 1", panel, sites, **settings)

    builders = car, spanning_tree, dlnm, dynamic_mixture
    return whole.isel(time=slice(1, None)), {build.__name__: build for build in builders}


def coverage_of(build: Callable, design: xr.Dataset, seed: int) -> pd.DataFrame:
    """Each replicate's data are a draw from the prior, over the later periods too."""
    rng, parts = np.random.default_rng(seed), []
    prior = stc.prior_predictive(build(design), draws=REPLICATES, seed=seed)
    truths = prior.prior_predictive.y.values.reshape(-1, *design.y.shape)
    horizon = np.broadcast_to((np.arange(FITTED + AHEAD) + 1 - FITTED).clip(0), design.y.shape)
    hidden = np.zeros(design.y.shape, bool)
    hidden[np.divmod(rng.choice(SIDE**2 * FITTED, HIDDEN, replace=False), FITTED)] = True
    hidden |= horizon > 0
    for first in range(0, REPLICATES, AT_ONCE):
        models = {
            str(index): build(
                design.assign(y=design.y.copy(data=truths[index]).where(~hidden)).head(time=FITTED)
            )
            for index in range(first, min(first + AT_ONCE, REPLICATES))
        }
        with warnings.catch_warnings(action="ignore"):
            for name, fit in stc.sample_many(models, seed=seed + first, **SHORT).items():
                new_data = design.assign(exposure=design.x)
                found = stc.predict(fit, models[name], new_data, seed=seed + int(name))
                draws, y = found.predictions.y.values[0][:, hidden], truths[int(name)][hidden]
                rank = (draws < y).sum(axis=0) + rng.random(len(y)) * ((draws == y).sum(axis=0) + 1)
                off = np.abs(rank / (len(draws) + 1) - 0.5)
                covered = pd.DataFrame({"50%": off <= 0.25, "95%": off <= 0.475})
                parts.append(100 * covered.groupby(horizon[hidden]).mean())
    return pd.concat(parts).groupby(level=0).agg(["mean", "sem"]).rename(index={0: "held out"})


def simulated(seed: int) -> None:
    design, builders = small_models(np.random.default_rng(seed))
    for name, build in builders.items():
        with measured():
            print(f"{name}\n{coverage_of(build, design, seed).round(1).T}")


def read(name: str) -> tuple[xr.Dataset, Any]:
    folder = data_folder(f"data/{name}")
    panel = stc.read_panel(next(folder.glob("panel.csv*")))
    if (folder / "sites.csv").exists():
        return panel, stc.read_sites(folder / "sites.csv")
    return panel, stc.read_graph(folder / "edges.csv")


def own_mean(panel: xr.Dataset) -> xr.Dataset:
    """The US data's expected count, from the weeks that a fit may see."""
    return panel.assign(expected=panel.cases.mean("time").broadcast_like(panel.cases))


def one_rate(panel: xr.Dataset) -> xr.Dataset:
    rate = panel.cases.sum() / panel.population.where(panel.cases.notnull()).sum()
    return panel.assign(expected=rate * panel.population)


def held_out(seed: int) -> None:
    """Each fold holds out a tenth. A small panel has more, to score 600 cells or so."""
    counts, belgium = {"family": "poisson", "expected": "expected"}, read("belgium_covid")
    models = {
        "glasgow_respiratory": stc.models.car(
            "observed ~ jsa + price + pm10", *read("glasgow_respiratory"), **counts
        ),
        "us_covid": stc.models.spanning_tree(
            "cases ~ 1", *read("us_covid"), latent="rw1", **counts
        ),
        "belgium_covid": stc.models.dlnm(
            "cases ~ 1",
            *belgium,
            stc.crossbasis(belgium[0].bc, lag=8),
            family="negative_binomial",
            expected="population",
        ),
        "airbase_pm10": stc.models.dynamic_mixture(
            "pm10 ~ elevation", *read("airbase_pm10"), clusters=3
        ),
    }
    for name, model in models.items():
        with measured():
            folds = {"glasgow_respiratory": 5, "us_covid": 3}.get(name, 1)
            prepare = own_mean if name == "us_covid" else None
            found = stc.cross_validate(
                model,
                folds=folds,
                share=0.1,
                prepare=prepare,
                seed=seed,
                sampling={"progress": False},
            )
            print(f"{name}\n{found}")
        found.plot().savefig(picture(f"pit_{name}.png"))


def forecasts(name: str, model: Any, origins: Any, prepare: Callable, seed: int) -> None:
    """The checkpoints let a second naive baseline be scored with no more sampling."""
    with tempfile.TemporaryDirectory() as folder:
        sampling = {"chains": 2, "progress": False, "checkpoint": folder}
        settings = {"origins": origins, "prepare": prepare, "seed": seed, "sampling": sampling}
        for season in (None, 1) if name == "dengue" else (None,):
            with measured():
                found = stc.cross_validate(model, hold_out="future", season=season, **settings)
                print(f"season={season}\n{found}\n{found.by_horizon.round(3).to_string()}")
    found.plot().savefig(picture(f"pit_{name}_forecasts.png"))


FORECASTER = {"family": "negative_binomial", "expected": "expected", "form": "ar1"}


def us_covid(seed: int) -> None:
    panel, graph = read("us_covid")
    for name, rho_time in (("us_covid", None), ("us_covid_walk", 1.0)):
        model = stc.models.car("cases ~ 1", own_mean(panel), graph, rho_time=rho_time, **FORECASTER)
        forecasts(name, model, panel.time.values[18:-AHEAD:4], own_mean, seed)


def dengue(seed: int) -> None:
    panel, graph = read("minas_dengue")
    near = list(islice(nx.bfs_tree(graph, BELO_HORIZONTE, sort_neighbors=sorted), MUNICIPALITIES))
    panel = one_rate(panel.sel(region=near, time=slice("2022", None)))
    model = stc.models.car("cases ~ 1", panel, graph.subgraph(near), **FORECASTER)
    forecasts("dengue", model, panel.time.values[-47:-AHEAD:6], one_rate, seed)


if __name__ == "__main__":
    main(__doc__, simulated, held_out, us_covid, dengue)
