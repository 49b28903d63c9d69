"""Exact draws of the normal cell effects that the count likelihoods integrate out."""

from dataclasses import dataclass

import numpy as np

from stcluster.distributions.family import CountFamily

_SMALLEST_SD = 1e-12
_FARTHEST_TANGENT = 200.0  # keeps exp() finite under a very wide prior
_NEWTON_STEPS = 500


@dataclass(frozen=True)
class CountKernel:
    """A count's log likelihood in its cell effect e, up to a constant, as flat arrays.

    In a cell that is not ``observed`` it is flat, which leaves the prior.
    """

    family: CountFamily
    count: np.ndarray
    natural: np.ndarray
    size: np.ndarray
    observed: np.ndarray

    def log_likelihood(self, effect: np.ndarray) -> np.ndarray:
        cumulant = self.family.cumulant(self.natural + effect, np)
        return self.observed * (self.count * effect - self.size * cumulant)

    def slope_and_curvature(self, effect: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean, variance = self.family.moments(self.natural + effect, self.size, np)
        return self.observed * (self.count - mean), self.observed * variance

    def take(self, entries: np.ndarray) -> "CountKernel":
        arrays = self.count, self.natural, self.size, self.observed
        return CountKernel(self.family, *(array[entries] for array in arrays))


def draw_cell_effects(
    rng: np.random.Generator,
    family: CountFamily,
    count: np.ndarray,
    exposure: np.ndarray,
    curve: np.ndarray,
    sd: np.ndarray,
    dispersion: np.ndarray | None = None,
) -> np.ndarray:
    """One draw of each effect given its count, or from N(0, sd²) where the count is NaN."""
    observed = ~np.isnan(count)
    count, exposure = np.where(observed, count, 0.0), np.where(observed, exposure, 1.0)
    natural, size = family.natural(count, curve, exposure, dispersion, np)
    arrays = np.broadcast_arrays(count, natural, size, observed, np.maximum(sd, _SMALLEST_SD))
    *terms, sd = (array.astype(float).ravel() for array in arrays)
    kernel = CountKernel(family, *terms)
    return _rejection_sample(rng, kernel, sd**-2).reshape(arrays[0].shape)


def _rejection_sample(
    rng: np.random.Generator, kernel: CountKernel, precision: np.ndarray
) -> np.ndarray:
    """The log density is concave, so it lies under a flat top between two of its tangents."""
    mode, slope, width = _find_mode(kernel, precision)
    # At this distance the envelope of a normal density is smallest, and accepts 89%.
    reach = np.minimum(np.sqrt(2) * width, _FARTHEST_TANGENT)
    # The last term covers what Newton's method left of the climb.
    top = _log_density(kernel, precision, mode) + np.abs(slope) * reach
    touching = np.stack([mode - reach, mode + reach])
    slopes = kernel.slope_and_curvature(touching)[0] - precision * touching
    left, right = touching + (top - _log_density(kernel, precision, touching)) / slopes
    left_tail, right_tail = 1 / np.abs(slopes)

    effects, pending = np.empty_like(mode), np.arange(len(mode))
    while len(pending):
        start, end = left[pending] - left_tail[pending], right[pending] + right_tail[pending]
        # Each tail has the mass of a flat stretch as long as its scale.
        spot = start + (end - start) * rng.random(len(pending))
        below, above = spot < left[pending], spot > right[pending]
        drop = rng.standard_exponential(len(pending)) * (below | above)
        spot = np.where(below, left[pending] - drop * left_tail[pending], spot)
        spot = np.where(above, right[pending] + drop * right_tail[pending], spot)
        gap = top[pending] - drop - _log_density(kernel.take(pending), precision[pending], spot)
        effects[pending] = spot
        pending = pending[rng.standard_exponential(len(pending)) < gap]
    return effects


def _log_density(kernel: CountKernel, precision: np.ndarray, effect: np.ndarray) -> np.ndarray:
    return kernel.log_likelihood(effect) - 0.5 * precision * effect**2


def _find_mode(
    kernel: CountKernel, precision: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A point near the mode, the log density's slope there, and the density's local width."""
    effect = np.zeros_like(precision)
    slope, width, pending = effect.copy(), effect.copy(), np.arange(len(effect))
    for _ in range(_NEWTON_STEPS):
        pull, curvature = kernel.take(pending).slope_and_curvature(effect[pending])
        slope[pending] = pull - precision[pending] * effect[pending]
        width[pending] = (curvature + precision[pending]) ** -0.5
        step = slope[pending] * width[pending] ** 2
        moving = ~(np.abs(step) < 1e-3 * np.minimum(width[pending], 1))
        pending, step = pending[moving], step[moving]
        if not len(pending):
            return effect, slope, width
        # The curvature changes by at most e^|step|, so this damping never overshoots.
        effect[pending] += np.sign(step) * np.log1p(np.abs(step))
    raise ValueError(
        "The cell effects cannot be drawn: some draws of the curve or of the noise parameters "
        "are not finite or are far from the data. Check the fit with az.summary."
    )
