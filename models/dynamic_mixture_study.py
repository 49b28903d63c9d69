"""Rerun the dynamic mixture's simulation and its analyses of PM10, and check its calibration.

    python models/dynamic_mixture_study.py [simulation] [rule] [calibration] [airbase] [germany]

The last two read their data from the folder named by STCLUSTER_DATA. Pictures go to study-output/.
"""

from typing import Any
from unittest import mock

import arviz as az
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import xarray as xr
from study import calibration_ranks, data_folder, main, measured, picture, quietly, with_drawn

import stcluster as stc
from stcluster.samplers import lifted_sweeps, tempered_sweeps, valleys

SHORT = {"chains": 2, "warmup": 300, "draws": 300, "progress": False}
DATA_SETS = 6
HEADLINE = ["level", "sigma2", "intercept", "beta"]
PO_VALLEY = {"lon": (7.5, 12.3), "lat": (44.6, 45.7)}


def mixing(fit: Any) -> str:
    names = [name for name in HEADLINE if name in fit.posterior]
    rhat = max(float(values.max()) for values in az.rhat(fit, var_names=names).values())
    ess = {name: int(values.min()) for name, values in az.ess(fit, var_names=names).items()}
    sweeps = fit.sample_stats.sweeps.values.mean(axis=1).round(1)
    diverged = int(fit.sample_stats.diverging.sum())
    return f"R-hat up to {rhat:.3f}; ESS {ess}; {diverged} divergences; sweeps a draw {sweeps}"


def simulation(seed: int) -> None:
    for clusters in (2, 4):
        errors: dict[str, list[float]] = {"space_time": [], "constant": []}
        for index in range(DATA_SETS):
            data = stc.models.simulate_dynamic_mixture(seed=seed + index, clusters=clusters)
            for weights, found in errors.items():
                model = stc.models.dynamic_mixture(
                    "y ~ 1", data.panel, data.sites, clusters=clusters, weights=weights
                )
                fit = quietly(model, seed=seed, **SHORT | {"chains": 1})
                found.append(float((stc.partition(fit) != data.truth.label).mean()))
        ours, constant = np.array(list(errors.values()))
        print(
            f"{clusters} clusters: {ours.mean():.2%} misclassified, against {constant.mean():.2%} "
            f"with constant weights: {1 - ours.mean() / constant.mean():.0%} fewer. "
            f"By data set: {np.round(1 - ours / constant, 2)}",
            flush=True,
        )


def rule(seed: int) -> None:
    data = stc.models.simulate_dynamic_mixture(seed=seed, clusters=4)
    choice = stc.choose_levels("y ~ 1", data.panel, data.sites, sampling=SHORT | {"seed": seed})
    print(f"{choice.table.round(2).to_string(index=False)}\nThe rule chooses {choice.chosen}.")
    choice.plot().savefig(picture("dynamic_rule.png"))


def quantities(draws: xr.Dataset) -> pd.DataFrame:
    draws = draws.isel(chain=0)
    columns = {f"level[{k}, {t}]": draws.level[:, k, t] for k in range(3) for t in (0, -1)}
    columns |= {name: draws[name][:, -1] for name in ("intercept", "sd_field", "rho_field")}
    columns |= {"sigma2": draws.sigma2, "tau2_level": draws.tau2_level[:, 1]}
    if "level_z" in draws:
        columns |= {f"level_z[{k}, {k}]": draws.level_z[:, k, k] for k in range(3)}
        columns |= {"sigma2_z": draws.sigma2_z, "tau2_level_z": draws.tau2_level_z[:, 1]}
    return pd.DataFrame({name: column.values for name, column in columns.items()})


def calibration(seed: int) -> pd.Series:
    found = {formula: calibration_of(formula, seed) for formula in ("y ~ 1", "y + z ~ 1")}
    return pd.concat(found | {"lifted": lifted_calibration(seed)})


