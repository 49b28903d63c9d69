"""Fit the spanning-tree model to dengue in the 853 municipalities of Minas Gerais.

    python models/dengue_study.py [weekly] [simulated] [seasonal] [--seed N]

All read their data from the folder named by STCLUSTER_DATA. Pictures go to study-output/.
"""

import itertools
import sys
import time
from pathlib import Path
from typing import Any

import jax
import networkx as nx
import numpy as np
import xarray as xr
from scipy.optimize import brentq
from study import data_folder, main, measured, picture

import stcluster as stc
from stcluster.samplers.chains import without_weak_types
from stcluster.samplers.description import description_of
from stcluster.samplers.partition.agglomeration import agglomerate

sys.path.append(str(Path(__file__).parents[1] / "benchmarks"))
from algorithm_1 import algorithm_1, timed

SETTINGS = {"family": "poisson", "expected": "expected", "log_penalty": np.log(1e-6)}
LENGTHS = {"warmup": 50, "draws": 150, "progress": False}
TRUE_CLUSTERS, FIRST_CLUSTERS = 30, 100


def read() -> tuple[xr.Dataset, nx.Graph, Path]:
    folder = data_folder("data/minas_dengue")
    panel, graph = stc.read_panel(folder / "panel.csv.gz"), stc.read_graph(folder / "edges.csv")
    return panel, graph, folder / "map.geojson"


def one_season(panel: xr.Dataset) -> xr.Dataset:
    panel = panel.sel(time=slice("2022-07-01", "2023-07-31"))
    return panel.assign(expected=panel.population * panel.cases.sum() / panel.population.sum())


def chains_of(model: Any, chains: int, seed: int) -> tuple[Any, list[xr.DataArray]]:
    with measured():
        fit = stc.sample(model, chains=chains, seed=seed, **LENGTHS)
    estimates = [stc.partition(fit.sel(chain=[chain])) for chain in range(chains)]
    pairs = [stc.ari(*pair) for pair in itertools.combinations(estimates, 2)]
    print(f"Clusters {[int(e.max()) + 1 for e in estimates]}; pairwise ARI {np.round(pairs, 3)}")
    print(fit.sample_stats.mean().to_pandas().round(3).to_dict(), flush=True)
    return fit, estimates


def weekly(seed: int) -> None:
    panel, graph, outlines = read()
    model = stc.models.spanning_tree(
        "cases ~ 1", one_season(panel), graph, latent="rw1", **SETTINGS
    )
    started = time.process_time()
    fit, estimates = chains_of(model, 4, seed)
    per_chain = (time.process_time() - started) / 4
    stc.plot.overview(fit, outlines).savefig(picture("dengue_weekly.png"))
    description = description_of(model)

    def show(name: str, labels: Any) -> None:
        codes = np.unique(labels, return_inverse=True)[1]
        score, log_prior = stc.log_marginal(model, codes), float(prior.log_prob(codes))
        # log_prob also spreads a partition's probability over the ways to label its clusters.
        log_prior += np.log(len(codes) - np.arange(codes.max() + 1)).sum()
        print(
            f"{name}: {codes.max() + 1} clusters, log marginal {score:.0f}, "
            f"with the prior {score + log_prior:.0f}",
            flush=True,
        )

    with jax.enable_x64(True):
        target = description.sampler.args[0].calibrated()
        prior = without_weak_types(description.body.partition)
        for chain, estimate in enumerate(estimates):
            show(f"Chain {chain}", estimate.values)
        greedy = agglomerate(
            lambda members: float(target.fit(members)[0]),
            description.constant_data.edges.values,
            len(graph),
            np.asarray(prior.log_prior),
        )
        show("Greedy agglomeration", greedy)
        next(algorithm_1(target, prior, seed, FIRST_CLUSTERS))  # compilation is not charged
        path = timed(algorithm_1(target, prior, seed, FIRST_CLUSTERS))
        seconds, iteration, labels = next(point for point in path if point[0] > per_chain)
        show(f"Algorithm 1 after {iteration} iterations and {seconds:.0f} CPU s", labels)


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
    found = [stc.ari(estimate, truth) for estimate in chains_of(model, 2, seed)[1]]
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
    stc.plot.overview(chains_of(model, 2, seed)[0], outlines).savefig(
        picture("dengue_seasonal.png")
    )


if __name__ == "__main__":
    main(__doc__, weekly, simulated, seasonal)
