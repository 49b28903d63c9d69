"""Bases of one variable, with every choice fixed, so that they can be evaluated anywhere."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import BSpline

from .penalised import modes_of

PENALISED = ("ps", "ps_root")  # the second is in the root of the lag, which changes most early on


@dataclass(frozen=True)
class Basis:
    """One margin of a cross-basis."""

    fun: str  # "ns", "bs", "poly", "lin", "thr", "strata", "integer" or one of `PENALISED`
    intercept: bool  # whether the columns span a constant
    knots: tuple[float, ...] = ()  # a spline's inner knots, or the thresholds, breaks or integers
    boundary: tuple[float, ...] = ()  # a spline's boundary knots
    degree: int = 1  # of a spline or a polynomial
    scale: float = 1.0  # what a polynomial's variable is divided by
    side: str = "h"  # where thresholds act: "l" below, "h" above, "d" on both sides
    ref: int = 1  # the stratum that has no column, counted from 1

    @property
    def df(self) -> int:
        """The number of columns."""
        return self(0.0).shape[-1]

    def __call__(self, values: ArrayLike) -> np.ndarray:
        """The columns along a new last axis; NaN where the value is."""
        x = np.asarray(values, dtype=float)[..., None]
        splines = dict.fromkeys(["ns", "bs"], self._spline) | dict.fromkeys(PENALISED, self._modes)
        return np.where(np.isnan(x), np.nan, splines.get(self.fun, self._elementary)(x))

    @property
    def roughness(self) -> np.ndarray | None:
        """Of each column of a penalised basis."""
        if self.fun not in PENALISED:
            return None
        return modes_of(len(self.knots)).roughness[0 if self.intercept else 1 :]

    def _modes(self, x: np.ndarray) -> np.ndarray:
        (low, high), splines = self.boundary, modes_of(len(self.knots)).splines
        place = (x - low) / (high - low)
        if self.fun == "ps_root":
            place = (np.sqrt(np.maximum(1 + x - low, 0)) - 1) / (np.sqrt(1 + high - low) - 1)
        inside = np.clip(place, 0.0, 1.0)
        columns = splines(inside[..., 0]) + (place - inside) * splines(inside[..., 0], nu=1)
        return columns[..., 0 if self.intercept else 1 :]

    def _elementary(self, x: np.ndarray) -> np.ndarray:
        knots = np.array(self.knots)
        if self.fun == "integer":
            return np.round(x) == knots
        if self.fun == "strata":
            others = np.delete(np.arange(len(knots) + 1), self.ref - 1)
            columns = np.searchsorted(knots, x, side="right") == others
        elif self.fun == "thr":
            below, above = knots - x, x - knots
            both = np.concatenate([below[..., :1], above[..., -1:]], axis=-1)
            columns = np.maximum({"l": below, "h": above, "d": both}[self.side], 0)
        else:
            columns = (x / self.scale) ** np.arange(1, self.degree + 1)
        return np.concatenate([np.ones_like(x), columns], axis=-1) if self.intercept else columns

    def _spline(self, x: np.ndarray) -> np.ndarray:
        low, high = self.boundary
        knots = np.pad([low, *self.knots, high], self.degree, mode="edge")
        weights = np.eye(len(knots) - self.degree - 1)[:, 0 if self.intercept else 1 :]
        splines = BSpline(knots, weights, self.degree)
        if self.fun == "bs":
            return splines(x[..., 0])
        # Of the bases with no curvature at the boundary, Householder's QR gives the one R uses.
        curvature = splines([low, high], nu=2)
        natural = np.linalg.qr(curvature.T, mode="complete").Q[:, 2:]
        inside = np.clip(x, low, high)
        return (splines(inside[..., 0]) + (x - inside) * splines(inside[..., 0], nu=1)) @ natural
