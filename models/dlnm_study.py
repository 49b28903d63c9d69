"""Rerun the DLNM mixture on simulated data with a known truth, and on Belgium's COVID-19 counts.

    python models/dlnm_study.py [simulated] [calibration] [belgium] [belgium_large] [--seed N]

Data are read from the folder named by STCLUSTER_DATA, and pictures written to study-output/.
"""

import json
from collections.abc import Iterable
from itertools import product
from typing import Any

import arviz as az
import networkx as nx
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import xarray as xr
from study import calibration_ranks, data_folder, main, measured, picture

import stcluster as stc

FAMILY = {"family": "negative_binomial", "expected": "population"}
BELGIUM = [(1, "independent"), *product(range(2, 6), ("independent", "spatial"))]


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


def quantities(draws: xr.Dataset) -> pd.DataFrame:
    """None depends on how the clusters are numbered."""
    draws = draws.isel(chain=0)
    own = draws[["eta", "label_field"]].isel(
        cluster=draws.label.drop_vars("region", errors="ignore")
    )
    columns = {f"eta of region {i}": own.eta.isel(region=i, term=0) for i in (0, 5)}
    columns |= {name: draws[name] for name in ("intercept", "dispersion", "sd_spatial", "sd_iid")}
    columns |= {"sd_time": draws.sd_time, "space_effect": draws.space_effect[:, 0]}
    columns |= {name: draws[name].mean("cluster") for name in ("label_sd_spatial", "label_sd_iid")}
    columns |= {"own label_field": own.label_field.mean("region")}
    return pd.DataFrame({name: column.values for name, column in columns.items()})


def calibration(seed: int) -> pd.Series:
    graph, rng = (
        nx.convert_node_labels_to_integers(nx.grid_2d_graph(3, 4)),
        np.random.default_rng(seed),
    )
    cells, coords = ("region", "time"), {"region": np.arange(12), "time": np.arange(7)}
    arrays = {
        "x": rng.normal(1, 1, (12, 7)),
        "cases": rng.poisson(10, (12, 7)),
        "population": np.full((12, 7), 10),
    }
    design = xr.Dataset({name: (cells, 1.0 * array) for name, array in arrays.items()}, coords)
    lines = {"argvar": {"fun": "lin"}, "arglag": {"fun": "lin", "intercept": True}}
    basis = stc.crossbasis(design.x, lag=1, **lines)
    priors = dict.fromkeys(["sd_spatial", "sd_iid", "sd_time"], dist.LogNormal(np.log(0.2), 0.5))
    priors |= {"intercept": dist.Normal(0.0, 0.5), "eta": dist.Normal(0.0, 0.15)}
    priors["dispersion"] = dist.LogNormal(np.log(10), 0.5)

    def build(**drawn: np.ndarray) -> Any:
        cases = design.cases.copy()
        if drawn:
            cases[:, 1:] = drawn["cases"].reshape(12, -1)
        settings = {"clusters": 3, "time_effect": "rw1", "priors": priors, **FAMILY}
        return stc.models.dlnm("cases ~ 1", design.assign(cases=cases), graph, basis, **settings)

    return calibration_ranks(build, quantities, seed)


def belgium(seed: int, models: Iterable[tuple[int, str]] = BELGIUM) -> None:
    folder = data_folder("data/belgium_covid")
    panel, graph = stc.read_panel(folder / "panel.csv"), stc.read_graph(folder / "edges.csv")
    basis = stc.crossbasis(panel.bc, lag=8)
    for count, assignment in models:
        print(f"{count} clusters, {assignment}:")
        with measured():
            model = stc.models.dlnm(
                "cases ~ 1", panel, graph, basis, clusters=count, assignment=assignment, **FAMILY
            )
            fit = stc.sample(model, seed=seed, progress=False)
        by_chain = [round(stc.waic(fit.sel(chain=[c])).waic) for c in fit.posterior.chain.values]
        print(f"WAIC {stc.waic(fit).waic:.1f}, by chain {by_chain}; {mixing(fit)}", flush=True)
        if count > 1:
            stats = fit.sample_stats[["rival_modes", "jumps", "sweeps"]].mean("draw")
            print(f"mean entropy {float(stc.entropy(fit).mean()):.2f}\n{stats.to_pandas().T}")
    stc.plot.cluster_map(fit, folder / "map.geojson").figure.savefig(picture("belgium_map.png"))
    stc.plot.cumulative_risk(fit).savefig(picture("belgium_risk.png"))


def belgium_large(seed: int) -> None:
    belgium(seed, product((6, 7), ("independent", "spatial")))


if __name__ == "__main__":
    main(__doc__, simulated, calibration, belgium, belgium_large)
