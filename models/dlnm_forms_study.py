"""Check the DLNM's other forms against maximum likelihood and against simulated truths.

    python models/dlnm_forms_study.py [chicago] [london] [deprivation] [recovery] [penalised]
        [calibration] [--seed N]

Data are read from the folder named by STCLUSTER_DATA, and pictures written to study-output/.
"""

from typing import Any

import geopandas as gpd
import networkx as nx
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import xarray as xr
from scipy.signal import lfilter
from study import calibration_ranks, data_folder, main, measured, mixing, picture, quietly

import stcluster as stc
from stcluster.samplers.description import description_of

WIDE = dist.Normal(0.0, 100.0)
LONDON = "deaths ~ C(weekday) + ns(day, df=3):C(year)"
CALENDAR = {"family": "poisson", "strata": ["year", "month"]}
DATA_SETS = 20


def maximum_likelihood(y: np.ndarray, design: np.ndarray, strata: np.ndarray) -> tuple:
    """Poisson estimates and their covariance, by Newton's method, with a level in each stratum."""

    def totals(values: np.ndarray) -> np.ndarray:
        return pd.DataFrame(values).groupby(strata).transform("sum").to_numpy()

    estimate = np.zeros(design.shape[1])
    for _ in range(12):
        rates = np.exp(design @ estimate)[:, None]
        shares = rates / totals(rates)
        means, centred = shares * totals(y), design - totals(shares * design)
        covariance = np.linalg.inv(centred.T @ (means * centred))
        estimate = estimate + covariance @ design.T @ (y - means[:, 0])
    return estimate, covariance


def against_maximum_likelihood(
    fit: Any, model: Any, bases: dict, strata: Any, reference: dict
) -> None:
    data = description_of(model).predictor.data
    used, covariates = data.observed, data.design.shape[-1]
    design = np.hstack([data.design[used], *(b.matrix.values[used] for b in bases.values())])
    strata = np.broadcast_to(strata, used.shape)[used]
    estimate, covariance = maximum_likelihood(data.y[used], design, strata)
    ends = covariates + np.cumsum([0, *(len(basis.spec.terms) for basis in bases.values())])
    for (name, basis), own in zip(bases.items(), map(slice, ends, ends[1:]), strict=False):
        at = np.nanquantile(basis.exposure, np.linspace(0.01, 0.99, 50))
        weights = basis.spec.cumulative_contrast(at, reference[name])
        se = np.sqrt(np.diag(weights @ covariance[own, own] @ weights.T))
        risk = stc.relative_risk(fit, exposure=name, at=at, reference=reference[name], scale="link")
        draws = risk.overall.values.reshape(-1, len(at))[:, se > 0]
        gaps = (draws.mean(axis=0) - (weights @ estimate[own])[se > 0]) / se[se > 0]
        ratios = draws.std(axis=0) / se[se > 0]
        print(
            f"{name}: cumulative log risks within {np.abs(gaps).max():.3f} standard errors; "
            f"posterior sd {ratios.min():.2f} to {ratios.max():.2f} of them"
        )


def chicago(seed: int) -> None:
    panel = stc.read_panel(data_folder("data/chicago") / "panel.csv")
    of_lags = {"fun": "ns", "nk": 3, "spacing": "log"}
    bases = {
        "pm10": stc.crossbasis(panel.pm10, lag=3, argvar={"fun": "lin"}),
        "temp": stc.crossbasis(
            panel.temp, lag=21, argvar={"quantiles": [0.1, 0.75, 0.9]}, arglag=of_lags
        ),
    }
    priors = dict.fromkeys(["intercept", "beta", "eta"], WIDE)
    with measured():
        formula = "death ~ bs(time, df=98) + dow"
        model = stc.models.dlnm(formula, panel, None, bases, family="poisson", priors=priors)
        fit = stc.sample(model, seed=seed, progress=False)
    print(mixing(fit))
    references = {"pm10": 20.0, "temp": 21.0}
    against_maximum_likelihood(fit, model, bases, 0, references)
    print(stc.rate_ratios(fit, {"pm10": 10, "temp": 8}, reference=references).tail(2).to_string())


def london_data() -> tuple[xr.Dataset, Any]:
    panel = stc.read_panel(data_folder("data/london_heat") / "panel.csv.gz")
    dates = panel.time.dt
    panel = panel.assign(weekday=dates.weekday, day=dates.dayofyear, year=dates.year)
    margins = {"argvar": {"quantiles": [0.5, 0.9]}, "arglag": {"knots": [1]}}
    return panel, stc.crossbasis(panel.tmean, lag=3, **margins)


