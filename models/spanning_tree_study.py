"""Rerun the spanning-tree paper's two simulation studies and its COVID-19 application.

    python models/spanning_tree_study.py [simulation1] [simulation2] [covid] [--seed N]

`covid` reads us_covid from the folder named by STCLUSTER_DATA, and writes its pictures to
study-output/.
"""

import itertools
import time
import warnings
from typing import Any

import arviz as az
import numpy as np
import xarray as xr
from study import data_folder, main, picture

import stcluster as stc

# The simulated posteriors are sharp, so short chains settle their partitions, though not the
# parameters, whose warnings are silenced.
SHORT = {"chains": 2, "warmup": 400, "draws": 100, "progress": False}
QUADRATIC = "y ~ time + I(time**2)"


def recover(
    simulation: Any, formula: str, family: str, seed: int, latent: str | None = None
) -> xr.DataArray:
    expected = "population" if family == "poisson" else None
    model = stc.models.spanning_tree(
        formula, simulation.panel, simulation.graph, family=family, expected=expected, latent=latent
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Bulk ESS|R-hat", stc.SamplingWarning)
        return stc.partition(stc.sample(model, seed=seed, **SHORT))


def simulation1(seed: int) -> None:
    for design, family in itertools.product(["polynomial", "flexible"], ["gaussian", "poisson"]):
        truth = stc.models.simulate_spanning_tree(design, seed=seed, family=family)
        formula, latent = (QUADRATIC, None) if design == "polynomial" else ("y ~ 1", "rw1")
        labels = recover(truth, formula, family, seed, latent)
        print(f"{design} {family}: ARI {stc.ari(labels, truth.labels):.3f}", flush=True)


def simulation2(seed: int) -> None:
    for scenario, published in {1: 0.97, 2: 0.82, 3: 0.79}.items():
        scores = []
        for each in range(seed, seed + 5):
            truth = stc.models.simulate_spanning_tree("imbalanced", seed=each, scenario=scenario)
            labels = recover(truth, QUADRATIC, "poisson", each)
            scores.append([stc.ari(labels, truth.labels), stc.nid(labels, truth.labels)])
        ari, nid = np.transpose(scores)
        print(
            f"scenario {scenario}: mean ARI {ari.mean():.3f} (paper {published}), "
            f"mean NID {nid.mean():.3f}, ARI by seed {ari.round(3)}",
            flush=True,
        )


def covid(seed: int) -> None:
    folder = data_folder("data/us_covid")
    panel, graph = stc.read_panel(folder / "panel.csv"), stc.read_graph(folder / "edges.csv")
    model = stc.models.spanning_tree(
        "cases ~ poly(time, 3)", panel, graph, family="poisson", expected="expected", latent="ar1"
    )
    started = time.process_time()
    fit = stc.sample(model, seed=seed, progress=False)
    seconds = time.process_time() - started
    by_chain = [stc.partition(fit.sel(chain=[chain])) for chain in range(4)]
    least = min(stc.ari(a, b) for a, b in itertools.combinations(by_chain, 2))
    labels = stc.partition(fit)
    print(
        f"covid: least pairwise ARI {least:.3f}, "
        f"R-hat of n_clusters {az.rhat(fit.posterior.n_clusters.values):.3f} "
        f"and of lp {az.rhat(fit.sample_stats.lp.values):.3f}, "
        f"{int(fit.sample_stats.diverging.sum())} divergences, "
        f"log marginal {stc.log_marginal(model, labels):.1f}, {seconds:.0f} CPU seconds"
    )
    for number, members in labels.to_series().groupby(labels.values):
        print(f"  {number}: {', '.join(members.index)}")
    states = folder / "map.geojson"
    stc.plot.overview(fit, states, labels=labels).savefig(picture("covid_overview.png"))
    stc.plot.boundaries(fit, states).figure.savefig(picture("covid_boundaries.png"))
    stc.plot.traces(fit).savefig(picture("covid_traces.png"))


if __name__ == "__main__":
    main(__doc__, simulation1, simulation2, covid)
