"""What WAIC needs of each observation's log likelihood, gathered one draw at a time."""

import numpy as np
import xarray as xr
from scipy.special import logsumexp

MOMENT_DIM = "log_likelihood_moment"
MOMENT_NAMES = ("log_mean_likelihood", "mean", "variance")


def add_draws(sums: dict[str, np.ndarray], draws: dict[str, np.ndarray], seen: int) -> None:
    """Update each site's running sums, which already cover ``seen`` draws, by Welford's method.

    One draw at a time, so that the rounding does not depend on how the draws were batched.
    """
    for name, rows in draws.items():
        if name not in sums:
            sums[name] = np.zeros((3, *rows.shape[1:]))
            sums[name][0] = -np.inf
        log_total, mean, squares = (sums[name][index, ...] for index in range(3))
        # Values that are not finite are reported when WAIC is asked for.
        with np.errstate(invalid="ignore", over="ignore"):
            for count, row in enumerate(rows, seen + 1):
                np.logaddexp(log_total, row, out=log_total)
                change = row - mean
                mean += change / count
                squares += change * (row - mean)


def moments_of(sums: np.ndarray, count: int) -> np.ndarray:
    """One chain's moments, in the order of ``MOMENT_NAMES``."""
    return np.stack([sums[0] - np.log(count), sums[1], sums[2] / count])


def pooled(site: xr.DataArray) -> tuple[np.ndarray, np.ndarray]:
    """Over all chains: the log of each observation's mean likelihood, and its log's variance."""
    counts = np.atleast_1d(site["n_draws"])
    site = site if "chain" in site.dims else site.expand_dims("chain")
    values = site.transpose(MOMENT_DIM, "chain", ...).to_numpy().reshape(3, len(counts), -1)
    (log_mean, mean, variance), share = values, counts / counts.sum()
    with np.errstate(invalid="ignore"):
        spread = share @ (variance + (mean - share @ mean) ** 2)
        return logsumexp(log_mean, axis=0, b=share[:, None]), spread
