"""Grids of 16 values of a hyperparameter, which a routine works on at once."""

import math

import numpy as np

from stcluster.kernels.routines import Machine, Number

LANES = 16
LOWEST = -1e100  # the score of a lane or a cluster whose arithmetic fails
_NARROW = 0.6  # in grid steps. A narrower peak is interpolated, and a wider one summed


def finite(m: Machine, score: Number) -> Number:
    return m.where((score > LOWEST) & (score < -LOWEST), score, LOWEST)


# From five values on a grid to the coefficients of their polynomial, about the middle one.
_QUARTIC = np.linalg.inv(np.vander(np.arange(-2.0, 3.0), increasing=True)).tolist()


def log_integral(m: Machine, lanes: Number) -> Number:
    """The log of the integral of a function, from its logs on a grid with steps of 1."""
    top, peak = m.argmax(lanes), m.max(lanes)
    middle = m.clip(top, 2, LANES - 3)
    near = [lanes[middle + offset] - peak for offset in range(-2, 3)]
    c = [sum(weight * value for weight, value in zip(row, near, strict=True)) for row in _QUARTIC]
    at = start = 1.0 * (top - middle)
    for _ in range(2):
        bend = -2 * c[2] - at * (6 * c[3] + at * 12 * c[4])
        slope = c[1] + at * (2 * c[2] + at * (3 * c[3] + at * 4 * c[4]))
        at = m.clip(at + slope / bend, start - 0.6, start + 0.6)
    height = c[0] + at * (c[1] + at * (c[2] + at * (c[3] + at * c[4])))
    # Beside a steep wall the quartic swings far too high. A parabola's peak says how far is sound.
    below, above = (peak - lanes[m.clip(top + side, 0, LANES - 1)] for side in (-1, 1))
    most = (below - above) * (below - above) / (4 * (below + above)) + 0.02 * (below + above)
    is_sound = (top > 0) & (top < LANES - 1) & (height >= 0) & (height < most)
    is_narrow = is_sound & (bend > _NARROW**-2) & (sum(near) > 0.5 * LOWEST)
    mass = m.where(is_narrow, m.sqrt(2 * math.pi / bend), m.sum(m.exp(lanes - peak)))
    return peak + m.where(is_narrow, height, 0.0) + m.log(mass)
