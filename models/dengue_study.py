"""Fit the spanning-tree model to dengue in the 853 municipalities of Minas Gerais.

    python models/dengue_study.py [weekly] [simulated] [seasonal] [--seed N]

All read their data from the folder named by STCLUSTER_DATA. Pictures go to study-output/.
"""

from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np
import xarray as xr
from scipy.optimize import brentq
from study import data_folder, main, measured, picture

import stcluster as stc

SETTINGS = {"family": "poisson", "expected": "expected", "log_penalty": np.log(1e-6)}
LENGTHS = {"warmup": 1000, "draws": 600, "progress": False}
TRUE_CLUSTERS = 30


def read() -> tuple[xr.Dataset, nx.Graph, Path]:
    folder = data_folder("data/minas_dengue")
    panel, graph = stc.read_panel(folder / "panel.csv.gz"), stc.read_graph(folder / "edges.csv")
    return panel, graph, folder / "map.geojson"


def one_season(panel: xr.Dataset) -> xr.Dataset:
    panel = panel.sel(time=slice("2022-07-01", "2023-07-31"))
    return panel.assign(expected=panel.population * panel.cases.sum() / panel.population.sum())


def chains_of(model: Any, seed: int) -> tuple[Any, list[xr.DataArray]]:
    """One chain starts from a single cluster, and one from all regions apart."""
    with measured():
        fit = stc.sample(model, chains=2, seed=seed, **LENGTHS)
    estimates = [stc.partition(fit.sel(chain=[chain])) for chain in range(2)]
    print(f"Clusters {[int(e.max()) + 1 for e in estimates]}; ARI {stc.ari(*estimates):.3f}")
    mixing = stc.partition_mixing(fit)
    settled = mixing.rhat[mixing.in_doubt] < 1.1
    print(
        f"Spread {mixing.spread:.2f}; R-hat of the score {mixing.score_rhat:.2f}, and under 1.1 "
        f"for {settled.mean():.0%} of the {len(settled)} borders in doubt; "
        f"mean scores {mixing.score.mean('draw').values.round()}"
    )
    print(fit.sample_stats.mean().to_pandas().round(3).to_dict(), flush=True)
    return fit, estimates


def weekly(seed: int) -> None:
    panel, graph, outlines = read()
    model = stc.models.spanning_tree(
        "cases ~ 1", one_season(panel), graph, latent="rw1", **SETTINGS
    )
    stc.plot.overview(chains_of(model, seed)[0], outlines).savefig(picture("dengue_weekly.png"))


def simulated(seed: int) -> None:
    """Clusters grow from random centres. Their curves wander around the state's own."""
    (panel, graph, _), rng = read(), np.random.default_rng(seed)
    panel, regions = one_season(panel), panel.region.values.tolist()
    centres = rng.choice(regions, TRUE_CLUSTERS, replace=False).tolist()
    cells = nx.voronoi_cells(graph, centres)
    number = {region: c for c, centre in enumerate(centres) for region in cells[centre]}
    truth = xr.DataArray([number[region] for region in regions], {"region": regions})

    state = np.log(panel.cases.sum("region") / panel.expected.sum("region")).values
    walks = rng.normal(0, 0.25, (TRUE_CLUSTERS, len(state))).cumsum(axis=1)
    curves = state + walks - walks.mean(axis=1, keepdims=True)
    curves += rng.normal(0, 0.5, (TRUE_CLUSTERS, 1))
    mean = panel.expected.values * np.exp(rng.normal(curves[truth.values], 0.9))
    zeros = float((panel.cases == 0).mean())
    counts = rng.poisson(mean * brentq(lambda c: np.exp(-c * mean).mean() - zeros, 1e-4, 1e4))
    panel["cases"] = panel.cases.copy(data=counts)
    model = stc.models.spanning_tree("cases ~ 1", panel, graph, latent="rw1", **SETTINGS)
    found = [stc.ari(estimate, truth) for estimate in chains_of(model, seed)[1]]
    print(f"{(counts == 0).mean():.0%} zeros; ARI with the truth by chain {np.round(found, 3)}")


def seasonal(seed: int) -> None:
    """A week counts for the month in which it starts. Expected counts follow each year's rate."""
    panel, graph, outlines = read()
    months = panel.resample(time="MS").sum()
    yearly = months.sum("region").groupby("time.year").sum()
    rate = (yearly.cases / yearly.population).sel(year=months.time.dt.year).drop_vars("year")
    months["expected"] = months.population * rate
    model = stc.models.spanning_tree(
        "cases ~ 1", months, graph, latent=stc.models.seasonal(12), **SETTINGS
    )
    stc.plot.overview(chains_of(model, seed)[0], outlines).savefig(picture("dengue_seasonal.png"))


if __name__ == "__main__":
    main(__doc__, weekly, simulated, seasonal)