def london(seed: int) -> None:
    panel, basis = london_data()
    with measured():
        priors = dict.fromkeys(["beta", "eta"], WIDE)
        model = stc.models.dlnm(LONDON, panel, None, basis, priors=priors, **CALENDAR)
        fit = stc.sample(model, seed=seed, progress=False)
    print(f"{mixing(fit)}; WAIC {stc.waic(fit).waic:.1f}")
    months = (12 * panel.year + panel.time.dt.month).values
    strata = months + 100_000 * np.arange(panel.sizes["region"])[:, None]
    against_maximum_likelihood(fit, model, {"tmean": basis}, strata, {"tmean": 16.0})
    stc.plot.cumulative_risk(fit, reference=16.0).savefig(picture("london_risk.png"))


def london_mixture(panel: xr.Dataset, basis: Any, regions: pd.DataFrame, seed: int) -> Any:
    settings = {"clusters": 2, "assignment": "independent", "assign_by": "imd", **CALENDAR}
    with measured():
        model = stc.models.dlnm(LONDON, panel, None, basis, region_data=regions, **settings)
        fit = stc.sample(model, seed=seed, progress=False)
    print(f"{mixing(fit)}; WAIC {stc.waic(fit).waic:.1f}")
    print(stc.rate_ratios(fit, {"imd": 10, "tmean": 10}, reference=16.0).tail(3).to_string())
    return fit


def deprivation(seed: int) -> None:
    regions = gpd.read_file(data_folder("data/london_heat") / "map.geojson")
    fit = london_mixture(*london_data(), regions, seed)
    stc.plot.cumulative_risk(fit, reference=16.0).savefig(picture("london_mixture.png"))


def recovery(seed: int) -> None:
    """Heat harms one of two clusters, whose log odds rise by 0.8 with ten points of deprivation."""
    found, shape = [], (200, 64)
    coords = {"region": np.arange(shape[0]), "time": pd.date_range("2020-05-30", periods=shape[1])}
    for rng in np.random.default_rng(seed).spawn(DATA_SETS):
        imd, heat = rng.gamma(5, 4.5, shape[0]), 18 + _autoregression(rng, shape, 0.6) * 3
        is_frail = rng.logistic(size=shape[0]) < 0.08 * (imd - imd.mean()) - 0.5
        effect = lfilter([0.03, 0.02, 0.01], [1], np.maximum(heat - 18, 0)) * is_frail[:, None]
        deaths = rng.poisson(rng.gamma(8, 0.6, (shape[0], 1)) * np.exp(1.5 * effect))
        cells = {"deaths": (tuple(coords), 1.0 * deaths), "heat": (tuple(coords), heat)}
        panel = xr.Dataset(cells | {"imd": ("region", imd)}, coords)
        basis = stc.crossbasis(panel.heat, lag=2, argvar={"fun": "thr", "thr.value": 18})
        settings = {"clusters": 2, "assignment": "independent", "assign_by": "imd", **CALENDAR}
        model = stc.models.dlnm("deaths ~ 1", panel, None, basis, **settings)
        fit = quietly(model, chains=2, warmup=400, draws=500, seed=seed, progress=False)
        risk = stc.relative_risk(fit, at=[22.0], reference=18.0).overall.mean(("chain", "draw"))
        slopes = fit.posterior.label_beta.sel(label_term="imd").diff("cluster").values.ravel()
        slopes = 10 * slopes * np.sign(risk.diff("cluster").item())
        found.append([slopes.mean(), *np.quantile(slopes, [0.025, 0.975])])
    mean, lower, upper = np.transpose(found)
    print(
        f"True 0.8. Mean estimate {mean.mean():.2f} (sd {mean.std(ddof=1):.2f}). Of {DATA_SETS} "
        f"95% intervals, {((lower < 0.8) & (upper > 0.8)).sum()} cover it and "
        f"{(lower > 0).sum()} exclude 0."
    )


def _autoregression(rng: np.random.Generator, shape: tuple, rho: float) -> np.ndarray:
    return lfilter([np.sqrt(1 - rho**2)], [1, -rho], rng.standard_normal(shape))


SURFACES = {
    "plane": lambda x, lag: 0.0004 * (x - 20) + 0 * lag,
    "heat and cold": lambda x, lag: (
        0.002 * np.maximum(x - 20, 0) ** 2 * np.exp(-lag / 1.5)
        + 0.0015 * np.maximum(20 - x, 0) * lag / 4 * np.exp(1 - lag / 4)
    ),
    "late wave": lambda x, lag: 0.015 * np.sin((x - 20) / 5) * np.exp(-(((lag - 10) / 4) ** 2)),
}


