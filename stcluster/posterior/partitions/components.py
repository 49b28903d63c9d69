"""The labels of a user's own mixture, whose values name components and are counted as they are."""

import re

import numpy as np
import xarray as xr
from scipy.optimize import linear_sum_assignment

from stcluster.fits import Fit, group, posterior_variable
from stcluster.util.messages import warn_user

_STRETCHES = 4  # of each chain, among which labels may have switched
_LEAST_GAIN = 0.1  # the share of labels that a swap must bring into agreement


def component_shares(fit: Fit) -> xr.DataArray | None:
    """Each label's probabilities along ``cluster``, or None if its values are only slots."""
    posterior = group(fit, "posterior")
    attrs = posterior.attrs
    if "model" in attrs or "label" not in posterior:
        return None
    label = posterior_variable(fit, "label")
    # Version 0.1 recorded only which kernel drew the labels.
    is_allocated = re.search(r"(allocation|single_site) for label\b", attrs.get("kernels", ""))
    if (
        label.ndim < 3
        or label.dtype.kind not in "biu"
        or not ("components" in attrs or is_allocated)
    ):
        return None
    draws = label.to_numpy().astype(int)
    first = int(attrs.get("first_component", min(0, draws.min())))
    values = first + np.arange(attrs.get("components", draws.max() + 1 - first))
    if _have_switched(draws, values):
        remedy = "Order the components, or give them different priors."
        problem = "The components of 'label' trade places between chains or within one"
        if label.ndim > 3:
            raise ValueError(f"{problem}, so counting the labels would mix them up. {remedy}")
        warn_user(
            f"{problem}, so each draw's clusters are matched to one partition, whose numbers are "
            f"not the components'. {remedy}"
        )
        return None
    coords = [(dim, label[dim].to_numpy()) for dim in label.dims[2:]] + [("cluster", values)]
    return xr.DataArray(_shares(draws, values), coords, name="membership")


def _shares(draws: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.stack([(draws == value).mean(axis=(0, 1)) for value in values], axis=-1)


def _have_switched(draws: np.ndarray, values: np.ndarray) -> bool:
    count = max(1, min(_STRETCHES, draws.shape[1] // 25))
    stretches = [part[None] for chain in draws for part in np.array_split(chain, count)]
    first, *others = (_shares(part, values).reshape(-1, len(values)) for part in stretches)
    for shares in others:
        overlap = first.T @ shares / len(first)
        if (
            overlap[linear_sum_assignment(overlap, maximize=True)].sum()
            > overlap.trace() + _LEAST_GAIN
        ):
            return True
    return False
