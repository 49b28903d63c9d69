"""Rerun the CAR paper's simulation, and check the sampler by simulation-based calibration.

python models/car_study.py [recovery] [calibration] [--seed N]
"""

import argparse
import warnings

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import xarray as xr
from scipy import stats

import stcluster as stc

SCALARS = ["intercept", "rho_space", "rho_time", "tau2_space", "tau2_time", "tau2_interaction"]
REPLICATES, RANKED_DRAWS, THINNING, BINS = 200, 99, 5, 10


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


def calibration(seed: int) -> pd.DataFrame:
    """The rank of a prior draw among the posterior draws given its data must be uniform."""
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
    binned = pd.DataFrame(ranks) * BINS // (RANKED_DRAWS + 1)
    p_values = binned.apply(lambda bins: stats.chisquare(np.bincount(bins, minlength=BINS)).pvalue)
    print(
        f"Chi-square p-values for uniform ranks over {REPLICATES} replicates:\n{p_values.round(3)}"
    )
    return binned


if __name__ == "__main__":
    parts = {part.__name__: part for part in (recovery, calibration)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    for name in arguments.parts:
        parts[name](arguments.seed)
