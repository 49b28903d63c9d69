"""Effects of a period that all regions share."""

from collections.abc import Mapping
from functools import cache
from typing import Any

import jax.numpy as jnp
import networkx as nx
import numpy as np
from jax import Array
from scipy.linalg import null_space

from stcluster.distributions import RW2, Leroux
from stcluster.distributions.graphs import Spectrum, spectrum
from stcluster.distributions.temporal import autoregress
from stcluster.util.precision import fresh
from stcluster.zoo.regression import standard_normal, walk_spread

from ..bases import Basis
from ..gaps import Gaps
from .term import (
    Bases,
    Filled,
    GaussianTerm,
    Hyper,
    Priors,
    Projection,
    Structure,
    along_series,
    leroux_filled,
    leroux_priors,
    variance_prior,
)


def walk_modes(order: int, periods: int) -> tuple[np.ndarray, np.ndarray]:
    """The precisions and the vectors of a series that sums to zero, with unit differences."""
    return fresh(_walk_modes(order, periods))


@cache
def _walk_modes(order: int, periods: int) -> tuple[np.ndarray, np.ndarray]:
    """The smoothest is first, and each starts above zero, so that all machines find the same."""
    contrasts = null_space(np.ones((1, periods)))
    differences = np.diff(contrasts, max(order, 1), axis=0)
    _, lengths, turn = np.linalg.svd(differences)
    vectors = contrasts @ turn[::-1].T
    precisions = np.pad(lengths[::-1] ** 2, (periods - 1 - len(lengths), 0))
    return precisions if order else np.ones(periods - 1), vectors * np.sign(vectors[0])


class _InTime(GaussianTerm):
    name, dims = "time_effect", {"time_effect": ("time",)}

    def curve(self, value: Array, structure: Structure, hyper: Hyper) -> Array:
        return value

    def project(self, columns: np.ndarray, structure: Structure, bases: Bases) -> Projection:
        return along_series(columns, np.asarray(bases.time))

    def from_modes(self, modes: Array, structure: Structure, bases: Bases) -> Array:
        return bases.time @ modes


class LerouxInTime(_InTime):
    least_periods, fills_gaps = 2, True

    def spectra(self, graph: nx.Graph, periods: int, fixed: Hyper) -> dict[str, Spectrum]:
        kind = "intrinsic" if fixed.get("rho_time") == 1 else "zero_sum"
        return {"time_modes": spectrum(nx.path_graph(periods), None, kind)}

    def default_priors(self, structure: Structure, spread: float) -> Priors:
        return leroux_priors("time", spread)

    def prior(self, structure: Structure, hyper: Hyper) -> Any:
        return Leroux(structure.time_modes, hyper["rho_time"], hyper["tau2_time"])

    def continued(self, value: Array, structure: Structure, hyper: Hyper, ahead: int) -> Array:
        """Away from its ends, a Leroux effect in time is an AR(1), and it goes on as one.

        Summing to zero hides the level to which that returns, so it is drawn given the series.
        """
        rho = jnp.asarray(hyper["rho_time"])
        pivot = (1 + rho + jnp.sqrt((1 - rho) * (1 + 3 * rho))) / 2
        carried, sd = rho / pivot, jnp.sqrt(hyper["tau2_time"] / pivot)
        weights = jnp.full(len(value), 1 - carried).at[np.array([0, -1])].set(1.0)
        shocks = sd * standard_normal("time_shocks", 1 + ahead)
        share = (1 - carried) / weights.sum()
        pull = share * weights @ value + jnp.sqrt(share) * shocks[0]
        return jnp.concatenate([value, autoregress(carried[None], pull + shocks[1:], value)])

    def time_basis(self, structure: Structure) -> np.ndarray:
        return structure.time_modes.eigenvectors

    def mode_precisions(self, prior: Any, bases: Bases) -> Array:
        return prior.mode_precisions

    def blank_size(self, in_space: Gaps, in_time: Gaps) -> int:
        return in_time.size

    def filled(self, seen: Mapping, noise: Array, gaps: tuple[Gaps, Gaps], basis: Basis) -> Filled:
        return leroux_filled(seen, noise, gaps[1], "time")


class Rw2InTime(_InTime):
    least_periods = 3

    def default_priors(self, structure: Structure, spread: float) -> Priors:
        return {"tau2_time": variance_prior(spread / walk_spread("rw2", structure.periods))}

    def prior(self, structure: Structure, hyper: Hyper) -> Any:
        return RW2(jnp.sqrt(hyper["tau2_time"]), structure.periods, hyper["trend_scale"])

    def continued(self, value: Array, structure: Structure, hyper: Hyper, ahead: int) -> Array:
        return self.prior(structure, hyper).continued(value, standard_normal("time_shocks", ahead))

    def time_basis(self, structure: Structure) -> np.ndarray:
        return walk_modes(2, structure.periods)[1]

    def mode_precisions(self, prior: Any, bases: Bases) -> Array:
        curved = walk_modes(2, len(bases.time))[0][1:] / prior.scale**2
        return jnp.append(1 / (len(bases.time) * prior.pattern_scale**2), curved)
