"""A fit's family, and the ends of a credible band."""

import xarray as xr

from stcluster.distributions.family import FAMILIES, Family
from stcluster.fits import Fit, optional_group


def family_of(fit: Fit) -> Family | None:
    """None for a user's model."""
    return FAMILIES.get(optional_group(fit, "posterior").attrs.get("family", ""))


def check_prob(prob: float) -> None:
    if not 0 < prob < 1:
        raise ValueError(f"prob must lie between 0 and 1, such as 0.95, but is {prob}.")


def band_quantiles(prob: float) -> list[float]:
    """The lower and upper quantile of an equal-tailed band."""
    check_prob(prob)
    return [(1 - prob) / 2, (1 + prob) / 2]


def band(draws: xr.DataArray, prob: float) -> xr.Dataset:
    """The ``mean``, ``lower`` and ``upper`` of draws."""
    lower, upper = draws.quantile(band_quantiles(prob), ("chain", "draw")).drop_vars("quantile")
    return xr.Dataset({"mean": draws.mean(("chain", "draw")), "lower": lower, "upper": upper})
