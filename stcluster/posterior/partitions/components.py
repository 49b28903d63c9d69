"""A mixture's labels, whose values name components and are counted as they are."""

import numpy as np
import xarray as xr
from scipy.optimize import linear_sum_assignment

from stcluster.fits import Fit, group
from stcluster.util.messages import warn_user

from .draws import LabelKind, label_draws, label_kind, label_shares, labels_of

_STRETCHES = 4  # of each chain, among which labels may have switched
_LEAST_GAIN = 0.1  # the share of labels that a swap must bring into agreement


def component_shares(fit: Fit) -> xr.DataArray | None:
    """Each label's probabilities along ``cluster``, or None if its values are only slots."""
    kind, posterior = label_kind(fit), group(fit, "posterior")
    first, count = posterior.attrs.get("first_component", 0), posterior.sizes.get("cluster", 1)
    if kind.is_numbered:
        label = label_draws(fit) if kind is LabelKind.COMPONENTS else moving_labels(fit)
        values = range(max(count, int(label.max()) + 1))
    elif kind is LabelKind.UNMATCHED and "label" in posterior:
        label = labels_of(fit)
        if label.ndim < 3 or label.dtype.kind not in "biu":
            return None
        first = min(first, int(label.min()))
        values = range(
            first, max(first + posterior.attrs.get("components", 0), label.max().item() + 1)
        )
    else:
        return None
    draws = label.to_numpy()
    if kind is LabelKind.UNMATCHED and _have_switched(draws, values):
        remedy = "Order the components, or give them different priors."
        problem = "The components of 'label' trade places between chains or within one"
        if label.ndim > 3:
            raise ValueError(f"{problem}, so counting the labels would mix them up. {remedy}")
        warn_user(
            f"{problem}, so each draw's clusters are matched to one partition, whose numbers are "
            f"not the components'. {remedy}"
        )
        return None
    cells = label.isel(chain=0, draw=0, drop=True)
    dims, coords = (*cells.dims, "cluster"), {**cells.coords, "cluster": values}
    return xr.DataArray(label_shares(draws, values), coords, dims, name="membership")


def moving_labels(fit: Fit) -> xr.DataArray:
    """Labels that change over time, checked to be positions along the fit's ``cluster``."""
    label = labels_of(fit).transpose("chain", "draw", "region", "time", missing_dims="ignore")
    if label.dtype.kind not in "iu":
        raise ValueError(
            f"'label' must hold whole numbers, but its type is {label.dtype}. Select draws "
            "with .sel or .isel, since .where leaves missing values."
        )
    clusters = np.atleast_1d(group(fit, "posterior").get("cluster", 0))
    is_whole = np.array_equal(clusters, np.arange(len(clusters)))
    if not is_whole or label.min() < 0 or label.max() >= len(clusters):
        raise ValueError(
            "The fit's labels refer to clusters that it no longer holds in order. Pass the "
            "fit with all its clusters, and select from the result instead."
        )
    return label


def _have_switched(draws: np.ndarray, values: range) -> bool:
    count = max(1, min(_STRETCHES, draws.shape[1] // 25))
    stretches = [part[None] for chain in draws for part in np.array_split(chain, count)]
    first, *others = (label_shares(part, values).reshape(-1, len(values)) for part in stretches)
    overlaps = (first.T @ shares / len(first) for shares in others)
    return any(o[linear_sum_assignment(-o)].sum() > o.trace() + _LEAST_GAIN for o in overlaps)