def penalised(seed: int) -> None:
    """Eight years of daily counts of about 100, with 21 lags. Errors are of the log risk."""
    days, lags, at = 2920, np.arange(22), np.linspace(2, 28, 14)
    for name, surface in SURFACES.items():
        rows, truth = [], surface(at[:, None], lags)
        for rng in np.random.default_rng(seed).spawn(DATA_SETS):
            x = (
                15
                + 7 * np.sin(np.arange(days) * 2 * np.pi / 365)
                + 4 * _autoregression(rng, (days,), 0.7)
            )
            y = rng.poisson(100 * np.exp(sum(surface(np.roll(x, lag), lag) for lag in lags)))
            panel = stc.read_panel(pd.DataFrame({"region": 0, "time": range(days), "x": x, "y": y}))
            for kind, argvar in (("default", None), ("penalised", {"fun": "ps"})):
                basis = stc.crossbasis(panel.x, lag=21, argvar=argvar)
                model = stc.models.dlnm("y ~ 1", panel, None, basis, family="poisson")
                fit = quietly(model, chains=2, warmup=200, draws=300, seed=seed, progress=False)
                risk = stc.relative_risk(fit, at=at, reference=20.0, scale="link")
                row = {"basis": kind, "divergences": int(fit.sample_stats.diverging.sum())}
                for part, true in (("surface", truth), ("overall", truth.sum(axis=1))):
                    draws, true = risk[part].values[:, :, 0][:, :, at != 20], true[at != 20]
                    lower, upper = np.quantile(draws, [0.025, 0.975], axis=(0, 1))
                    row[f"{part} MSE x 1e6"] = 1e6 * np.mean((draws.mean(axis=(0, 1)) - true) ** 2)
                    row[f"{part} cover"] = np.mean((lower < true) & (true < upper))
                rows.append(row)
        print(
            f"{name}:\n{pd.DataFrame(rows).groupby('basis').mean().round(3).to_string()}",
            flush=True,
        )
        stc.plot.lag_surfaces(fit, reference=20.0).savefig(picture(f"penalised {name}.png"))


def quantities(draws: xr.Dataset) -> pd.DataFrame:
    """None depends on how the clusters are numbered."""
    draws = draws.isel(chain=0).drop_vars("region", errors="ignore")
    own = draws[["eta", "label_beta"]].isel(cluster=draws.label.isel(region=0))
    columns = {f"own eta[{term}]": own.eta[:, term] for term in (0, -1)}
    columns["own label_beta"] = (own.label_beta - draws.label_beta.mean("cluster"))[:, 1]
    columns |= {name: draws[name][:, 0] for name in ("beta", "shared_eta", "sd_bend")}
    columns |= {n: draws[n] for n in ("intercept", "dispersion", "sd_spatial") if n in draws}
    return pd.DataFrame({name: column.values for name, column in columns.items()})


def calibration(seed: int, strata: tuple = (None, "half")) -> pd.Series:
    """Of a mixture with a penalised basis, a shared one and assign_by, with and without strata."""
    graph = nx.convert_node_labels_to_integers(nx.grid_2d_graph(2, 4))
    rng, cells = np.random.default_rng(seed), ("region", "time")
    design = xr.Dataset(
        {name: (cells, rng.normal(size=(8, 9))) for name in "xzw"}
        | {"y": (cells, np.full((8, 9), 8.0)), "u": ("region", rng.normal(size=8))}
        | {"half": ("time", np.arange(9) // 5)},
        {"region": np.arange(8), "time": np.arange(9)},
    )
    funs = {"x": {"fun": "ps", "df": 3}, "z": {"fun": "lin"}}
    bases = {name: stc.crossbasis(design[name], lag=1, argvar=fun) for name, fun in funs.items()}
    priors = dict.fromkeys(["beta", "eta", "shared_eta"], dist.Normal(0.0, 0.2))
    priors |= {
        "sd_bend": dist.LogNormal(np.log(0.15), 1.0),
        "dispersion": dist.LogNormal(np.log(10), 0.5),
    }
    levels = dict.fromkeys(["sd_spatial", "sd_iid"], dist.LogNormal(np.log(0.2), 0.5))
    levels["intercept"] = dist.Normal(2.0, 0.5)
    found = {}
    for each in strata:
        settings = {"family": "negative_binomial", "clusters": 2, "assignment": "independent"}
        settings |= {"shared": "z", "assign_by": "u", "time_effect": None, "strata": each}
        settings["priors"] = priors if each else priors | levels

        def build(settings: dict = settings, **drawn: np.ndarray) -> Any:
            y = design.y.copy()
            if drawn:  # each stratum has four periods, so none is padded
                y[:, 1:] = drawn["y"].reshape(8, -1)
            return stc.models.dlnm("y ~ w", design.assign(y=y), graph, bases, **settings)

        found["strata" if each else "levels"] = calibration_ranks(build, quantities, seed)
    return pd.concat(found)


if __name__ == "__main__":
    main(__doc__, chicago, london, deprivation, recovery, penalised, calibration)
