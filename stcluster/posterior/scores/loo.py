"""Leave-one-out cross-validation by Pareto-smoothed importance sampling (Vehtari et al. 2017)."""

import math
from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy.special import logsumexp

from stcluster.fits import Fit, arviz, by_chain_and_draw, group_names
from stcluster.posterior.cells import blocks, has_cell_effect
from stcluster.util.lazy import Entries

from .criterion import conditional_reader, kept_log_likelihood

LEAST_DRAWS = 50  # for a tail of ten


@dataclass(frozen=True, eq=False)
class Loo:
    pointwise: xr.Dataset  # each observation's share of the elpd, by observed site
    p_loo: float
    pareto_k: np.ndarray
    most_reliable_k: float

    @property
    def n_unreliable(self) -> int:
        return int((self.pareto_k > self.most_reliable_k).sum())


def loo(fit: Fit, conditional: bool, var_name: str | None, seed: int) -> Loo | None:
    """None if the fit keeps too few draws of its log likelihood. They count as independent."""
    if "log_likelihood" not in group_names(fit):
        return None
    stored = kept_log_likelihood(fit)
    n_draws = stored.sizes.get("chain", 1) * stored.sizes.get("draw", 1)
    if n_draws < LEAST_DRAWS:
        return None
    pointwise, p_loo, shapes = {}, 0.0, []
    for name in stored.data_vars if var_name is None else [var_name]:
        site = by_chain_and_draw(stored[name])
        is_redrawn = conditional and has_cell_effect(fit)
        read = conditional_reader(fit, site, seed) if is_redrawn else Entries(site)
        elpd = np.empty(math.prod(site.shape[2:]))
        for entries in blocks(len(elpd), n_draws):
            values = read(entries).reshape(-1, len(entries)).T.astype(float)
            log_weights, k = _smoothed(values)
            elpd[entries] = logsumexp(log_weights + values, axis=1)
            p_loo += (logsumexp(values, axis=1) - np.log(values.shape[1]) - elpd[entries]).sum()
            shapes.append(k)
        layout = site.isel(chain=0, draw=0, drop=True)
        pointwise[name] = layout.copy(data=elpd.reshape(layout.shape))
    limit = min(1 - 1 / np.log10(n_draws), 0.7)
    return Loo(xr.Dataset(pointwise), float(p_loo), np.concatenate(shapes), limit)


def _smoothed(log_likelihood: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Normalised log weights over (observation, draw), and their tails' shapes."""
    log_weights = np.full(log_likelihood.shape, -np.log(log_likelihood.shape[1]))
    k, varies = np.zeros(len(log_likelihood)), np.ptp(log_likelihood, axis=1) > 1e-9
    if not varies.any():
        return log_weights, k
    with np.errstate(all="ignore"):
        if arviz().__version__.startswith("0."):
            found = arviz().psislw(-log_likelihood[varies])
        else:
            from arviz_stats.base import array_stats

            found = array_stats.psislw(log_likelihood[varies])
    log_weights[varies], k[varies] = found
    return log_weights, k
