"""Rerun the DLNM mixture on simulated data with a known truth, and on Belgium's COVID-19 counts.

    python models/dlnm_study.py [simulated] [belgium] [--seed N]

Both read their data from the folder named by STCLUSTER_DATA, and write pictures to study-output/.
"""

import argparse
import json
import os
import resource
import time
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd

import stcluster as stc

SHARED = Path(os.environ.get("STCLUSTER_DATA", Path(__file__).parents[2] / "shared"))
OUTPUT = Path("study-output")
FAMILY = {"family": "negative_binomial", "expected": "population"}
# The more clusters, the more slowly regions move between them.
BELGIUM_DRAWS = {1: 500, 2: 1000, 3: 1000, 4: 2000, 5: 3000}


def mixing(fit: object) -> str:
    return (
        f"eta has R-hat up to {float(az.rhat(fit, var_names=['eta']).eta.max()):.3f} and ESS from "
        f"{float(az.ess(fit, var_names=['eta']).eta.min()):.0f}; "
        f"{int(fit.sample_stats.diverging.sum())} divergences"
    )


def simulated(sampling: dict) -> None:
    folder = SHARED / "data_sim" / "dlnm_mixture"
    panel, graph = stc.read_panel(folder / "panel.csv"), stc.read_graph(folder / "edges.csv")
    truth = pd.read_csv(folder / "truth.csv", index_col="region").cluster
    basis = stc.crossbasis(panel.exposure, lag=8)
    wall, cpu = time.perf_counter(), time.process_time()
    fit = stc.sample(
        stc.models.dlnm("cases ~ 1", panel, graph, basis, clusters=5, **FAMILY), **sampling
    )
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(
        f"{time.perf_counter() - wall:.0f} s, {time.process_time() - cpu:.0f} CPU s, {peak:.1f} GB"
    )
    by_chain = [
        stc.ari(stc.partition(fit.sel(chain=[c])), truth) for c in fit.posterior.chain.values
    ]
    print(f"ARI by chain {np.round(by_chain, 3)}; {mixing(fit)}")
    print(fit.sample_stats.mean().to_pandas().round(3).to_dict())

    curves = json.loads((folder / "truth.json").read_text())["cumulative_rr"]
    labels = stc.partition(fit)
    matched = truth.loc[labels.region.values].groupby(labels.values).agg(lambda c: c.mode()[0])
    true_risk = np.array([curves["by_cluster"][str(cluster)] for cluster in matched])
    risk = stc.relative_risk(fit, at=curves["at"], reference=curves["cen"]).overall
    low, high = risk.quantile([0.025, 0.975], ["chain", "draw"]).transpose(
        ..., "cluster", "exposure"
    )
    covered = (low.values < true_risk) & (true_risk < high.values)
    print(f"95% bands cover {covered.sum()} of {covered.size} true cumulative risks")
    stc.plot.cumulative_risk(fit).savefig(OUTPUT / "dlnm_simulated_risk.png")


def belgium(sampling: dict) -> None:
    folder = SHARED / "data" / "belgium_covid"
    panel, graph = stc.read_panel(folder / "panel.csv"), stc.read_graph(folder / "edges.csv")
    basis = stc.crossbasis(panel.bc, lag=8)
    for count, draws in BELGIUM_DRAWS.items():
        lengths = {"warmup": draws // 2, "draws": draws, "target_accept": 0.8}
        result = stc.compare_cluster_counts(
            "cases ~ 1",
            panel,
            graph,
            basis,
            clusters=[count],
            sampling=sampling | lengths,
            **FAMILY,
        )
        print(result.table.round(2).to_string(index=False))
        for key, fit in result.fits.items():
            print(f"{key}: {mixing(fit)}", flush=True)
    largest = result.fits[count, "spatial"]
    stc.plot.cluster_map(largest, folder / "map.geojson").figure.savefig(OUTPUT / "belgium_map.png")
    stc.plot.cumulative_risk(largest).savefig(OUTPUT / "belgium_risk.png")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (simulated, belgium)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--seed", type=int, default=0)
    options = vars(parser.parse_args())
    if not SHARED.is_dir():
        parser.exit(message="Skipped: the data are absent. Set STCLUSTER_DATA.\n")
    OUTPUT.mkdir(exist_ok=True)
    for name in options.pop("parts"):
        parts[name]({**options, "progress": False})
