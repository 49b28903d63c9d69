"""The columns that the tables share."""

import numpy as np

from stcluster.posterior.scales import band_quantiles


def estimate_columns(draws: np.ndarray, prob: float, name: str = "estimate") -> dict[str, float]:
    """The median and an equal-tailed interval, which a change of scale does not alter."""
    values = np.quantile(draws, [0.5, *band_quantiles(prob)]).tolist()
    prefix = "" if name == "estimate" else f"{name}_"
    return dict(zip((name, f"{prefix}lower", f"{prefix}upper"), values, strict=True))


def effect_columns(on_link: np.ndarray, is_ratio: bool, prob: float) -> dict[str, float]:
    effects = np.exp(on_link) if is_ratio else on_link
    return estimate_columns(effects, prob) | {"p_higher": float((on_link > 0).mean())}
