"""The spanning-tree model's priors: defaults on the data's scale, and the paper's."""

import numpy as np
import numpyro.distributions as dist

from stcluster.data.design.observations import Observations
from stcluster.zoo.priors import Priors, correlation_from_normal, sd_from_gamma_precision
from stcluster.zoo.regression import LOG_SD_WIDTH, link_scale, regression_priors

from .terms import Term


def cluster_priors(
    data: Observations, terms: tuple[Term, ...], cell_effect: bool, given: Priors
) -> dict[str, dist.Distribution]:
    default, paper, spread = {}, {}, link_scale(data)[1]

    def add_sd(name: str, range_per_unit: float, paper_rate: float) -> None:
        default[name] = dist.LogNormal(np.log(spread / 4 / range_per_unit), LOG_SD_WIDTH)
        paper[name] = sd_from_gamma_precision(1.0, paper_rate)

    if not data.family.is_count:
        add_sd("sigma", 1.0, 5e-5)
    if cell_effect:
        add_sd("cell_sd", 1.0, 5e-4)
    for term in terms:
        add_sd(f"{term.name}_sd", term.spread(len(data.times)), 1e-5)
        if term.kind == "ar1":
            default["ar1_rho"] = correlation_from_normal(0.15**-0.5)
    return regression_priors(data, given, default, paper)
