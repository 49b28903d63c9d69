"""Rerun the CAR paper's simulation, and check the sampler by simulation-based calibration.

python models/car_study.py [recovery] [calibration] [glasgow] [--seed N]
"""

import warnings

import arviz as az
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import xarray as xr
from study import RANKED_DRAWS, REPLICATES, THINNING, data_folder, main, measured, rank_p_values

import stcluster as stc

SCALARS = ["intercept", "rho_space", "rho_time", "tau2_space", "tau2_time", "tau2_interaction"]
FORMS = {
    **{form: {"form": form} for form in ("anova", "ar1", "ar2", "linear", "separate", "trends")},
    **{
        f"{kind} {walk}": {"interaction": kind, "time_effect": walk}
        for kind in ("II", "III", "IV")
        for walk in ("rw1", "rw2")
    },
    "bym2": {"space_effect": "bym2"},
}


def build(panel: xr.Dataset, graph: object, priors: object) -> object:
    return stc.models.car(
        "y ~ x1 + x2", panel, graph, family="binomial", trials="trials", priors=priors
    )


def recovery(seed: int) -> None:
    print("True coefficients: 0, 0.5, 0.5. Posterior mean (95% interval), with the paper's priors:")
    for periods in (5, 10, 15, 20, 25):
        data = stc.models.simulate_car(periods, seed=seed + periods)
        fit = stc.sample(build(data.panel, data.graph, "paper"), seed=seed, progress=False)
        draws = np.dstack([fit.posterior.intercept, fit.posterior.beta]).reshape(-1, 3)
        rows = zip(draws.mean(0), *np.quantile(draws, [0.025, 0.975], axis=0), strict=True)
        scores = stc.geweke(fit, ["intercept", "beta"])
        print(
            f"{periods:2} periods: " + "  ".join(f"{m:.3f} ({a:.3f}, {b:.3f})" for m, a, b in rows),
            f" largest |Geweke z| {max(np.abs(v).max() for v in scores.values()):.1f}",
            flush=True,
        )


def quantities(draws: xr.Dataset) -> pd.DataFrame:
    draws = draws.isel(chain=0)
    columns = {name: draws[name] for name in SCALARS}
    columns |= {f"beta[{name}]": draws.beta.sel(covariate=name) for name in ("x1", "x2")}
    columns |= {name: draws[name][:, 0] for name in ("space_effect", "time_effect")}
    return pd.DataFrame({name: column.values for name, column in columns.items()})


def calibration(seed: int) -> pd.Series:
    design = stc.models.simulate_car(5, seed=seed)
    priors = {name: dist.LogNormal(np.log(0.05), 1.0) for name in SCALARS if "tau2" in name}
    priors |= {"intercept": dist.Normal(0.0, 1.0), "beta": dist.Normal(0.0, 0.5)}
    prior = stc.prior_predictive(
        build(design.panel, design.graph, priors), draws=REPLICATES, seed=seed
    )
    ranks = []
    for index, truth in quantities(prior.prior).iterrows():
        y = prior.prior_predictive.y.values[0, index].reshape(design.panel.y.shape)
        model = build(design.panel.assign(y=(("region", "time"), y)), design.graph, priors)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", stc.SamplingWarning)
            fit = stc.sample(
                model,
                chains=1,
                warmup=300,
                draws=RANKED_DRAWS * THINNING,
                seed=seed + index,
                progress=False,
            )
        ranks.append((quantities(fit.posterior)[::THINNING] < truth).sum())
    return rank_p_values(ranks)


def glasgow(seed: int) -> None:
    folder = data_folder("data/glasgow_respiratory")
    data = stc.read_panel(folder / "panel.csv"), stc.read_graph(folder / "edges.csv")
    warnings.filterwarnings("ignore", ".*connected components")
    for name, settings in FORMS.items():
        with measured():
            model = stc.models.car(
                "observed ~ jsa + price + pm10",
                *data,
                family="poisson",
                expected="expected",
                **settings,
            )
            fit = stc.sample(model, seed=seed, progress=False)
        rhat, ess = az.rhat(fit).max().to_pandas(), az.ess(fit).min().to_pandas()
        print(
            f"{name}: R-hat up to {rhat.max():.3f} ({rhat.idxmax()}); ESS from {ess.min():.0f} "
            f"({ess.idxmin()}); {int(fit.sample_stats.diverging.sum())} divergences; "
            f"WAIC {stc.waic(fit).waic:.0f}",
            flush=True,
        )


if __name__ == "__main__":
    main(__doc__, recovery, calibration, glasgow)
