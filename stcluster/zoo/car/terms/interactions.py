"""Effects of a region in a period that are made of independent maps."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
import networkx as nx
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array

from stcluster.distributions import Leroux
from stcluster.distributions.graphs import Spectrum
from stcluster.distributions.spatial import leroux_modes
from stcluster.distributions.temporal import autoregress
from stcluster.zoo.regression import walk_spread

from .in_time import walk_modes
from .term import (
    Bases,
    GaussianTerm,
    Hyper,
    Priors,
    Projection,
    Structure,
    along_maps,
    leroux_priors,
    variance_prior,
)

_RECURSIONS = {1: (1.0,), 2: (-1.0, 2.0)}


class PeriodMaps(GaussianTerm):
    """A Leroux map for each period, with its own variance (Napier and others 2016)."""

    name, least_periods = "period_effect", 2
    dims: ClassVar = {"period_effect": ("time", "region"), "tau2_space": ("time",)}

    def spectra(self, graph: nx.Graph, periods: int, fixed: Hyper) -> dict[str, Spectrum]:
        return {"space_modes": leroux_modes(graph, None, fixed.get("rho_space", 0.5), True)}

    def default_priors(self, structure: Structure, spread: float) -> Priors:
        each = variance_prior(spread).expand([structure.periods])
        return leroux_priors("space", spread) | {"tau2_space": each}

    def prior(self, structure: Structure, hyper: Hyper) -> Any:
        return Leroux(structure.space_modes, hyper["rho_space"], hyper["tau2_space"]).to_event(1)

    def curve(self, value: Array, structure: Structure, hyper: Hyper) -> Array:
        return value.T

    def continued(self, value: Array, structure: Structure, hyper: Hyper, ahead: int) -> Array:
        """A later period has the variance of a fitted one, chosen at random."""
        if not ahead:
            return value.T
        anyone = dist.DiscreteUniform(0, structure.periods - 1)
        like = numpyro.sample("like", anyone, sample_shape=(ahead,))
        later = self.prior(structure, {**hyper, "tau2_space": hyper["tau2_space"][like]})
        return jnp.vstack([value, jnp.asarray(numpyro.sample("later_maps", later))]).T

    def project(self, columns: np.ndarray, structure: Structure, bases: Bases) -> Projection:
        return along_maps(columns, np.eye(structure.periods), structure.space_modes, bases.space)

    def mode_precisions(self, prior: Any, bases: Bases) -> Array:
        return prior.base_dist.mode_precisions.ravel()

    def from_modes(self, modes: Array, structure: Structure, bases: Bases) -> Array:
        return bases.space.to_field(modes.reshape(structure.periods, -1).T).T


@dataclass(frozen=True)
class Structured(GaussianTerm):
    """Knorr-Held's (2000) types II to IV. The site has a map for each of the modes in time."""

    is_spatial: bool  # intrinsic on the map, or else independent
    order: int  # of the random walk in time; 0 for independent periods

    name, least_periods = "space_time_modes", 2
    dims: ClassVar = {
        "space_time_modes": ("time_mode", "region"),
        "space_time_effect": ("region", "time"),
    }

    def spectra(self, graph: nx.Graph, periods: int, fixed: Hyper) -> dict[str, Spectrum]:
        return {"interaction_modes": leroux_modes(graph, None, 1.0 * self.is_spatial, True)}

    def default_priors(self, structure: Structure, spread: float) -> Priors:
        reach = walk_spread(f"rw{self.order}", structure.periods) if self.order else 1.0
        return {"tau2_space_time": variance_prior(spread / reach)}

    def _maps(self, structure: Structure, variance: Any) -> Leroux:
        return Leroux(structure.interaction_modes, 1.0 * self.is_spatial, variance)

    def prior(self, structure: Structure, hyper: Hyper) -> Any:
        precisions = walk_modes(self.order, structure.periods)[0]
        if self.order == 2:  # A straight line costs nothing, so it gets the gentlest bend's price.
            precisions = np.maximum(precisions, precisions[1])
        return self._maps(structure, hyper["tau2_space_time"] / precisions).to_event(1)

    def curve(self, value: Array, structure: Structure, hyper: Hyper) -> Array:
        return (walk_modes(self.order, structure.periods)[1] @ value).T

    def derived(self, value: Array, structure: Structure, hyper: Hyper) -> dict[str, Array]:
        return {"space_time_effect": self.curve(value, structure, hyper)}

    def continued(self, value: Array, structure: Structure, hyper: Hyper, ahead: int) -> Array:
        past, law = (
            self.curve(value, structure, hyper),
            self._maps(structure, hyper["tau2_space_time"]),
        )
        shocks = jnp.asarray(numpyro.sample("space_time_shocks", law, sample_shape=(1 + ahead,))).T
        if self.order:
            later = autoregress(jnp.array(_RECURSIONS[self.order]), shocks[:, 1:], past)
        else:  # Summing to zero took the fitted periods' mean from them all.
            later = shocks[:, 1:] - shocks[:, :1] / np.sqrt(structure.periods)
        return jnp.hstack([past, later])

    def project(self, columns: np.ndarray, structure: Structure, bases: Bases) -> Projection:
        loadings = walk_modes(self.order, structure.periods)[1]
        return along_maps(columns, loadings, structure.interaction_modes, bases.interaction)

    def mode_precisions(self, prior: Any, bases: Bases) -> Array:
        return prior.base_dist.mode_precisions.ravel()

    def from_modes(self, modes: Array, structure: Structure, bases: Bases) -> Array:
        return bases.interaction.to_field(modes.reshape(structure.periods - 1, -1).T).T
