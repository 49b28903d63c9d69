"""What a fit records of itself, filled in for those of version 0.1, which named only the model."""

import re
from collections.abc import Mapping
from typing import Any

from .fits import Fit, optional_group

_BY_MODEL = {
    "spanning_tree": ("partition", "the partition and each cluster's curve and noise parameters"),
    "car": ("none", "the spatial and temporal effects and all other parameters"),
    "dlnm": (
        "components",
        "each region's cluster, the spatial and temporal effects and all other parameters",
    ),
    "dynamic_mixture": (
        "components by time",
        "the levels, the noise and the mixing weights, with the labels summed out",
    ),
}


def fit_attrs(fit: Fit) -> Mapping[Any, Any]:
    """The posterior's attributes, with ``labels`` and ``conditions_on`` always among them."""
    attrs = optional_group(fit, "posterior").attrs
    is_allocated = re.search(r"(allocation|single_site) for label\b", attrs.get("kernels", ""))
    own = "unmatched components" if is_allocated else "none", "all the model's latent sites"
    labels, conditions_on = _BY_MODEL.get(attrs.get("model", ""), own)
    return {"labels": labels, "conditions_on": conditions_on, **attrs}


def refuse_wrong_model(reason: str | None) -> None:
    """Raise a ValueError for the draws of a model that cannot be built any more."""
    if reason:
        raise ValueError(
            f"This fit is of a model that stcluster 0.1 built wrongly: {reason}. Fit it again."
        )
