"""A straight line in time for each region, after Bernardinelli and others (1995)."""

from typing import Any

import jax.numpy as jnp
import networkx as nx
import numpy as np
import numpyro.distributions as dist
from jax import Array

from stcluster.distributions import Leroux
from stcluster.distributions.graphs import Spectrum
from stcluster.distributions.spatial import leroux_modes
from stcluster.zoo.regression import FIXED_EFFECT_WIDTH

from .term import (
    Bases,
    GaussianTerm,
    Hyper,
    Priors,
    Projection,
    Structure,
    along_maps,
    along_series,
    leroux_priors,
)


def line(periods: int, ahead: int = 0) -> np.ndarray:
    """It rises by 1 in as many steps as there are fitted periods, and is centred on those."""
    return (np.arange(periods + ahead) - (periods - 1) / 2) / periods


class _Line(GaussianTerm):
    least_periods = 2

    def curve(self, value: Array, structure: Structure, hyper: Hyper) -> Array:
        return value[..., None] * line(structure.periods)

    def continued(self, value: Array, structure: Structure, hyper: Hyper, ahead: int) -> Array:
        return value[..., None] * line(structure.periods, ahead)


class SharedLine(_Line):
    name, dims = "slope", {"time_effect": ("time",)}

    def default_priors(self, structure: Structure, spread: float) -> Priors:
        return {"slope": dist.Normal(0.0, FIXED_EFFECT_WIDTH * spread)}

    def prior(self, structure: Structure, hyper: Hyper) -> Any:
        return structure.priors["slope"]

    def derived(self, value: Array, structure: Structure, hyper: Hyper) -> dict[str, Array]:
        return {"time_effect": self.curve(value, structure, hyper)}

    def project(self, columns: np.ndarray, structure: Structure, bases: Bases) -> Projection:
        return along_series(columns, line(structure.periods)[:, None])

    def mode_precisions(self, prior: Any, bases: Bases) -> Array:
        return jnp.reshape(1 / getattr(prior, "scale", 1.0) ** 2, 1)

    def from_modes(self, modes: Array, structure: Structure, bases: Bases) -> Array:
        return modes[0]


class RegionLines(_Line):
    name, dims = "region_slope", {"region_slope": ("region",)}

    def spectra(self, graph: nx.Graph, periods: int, fixed: Hyper) -> dict[str, Spectrum]:
        return {"interaction_modes": leroux_modes(graph, None, 0.5, zero_sum=True)}

    def default_priors(self, structure: Structure, spread: float) -> Priors:
        return leroux_priors("slope", spread)

    def prior(self, structure: Structure, hyper: Hyper) -> Any:
        return Leroux(structure.interaction_modes, hyper["rho_slope"], hyper["tau2_slope"])

    def project(self, columns: np.ndarray, structure: Structure, bases: Bases) -> Projection:
        loadings = line(structure.periods)[:, None]
        return along_maps(columns, loadings, structure.interaction_modes, bases.interaction)

    def mode_precisions(self, prior: Any, bases: Bases) -> Array:
        return prior.mode_precisions

    def from_modes(self, modes: Array, structure: Structure, bases: Bases) -> Array:
        return bases.interaction.to_field(modes)
