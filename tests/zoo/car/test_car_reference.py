"""The CAR models against CARBayesST's posteriors on the Glasgow data."""

import json

import arviz as az
import numpy as np
import numpyro.distributions as dist
import pytest

import stcluster as stc

RESPIRATORY = {"family": "poisson", "expected": "expected"}
CASES = {
    "respiratory_anova": ("glasgow_respiratory", "observed ~ jsa + price + pm10", RESPIRATORY),
    "sales_anova": ("glasgow_sales", "sales ~ 1", {"family": "binomial", "trials": "stock"}),
    "respiratory_ar1": (
        "glasgow_respiratory",
        "observed ~ jsa + price + pm10",
        {**RESPIRATORY, "form": "ar1"},
    ),
}
OUR_NAMES = {
    "tau2": "tau2_space",
    "tau2.S": "tau2_space",
    "tau2.T": "tau2_time",
    "tau2.I": "tau2_interaction",
    "rho.S": "rho_space",
    "rho.T": "rho_time",
}


@pytest.mark.filterwarnings("ignore:.*components")
@pytest.mark.parametrize(
    "case",
    [
        pytest.param(case, marks=pytest.mark.slow if index else pytest.mark.thorough)
        for index, case in enumerate(CASES)
    ],
)
def test_posterior_means_and_waic_match_carbayesst(shared, case):
    reference = json.loads((shared / "reference" / "carbayesst.json").read_text())["models"][case]
    folder, formula, settings = CASES[case]
    panel = stc.read_panel(shared / "data" / folder / "panel.csv")
    graph = stc.read_graph(shared / "data" / folder / "edges.csv")
    priors = {
        OUR_NAMES[n]: dist.InverseGamma(1.0, 0.01) for n in reference["parameters"] if "tau2" in n
    }
    priors["intercept"] = dist.Normal(0.0, 1e5**0.5)
    if "jsa" in formula:
        spread = np.array([panel[name].std() for name in ("jsa", "price", "pm10")])
        priors["beta"] = dist.Normal(0.0, 1e5**0.5 / spread)
    fit = stc.sample(
        stc.models.car(formula, panel, graph, priors=priors, **settings), seed=0, progress=False
    )

    errors, sizes = {}, []
    for name, textbook in reference["reweighted_to_textbook"]["parameters"].items():
        site = OUR_NAMES.get(name, name)
        draws = (
            fit.posterior[site] if site in fit.posterior else fit.posterior.beta.sel(covariate=name)
        )
        errors[name] = float(draws.mean() - textbook["mean"]) / reference["parameters"][name]["sd"]
        sizes.append(az.ess(draws.values))
    gap = stc.waic(fit, conditional=True).waic - reference["WAIC"]
    worst = max(errors, key=lambda name: abs(errors[name]))
    print(
        f"{case}: {worst} is off by {errors[worst]:.3f} sd, WAIC by {gap:.1f}; ESS {min(sizes):.0f}"
    )
    assert abs(errors[worst]) < 0.25
    assert abs(gap) < 10
    assert not fit.sample_stats.diverging.any()
