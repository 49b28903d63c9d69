"""A chain's first position: levels from k-means at each time, and a random field."""

import numpy as np
from scipy.special import logit

from stcluster.zoo.priors import support_bounds

from .coordinates import DynamicCoordinates

RESTARTS, ROUNDS = 8, 15


def starting_position(coordinates: DynamicCoordinates, rng: np.random.Generator) -> np.ndarray:
    body = coordinates.body
    level, noise = _k_means(np.where(body.observed, body.y, np.nan).T, body.clusters, rng)
    steps = np.diff(level) if level.shape[1] > 1 else level
    guesses = {
        "sigma2": noise,
        "rho_level": 0.9,
        "tau2_level": np.mean(steps**2, axis=1) + coordinates.level_scale**2,
        "rho_field": 0.5,
        "sd_field": 1.0,
    }
    centres = {"level": level / coordinates.level_scale}
    is_member = (
        np.abs(body.y - level[..., None]).argmin(axis=0) == np.c_[range(len(level))][..., None]
    )
    for each, scale in zip(body.others, coordinates.other_scales, strict=True):
        seen, weights = each.y[each.observed], is_member & body.observed & each.observed
        means = ((weights * each.y).sum(axis=2) + seen.mean()) / (weights.sum(axis=2) + 1)
        centres[f"level{each.ending}"] = means / scale
        own = {
            "sigma2": seen.var() / 2,
            "rho_level": 0.9,
            "tau2_level": means.var(axis=1) + scale**2,
        }
        guesses |= {name + each.ending: value for name, value in own.items()}
    pieces = []
    for name, shape in coordinates.shapes.items():
        centre = centres.get(name, 0.0)
        if name in guesses:
            centre = _unconstrained(guesses[name], *support_bounds(body.priors[name]))
        pieces.append(np.ravel(centre + rng.uniform(-0.5, 0.5, shape)))
    return np.concatenate(pieces)


def _unconstrained(value: np.ndarray | float, low: float, high: float) -> np.ndarray:
    if np.isfinite(high):
        return logit(np.clip((value - low) / (high - low), 0.02, 0.98))
    return np.log(np.maximum(value - low, 0.01 * value))


def _k_means(y: np.ndarray, count: int, rng: np.random.Generator) -> tuple[np.ndarray, float]:
    """Centres as ``(cluster, time)``, and the variance around them."""
    seen = np.isfinite(y).sum(axis=0)
    usable = np.flatnonzero(seen >= min(3 * count, seen.max()))
    data, shares = y[:, usable], (np.arange(count) + 0.5) / count
    by_rank = np.nanquantile(data, shares, axis=0)
    low, high = np.nanmin(data, axis=0), np.nanmax(data, axis=0)
    by_range = low + shares[:, None] * (high - low)
    best, least = by_rank, np.full(len(usable), np.inf)
    for blend in rng.uniform(size=RESTARTS):
        centres = blend * by_rank + (1 - blend) * by_range
        for _ in range(ROUNDS):
            distance = (data - centres[:, None]) ** 2
            member = distance == distance.min(axis=0)
            sizes = member.sum(axis=1)
            means = np.where(member, data, 0).sum(axis=1) / np.maximum(sizes, 1)
            centres = np.where(sizes > 0, means, centres)
        error = np.nansum(distance.min(axis=0), axis=0)
        best, least = np.where(error < least, centres, best), np.minimum(error, least)
    level = np.array([np.interp(np.arange(y.shape[1]), usable, row) for row in np.sort(best, 0)])
    return level, max(least.sum() / seen[usable].sum(), 1e-4 * np.nanvar(y))
