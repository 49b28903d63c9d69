"""How probable each cluster is for each region."""

import numpy as np
import xarray as xr
from scipy.optimize import linear_sum_assignment
from scipy.special import entr

from stcluster.fits import Fit

from .components import component_shares
from .draws import label_draws, label_shares
from .estimates import least_loss


def membership(fit: Fit) -> xr.DataArray:
    """The posterior probability that a region is in a cluster, over (region, cluster).

    Clusters are numbered as in `partition`. A mixture's labels are counted as they are: a DLNM's,
    your own, and a dynamic mixture's, over (region, time, cluster). In any other fit, each draw's
    clusters are first matched to those of ``partition(fit)``.
    """
    if (counted := component_shares(fit)) is not None:
        return counted
    draws, estimate = label_draws(fit), least_loss(fit)
    shares = label_shares(match_draws(draws.to_numpy(), estimate)[0], range(estimate.max() + 1))
    dim = draws.dims[-1]
    coords = [(dim, draws[dim].to_numpy()), ("cluster", np.arange(shares.shape[1]))]
    return xr.DataArray(shares, coords, name="membership")


def entropy(fit: Fit) -> xr.DataArray:
    """The entropy of each region's `membership` in bits, from 0 (certain) to log2(clusters).

    A dynamic mixture has one for each region and time.
    """
    return _bits(membership(fit))


def entropy_of(shares: xr.DataArray) -> xr.DataArray:
    """One entropy in bits for each region, from probabilities over (region, cluster)."""
    if shares.ndim > 2:
        raise ValueError(
            "A dynamic mixture has an entropy for each time, and this needs a single one. "
            "Select a time first, as in fit.isel(time=0), or use stc.entropy(fit)."
        )
    return _bits(shares)


def _bits(shares: xr.DataArray) -> xr.DataArray:
    bits = shares.copy(data=entr(shares.to_numpy()) / np.log(2)).sum("cluster")
    return bits.rename("entropy").assign_attrs(units="bits")


def match_draws(labels: np.ndarray, estimate: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Draws of labels in the numbers of ``estimate``, and where that match is one to one.

    Clusters are paired to share as many regions as possible. A drawn cluster that is left over
    takes the number of the cluster that it overlaps most.
    """
    renamed, paired = np.empty(labels.shape, np.int32), np.empty(labels.shape, bool)
    n_clusters = estimate.max() + 1
    for draw in np.ndindex(labels.shape[:-1]):
        names, drawn = np.unique(labels[draw], return_inverse=True)
        overlap = np.bincount(drawn * n_clusters + estimate, minlength=len(names) * n_clusters)
        overlap = overlap.reshape(len(names), n_clusters)
        rows, columns = linear_sum_assignment(overlap, maximize=True)
        meet = overlap[rows, columns] > 0
        target, has_partner = overlap.argmax(axis=1), np.zeros(len(names), bool)
        target[rows[meet]], has_partner[rows[meet]] = columns[meet], True
        renamed[draw], paired[draw] = target[drawn], has_partner[drawn]
    return renamed, paired
