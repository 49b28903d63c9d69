"""Rerun the CAR paper's simulation, and check the sampler by simulation-based calibration.

python models/car_study.py [recovery] [calibration] [--seed N]
"""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import xarray as xr
from study import calibration_ranks, main, with_drawn

import stcluster as stc

SCALARS = ["intercept", "rho_space", "rho_time", "tau2_space", "tau2_time", "tau2_interaction"]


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
    return calibration_ranks(
        lambda **drawn: build(with_drawn(design.panel, **drawn), design.graph, priors),
        quantities,
        seed,
    )


if __name__ == "__main__":
    main(__doc__, recovery, calibration)
