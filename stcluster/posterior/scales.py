"""The response scale of each family, and the ends of a credible band."""

from collections.abc import Callable

import numpy as np
from scipy.special import expit

INVERSE_LINKS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "gaussian": np.asarray,
    "poisson": np.exp,
    "negative_binomial": np.exp,
    "binomial": expit,
}


def band_quantiles(prob: float) -> list[float]:
    """The lower and upper quantile of an equal-tailed band."""
    if not 0 < prob < 1:
        raise ValueError(f"prob must lie between 0 and 1, such as 0.95, but is {prob}.")
    return [(1 - prob) / 2, (1 + prob) / 2]