def lifted_calibration(seed: int) -> pd.Series:
    """With the sampler of a large panel, and a lift that no valley calls for."""
    with (
        mock.patch.object(tempered_sweeps, "MOST_LABELS", 0),
        mock.patch.object(lifted_sweeps, "SLOW_PACE", 1),
        mock.patch.object(valleys, "_filled", lambda ground: 0 * ground + (valleys.GRID > 0.5)),
    ):
        return calibration_of("y + z ~ 1", seed)


def calibration_of(formula: str, seed: int) -> pd.Series:
    design = stc.models.simulate_dynamic_mixture(seed=seed, n_sites=12, periods=4)
    priors = {
        "level": dist.Normal(0.0, 2.0),
        "sigma2": dist.LogNormal(0.0, 0.5),
        "rho_level": dist.Uniform(0.7, 1.0),
        "tau2_level": dist.LogNormal(np.log(0.3), 0.5),
    }
    if "z" in formula:
        priors |= {f"{name}_z": prior for name, prior in priors.items()}
    priors |= {"intercept": dist.Normal(0.0, 1.0), "sd_field": dist.HalfNormal(1.0)}

    def build(**drawn: np.ndarray) -> Any:
        settings = {"clusters": 3, "range_km": 0.5, "priors": priors}
        panel = with_drawn(design.panel.assign(z=design.panel.y), **drawn)
        return stc.models.dynamic_mixture(formula, panel, design.sites, **settings)

    return calibration_ranks(build, quantities, seed)


def read(name: str) -> tuple[xr.Dataset, Any]:
    folder = data_folder(f"data/{name}")
    return stc.read_panel(folder / "panel.csv"), stc.read_sites(folder / "sites.csv")


def airbase(seed: int) -> None:
    with measured():
        model = stc.models.dynamic_mixture("pm10 ~ elevation", *read("airbase_pm10"), clusters=3)
        fit = stc.sample(model, seed=seed, progress=False)
    describe_airbase(fit)


def describe_airbase(fit: Any) -> None:
    print(f"Range {fit.posterior.attrs['range_km']:.0f} km. {mixing(fit)}")
    names = ["intercept", "beta", "rho_field", "sd_field", "rho_level", "tau2_level", "sigma2"]
    print(az.summary(fit, var_names=names, hdi_prob=0.95).to_string())
    print(stc.cluster_curves(fit)["mean"].isel(time=[0, -1]).to_pandas().round(1))
    print(f"95% predictive coverage: {stc.predictive_coverage(fit):.1%}")
    place = fit.constant_data.rename(site_x="lon", site_y="lat")
    inside = np.all([(a < place[n]) & (place[n] < b) for n, (a, b) in PO_VALLEY.items()], axis=0)
    top = stc.partition(fit) == 2
    print(
        f"In the top cluster: {top[inside].mean():.0%} of the years of the {inside.sum()} stations "
        f"in the Po valley, and {top[~inside].mean():.0%} elsewhere"
    )
    stc.plot.levels(fit).figure.savefig(picture("airbase_levels.png"))
    stc.plot.period_maps(fit).savefig(picture("airbase_maps.png"))
    stc.plot.field_maps(fit).savefig(picture("airbase_fields.png"))
    stc.plot.composition(fit, read("airbase_pm10")[1], "type").savefig(picture("airbase_types.png"))


def germany(seed: int) -> None:
    panel, sites = read("germany_pm10")
    hidden = np.random.default_rng(seed).uniform(size=panel.pm10.shape) < 0.1
    training, held_out = panel.assign(pm10=panel.pm10.where(~hidden)), panel.pm10.where(hidden)
    with measured():
        model = stc.models.dynamic_mixture("pm10 ~ 1", training, sites, clusters=3)
        fit = stc.sample(model, seed=seed, progress=False)
    print(f"Range {fit.posterior.attrs['range_km']:.0f} km. {mixing(fit)}")
    covered = stc.predictive_coverage(fit, held_out=held_out)
    print(f"95% intervals cover {covered:.1%} of {int(held_out.count())} held-out values")
    stc.plot.levels(fit).figure.savefig(picture("germany_levels.png"))


if __name__ == "__main__":
    main(__doc__, simulation, rule, calibration, airbase, germany)
