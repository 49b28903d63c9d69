"""Undo label switching, so that a cluster's number means the same in every draw."""

import numpy as np
import xarray as xr
from scipy import sparse
from scipy.optimize import linear_sum_assignment

from stcluster.fits import by_chain_and_draw

_MAX_SWEEPS = 100
_TIE_WEIGHT = 1e-6  # of a distance in eta, against one region's membership


def relabel(posterior: xr.Dataset) -> xr.Dataset:
    """Permute ``label``'s values and each variable's ``cluster`` dim alike, draw by draw.

    Each draw is matched to the membership probabilities, which are then updated, until nothing
    changes. Labels cannot tell empty clusters apart, so the distance in ``eta`` breaks ties.
    Clusters end up numbered by how many regions most probably belong to them, largest first.
    """
    if "label" not in posterior:
        return posterior
    label = by_chain_and_draw(posterior["label"])
    n_clusters, n_draws = posterior.sizes["cluster"], label.shape[0] * label.shape[1]
    labels = label.to_numpy().reshape(n_draws, -1)
    if labels.min() < 0 or labels.max() >= n_clusters:
        raise ValueError(f"'label' must lie in 0 to {n_clusters - 1}. Keep all the clusters.")
    eta = np.zeros((n_draws, n_clusters, 0))
    if "eta" in posterior:
        eta = _by_draw_and_cluster(posterior["eta"]).to_numpy().reshape(n_draws, n_clusters, -1)

    # The matching can stop at a local optimum, so it starts from the end of each chain.
    last_draws = range(label.shape[1] - 1, n_draws, label.shape[1])
    sources = _matched_sources(labels, eta.astype(float), last_draws)
    renamed = np.take_along_axis(np.argsort(sources).astype(labels.dtype), labels, axis=1)

    changed = {"label": label.copy(data=renamed.reshape(label.shape))}
    for name, variable in posterior.data_vars.items():
        if "cluster" in variable.dims:
            ordered = _by_draw_and_cluster(variable)
            values = ordered.to_numpy().reshape(n_draws, n_clusters, -1)
            permuted = values[np.arange(n_draws)[:, None], sources]
            changed[str(name)] = ordered.copy(data=permuted.reshape(ordered.shape))
    return posterior.assign({n: _laid_out(new, posterior[n]) for n, new in changed.items()})


def _matched_sources(labels: np.ndarray, eta: np.ndarray, starts: range) -> np.ndarray:
    """For each draw and final cluster, the number that the cluster had in the draw."""
    n_draws, n_clusters, _ = eta.shape
    rows = labels + n_clusters * np.arange(n_draws)[:, None]
    regions = np.broadcast_to(np.arange(labels.shape[1]), labels.shape)
    members = sparse.csr_array(
        (np.ones(labels.size), (rows.ravel(), regions.ravel())),
        shape=(n_draws * n_clusters, labels.shape[1]),
    )
    results = [_iterate(members, eta, np.eye(n_clusters)[labels[at]], eta[at]) for at in starts]
    sources, shares = max(results, key=lambda result: np.square(result[1]).sum())
    sizes = np.bincount(shares.argmax(axis=1), minlength=n_clusters)
    return sources[:, np.lexsort((-shares.sum(axis=0), -sizes))]


def _iterate(
    members: sparse.csr_array, eta: np.ndarray, shares: np.ndarray, centres: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    n_draws, n_clusters, _ = eta.shape
    sources = np.full((n_draws, n_clusters), -1)
    for _ in range(_MAX_SWEEPS):
        overlap = (members @ shares).reshape(n_draws, n_clusters, n_clusters)
        # Over permutations, the largest inner product is the least squared distance.
        origin = centres.mean(axis=0)
        nearness = (eta - origin) @ (centres - origin).T
        spread = np.abs(nearness).max(axis=(1, 2), keepdims=True)
        scores = overlap + _TIE_WEIGHT * nearness / np.where(spread > 0, spread, 1)
        matched = np.array([linear_sum_assignment(-score.T)[1] for score in scores])
        if (matched == sources).all():
            break
        sources = matched
        shares = members.T @ np.eye(n_clusters)[np.argsort(sources).ravel()] / n_draws
        centres = np.take_along_axis(eta, sources[..., None], axis=1).mean(axis=0)
    return sources, shares


def _by_draw_and_cluster(variable: xr.DataArray) -> xr.DataArray:
    return by_chain_and_draw(variable).transpose("chain", "draw", "cluster", ...)


def _laid_out(values: xr.DataArray, like: xr.DataArray) -> xr.DataArray:
    added = [dim for dim in values.dims if dim not in like.dims]
    return values.squeeze(added).transpose(*like.dims)
