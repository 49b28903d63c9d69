"""Effects of a region that hold at all times."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import networkx as nx
import numpy as np
import numpyro.distributions as dist
from jax import Array

from stcluster.distributions import BYM2, Leroux
from stcluster.distributions.complexity import SpatialShare
from stcluster.distributions.graphs import Spectrum, spectrum
from stcluster.distributions.spatial import leroux_modes

from ..bases import Basis, Eigenbasis
from ..gaps import Gaps
from .term import (
    Bases,
    Filled,
    GaussianTerm,
    Hyper,
    Priors,
    Projection,
    Structure,
    along_maps,
    leroux_filled,
    leroux_priors,
)

_RARELY = 0.01  # is the standard deviation above the data's spread


class LerouxInSpace(GaussianTerm):
    name, dims, fills_gaps = "space_effect", {"space_effect": ("region",)}, True

    def spectra(self, graph: nx.Graph, periods: int, fixed: Hyper) -> dict[str, Spectrum]:
        return {"space_modes": leroux_modes(graph, None, fixed.get("rho_space", 0.5), True)}

    def default_priors(self, structure: Structure, spread: float) -> Priors:
        return leroux_priors("space", spread)

    def prior(self, structure: Structure, hyper: Hyper) -> Any:
        return Leroux(structure.space_modes, hyper["rho_space"], hyper["tau2_space"])

    def curve(self, value: Array, structure: Structure, hyper: Hyper) -> Array:
        return value[:, None]

    def continued(self, value: Array, structure: Structure, hyper: Hyper, ahead: int) -> Array:
        return value[:, None]

    def project(self, columns: np.ndarray, structure: Structure, bases: Bases) -> Projection:
        always = np.ones((structure.periods, 1))
        return along_maps(columns, always, structure.space_modes, bases.space)

    def mode_precisions(self, prior: Any, bases: Bases) -> Array:
        return prior.mode_precisions

    def from_modes(self, modes: Array, structure: Structure, bases: Bases) -> Array:
        return bases.space.to_field(modes)

    def blank_size(self, in_space: Gaps, in_time: Gaps) -> int:
        return in_space.size

    def filled(self, seen: Mapping, noise: Array, gaps: tuple[Gaps, Gaps], basis: Basis) -> Filled:
        return leroux_filled(seen, noise, gaps[0], "space")


class Bym2InSpace(LerouxInSpace):
    """With the penalised-complexity priors of Riebler and others (2016)."""

    fills_gaps = False

    def spectra(self, graph: nx.Graph, periods: int, fixed: Hyper) -> dict[str, Spectrum]:
        return {"space_modes": spectrum(graph, None, "intrinsic")}

    def default_priors(self, structure: Structure, spread: float) -> Priors:
        modes = structure.space_modes
        return {
            # The square of an exponential.
            "tau2_space": dist.Weibull((spread / np.log(_RARELY)) ** 2, 0.5),
            "phi_space": SpatialShare.of(1 / (modes.eigenvalues * modes.scaling)),
        }

    def prior(self, structure: Structure, hyper: Hyper) -> Any:
        return BYM2(structure.space_modes, hyper["phi_space"], hyper["tau2_space"])

    def project(self, columns: np.ndarray, structure: Structure, bases: Bases) -> Projection:
        modes = structure.space_modes
        whole = np.hstack([modes.eigenvectors, modes.levels])
        always, basis = np.ones((structure.periods, 1)), Eigenbasis(np.ones(len(whole)), whole)
        found = along_maps(columns, always, modes, basis)
        return found._replace(part=columns.mean(axis=2, keepdims=True))

    def mode_precisions(self, prior: Any, bases: Bases) -> Array:
        smooth, noise = prior.variances()
        return 1 / (jnp.pad(smooth, (0, prior.modes.levels.shape[1])) + noise)

    def from_modes(self, modes: Array, structure: Structure, bases: Bases) -> Array:
        within, of_levels = jnp.split(modes, [len(bases.space.roughness)])
        return bases.space.to_field(within) + structure.space_modes.levels @ of_levels
