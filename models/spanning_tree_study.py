"""Rerun the spanning-tree paper's two simulation studies and its COVID-19 application.

    python models/spanning_tree_study.py [simulation1] [simulation2] [covid] [incomes]
        [calibration] [--seed N]

`covid` and `incomes` read from the folder named by STCLUSTER_DATA. Pictures go to study-output/.
"""

import itertools
import time
import warnings
from typing import Any

import arviz as az
import networkx as nx
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import xarray as xr
from study import RANKED_DRAWS, REPLICATES, data_folder, main, measured, picture, rank_p_values

import stcluster as stc
from stcluster.cli.demo import us_incomes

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


def incomes(seed: int) -> None:
    """A posterior with three modes, against a nearly exact one."""
    reference = pd.read_csv(data_folder("reference") / "us_income_coclustering.csv", index_col=0)
    panel, states = us_incomes()
    panel, graph = panel.isel(time=slice(None, None, 5)), stc.read_graph(states)
    model = stc.models.spanning_tree(
        "relative_income ~ poly(time, 3)", panel, graph, max_clusters=8
    )
    with measured():
        fit = stc.sample(model, seed=seed, progress=False)
    parts = [fit, *(fit.sel(chain=[chain]) for chain in range(4))]
    errors = [
        (stc.coclustering(part).to_pandas() - reference).abs().max(axis=None) for part in parts
    ]
    print(f"Largest error of co-clustering {errors[0]:.3f}; by chain {np.round(errors[1:], 3)}")


def calibration(seed: int) -> pd.Series:
    """Low counts with a cell effect and a trend, on 30 regions."""
    graph, rng = (
        nx.convert_node_labels_to_integers(nx.grid_2d_graph(5, 6)),
        np.random.default_rng(seed),
    )
    priors = {
        "intercept": dist.Normal(1.0, 0.7),
        "beta": dist.Normal(0.0, 0.2),
        "cell_sd": dist.LogNormal(np.log(0.3), 0.5),
    }

    def build(y: np.ndarray) -> Any:
        panel = xr.Dataset({"y": (("region", "time"), y)}, {"region": range(30), "time": range(4)})
        return stc.models.spanning_tree(
            "y ~ time", panel, graph, family="poisson", priors=priors, log_penalty=-0.25
        )

    def quantities(draws: xr.Dataset) -> pd.DataFrame:
        draws = draws.isel(chain=0)
        label, ends = draws.label.values, np.array(graph.edges).T
        table = {name: draws[name].sel(region=14).values.ravel() for name in priors}
        counts = {
            "n_clusters": draws.n_clusters.values,
            "borders": (label[:, ends[0]] != label[:, ends[1]]).sum(axis=1),
            "size": (label == label[:, [14]]).sum(axis=1),
        }
        # Noise breaks the ties.
        return pd.DataFrame(table | {name: n + rng.random(len(n)) for name, n in counts.items()})

    prior = stc.prior_predictive(build(rng.poisson(3, (30, 4))), draws=REPLICATES, seed=seed)
    ranks, lengths = [], {"chains": 1, "warmup": 100, "draws": 2 * RANKED_DRAWS, "progress": False}
    for index, truth in quantities(prior.prior).iterrows():
        model = build(prior.prior_predictive.y.values[0, index].reshape(30, 4))
        with warnings.catch_warnings(action="ignore", category=stc.SamplingWarning):
            fit = stc.sample(model, seed=seed + index, **lengths)
        ranks.append((quantities(fit.posterior)[::2] < truth).sum())
    return rank_p_values(ranks)


if __name__ == "__main__":
    main(__doc__, simulation1, simulation2, covid, incomes, calibration)
