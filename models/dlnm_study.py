"""Rerun the DLNM mixture on simulated data with a known truth, and on Belgium's COVID-19 counts.

    python models/dlnm_study.py [simulated] [belgium] [--seed N]

Both read their data from the folder named by STCLUSTER_DATA, and write pictures to study-output/.
"""

import json

import arviz as az
import numpy as np
import pandas as pd
from study import data_folder, main, measured, picture

import stcluster as stc

FAMILY = {"family": "negative_binomial", "expected": "population"}
# Warm-up, draws to discard, and draws to keep. The more clusters, the more slowly they rearrange.
BELGIUM_LENGTHS = {
    (1, "independent"): (300, 0, 500),
    (2, "independent"): (300, 0, 500),
    (2, "spatial"): (300, 0, 500),
    (3, "independent"): (300, 0, 600),
    (3, "spatial"): (600, 1500, 500),
    (4, "independent"): (600, 0, 500),
    (4, "spatial"): (600, 1000, 500),
    (5, "independent"): (400, 0, 4000),
    (5, "spatial"): (600, 0, 500),
}


def mixing(fit: object) -> str:
    return (
        f"eta has R-hat up to {float(az.rhat(fit, var_names=['eta']).eta.max()):.3f} and ESS from "
        f"{float(az.ess(fit, var_names=['eta']).eta.min()):.0f}; "
        f"{int(fit.sample_stats.diverging.sum())} divergences"
    )


def simulated(seed: int) -> None:
    folder = data_folder("data_sim/dlnm_mixture")
    panel, graph = stc.read_panel(folder / "panel.csv"), stc.read_graph(folder / "edges.csv")
    truth = pd.read_csv(folder / "truth.csv", index_col="region").cluster
    basis = stc.crossbasis(panel.exposure, lag=8)
    with measured():
        model = stc.models.dlnm("cases ~ 1", panel, graph, basis, clusters=5, **FAMILY)
        fit = stc.sample(model, warmup=500, draws=500, seed=seed, progress=False)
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
    stc.plot.cumulative_risk(fit).savefig(picture("dlnm_simulated_risk.png"))


def belgium(seed: int) -> None:
    folder = data_folder("data/belgium_covid")
    panel, graph = stc.read_panel(folder / "panel.csv"), stc.read_graph(folder / "edges.csv")
    basis = stc.crossbasis(panel.bc, lag=8)
    for (count, assignment), (warmup, discarded, kept) in BELGIUM_LENGTHS.items():
        model = stc.models.dlnm(
            "cases ~ 1", panel, graph, basis, clusters=count, assignment=assignment, **FAMILY
        )
        lengths = {"warmup": warmup, "draws": discarded + kept}
        fit = stc.sample(model, target_accept=0.8, seed=seed, progress=False, **lengths)
        fit = fit.sel(draw=slice(discarded, None))
        entropy = f", mean entropy {float(stc.entropy(fit).mean()):.2f}" if count > 1 else ""
        print(f"{count} {assignment}: WAIC {stc.waic(fit).waic:.0f}{entropy}; {mixing(fit)}")
        by_chain = [round(stc.waic(fit.sel(chain=[c])).waic) for c in fit.posterior.chain.values]
        print(f"  WAIC by chain {by_chain}", flush=True)
    stc.plot.cluster_map(fit, folder / "map.geojson").figure.savefig(picture("belgium_map.png"))
    stc.plot.cumulative_risk(fit).savefig(picture("belgium_risk.png"))


if __name__ == "__main__":
    main(__doc__, simulated, belgium)
