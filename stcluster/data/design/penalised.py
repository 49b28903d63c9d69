"""A P-spline in the modes of its penalty: columns that are orthonormal, and ever rougher."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.interpolate import BSpline
from scipy.linalg import eigh

_GRID = np.linspace(0.0, 1.0, 1001)


class Modes(NamedTuple):
    splines: BSpline  # on (0, 1): the constant, the straight line, and then the curves
    roughness: np.ndarray  # each one's mean squared curvature, as a multiple of the first curve's


@cache
def modes_of(inner_knots: int) -> Modes:
    knots = np.pad(np.linspace(0.0, 1.0, inner_knots + 2), 3, mode="edge")
    splines = BSpline(knots, np.eye(inner_knots + 4), 3)
    values, curvature = splines(_GRID), splines(_GRID, nu=2)
    roughness, weights = eigh(curvature.T @ curvature, values.T @ values / len(_GRID))
    # The two without curvature are any mixture of each other, and signs differ between machines.
    lines = np.c_[np.ones_like(_GRID), (_GRID - 0.5) / _GRID.std()]
    weights[:, :2], roughness[:2] = np.linalg.lstsq(values, lines)[0], 0.0
    return Modes(BSpline(knots, weights * np.sign(weights[-1]), 3), roughness / roughness[2])
