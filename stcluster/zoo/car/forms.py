"""The forms of the CAR model: each one's effects, their priors, and their modes."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import networkx as nx
import numpy as np
from jax import Array

from stcluster.distributions import Leroux, LerouxAR1
from stcluster.distributions.graphs import Spectrum, spectrum
from stcluster.distributions.spatial import leroux_ar1_modes, leroux_modes
from stcluster.util.arrays import Numbers, Values

from .bases import Basis

Spectra = tuple[Spectrum, Spectrum | None]  # in space, and in time if the form needs one
Effects = dict[str, Leroux | LerouxAR1]


class Projection(NamedTuple):
    """Columns over (region, time), split into their parts along the effects' modes and the rest."""

    time_basis: np.ndarray
    along: np.ndarray  # (column, mode)
    cells: np.ndarray  # how many cells share each mode's coefficient
    rest: np.ndarray  # (column, region, time)


@dataclass(frozen=True)
class Form(ABC):
    variances: ClassVar[tuple[str, ...]]
    has_interaction: ClassVar[bool]  # by default

    @abstractmethod
    def spectra(self, graph: nx.Graph, periods: int, rho_space: float, rho_time: float) -> Spectra:
        """Any rho below 1 has the same."""

    @abstractmethod
    def priors(self, spectra: Spectra, periods: int, hyper: Mapping[str, Numbers]) -> Effects: ...

    @abstractmethod
    def curve(self, effects: Values) -> Array: ...

    @abstractmethod
    def project(self, columns: np.ndarray, spectra: Spectra, in_space: Basis) -> Projection: ...

    @abstractmethod
    def mode_precisions(self, priors: Effects, time_basis: Numbers) -> Array: ...

    @abstractmethod
    def from_modes(self, modes: Array, in_space: Basis, time_basis: Numbers) -> Values: ...


class Anova(Form):
    """A Leroux effect in space plus one in time."""

    variances, has_interaction = ("tau2_space", "tau2_time"), True

    def spectra(self, graph: nx.Graph, periods: int, rho_space: float, rho_time: float) -> Spectra:
        kind = "intrinsic" if rho_time == 1 else "zero_sum"
        in_time = spectrum(nx.path_graph(periods), None, kind)
        return leroux_modes(graph, None, rho_space, zero_sum=True), in_time

    def priors(self, spectra: Spectra, periods: int, hyper: Mapping[str, Numbers]) -> Effects:
        return {
            f"{axis}_effect": Leroux(modes, hyper[f"rho_{axis}"], hyper[f"tau2_{axis}"])
            for axis, modes in zip(("space", "time"), spectra, strict=True)
        }

    def curve(self, effects: Values) -> Array:
        return effects["space_effect"][:, None] + effects["time_effect"]

    def project(self, columns: np.ndarray, spectra: Spectra, in_space: Basis) -> Projection:
        (_, regions, times), levels = columns.shape, spectra[0].levels
        assert spectra[1] is not None
        basis, by_region = spectra[1].eigenvectors, columns.mean(axis=2)
        space, time = in_space.to_modes(by_region), columns.mean(axis=1) @ basis
        along = np.hstack([space * np.sqrt(times), time * np.sqrt(regions)])
        cells = np.repeat([1.0 * times, 1.0 * regions], [space.shape[1], time.shape[1]])
        by_region -= by_region @ levels @ levels.T
        rest = columns - by_region[:, :, None] - (time @ basis.T)[:, None]
        return Projection(basis, along, cells, rest)

    def mode_precisions(self, priors: Effects, time_basis: Numbers) -> Array:
        return jnp.concatenate([prior.mode_precisions for prior in priors.values()])

    def from_modes(self, modes: Array, in_space: Basis, time_basis: Numbers) -> Values:
        space, time = jnp.split(modes, [len(in_space.roughness)])
        return {"space_effect": in_space.to_field(space), "time_effect": time_basis @ time}


class Autoregressive(Form):
    """A Leroux field that follows an AR(1), centred over all cells."""

    variances, has_interaction = ("tau2_space",), False

    def spectra(self, graph: nx.Graph, periods: int, rho_space: float, rho_time: float) -> Spectra:
        return leroux_ar1_modes(graph, None, rho_space), None

    def priors(self, spectra: Spectra, periods: int, hyper: Mapping[str, Numbers]) -> Effects:
        parameters = hyper["rho_space"], hyper["rho_time"], hyper["tau2_space"]
        return {"field": LerouxAR1(spectra[0], *parameters, periods)}

    def curve(self, effects: Values) -> Array:
        return effects["field"] - effects["field"].mean()

    def project(self, columns: np.ndarray, spectra: Spectra, in_space: Basis) -> Projection:
        basis = spectrum(nx.path_graph(columns.shape[2]), None, "free").eigenvectors
        along = (in_space.to_modes(columns.mT).mT @ basis).reshape(len(columns), -1)
        # The field is centred, so the data say nothing of its first mode.
        cells = 1.0 * (np.arange(columns[0].size) > 0)
        rest = columns.mean(axis=(1, 2), keepdims=True) * np.ones_like(columns[0])
        return Projection(basis, along * cells, cells, rest)

    def mode_precisions(self, priors: Effects, time_basis: Numbers) -> Array:
        # The diagonal of the autoregression's precision in the time basis.
        field, basis = priors["field"], time_basis
        in_time = basis[0] ** 2 + ((basis[1:] - field.rho_time * basis[:-1]) ** 2).sum(axis=0)
        return jnp.outer(field.innovations.mode_precisions, in_time).ravel()

    def from_modes(self, modes: Array, in_space: Basis, time_basis: Numbers) -> Values:
        by_time = in_space.to_field(modes.reshape(len(in_space.roughness), -1))
        return {"field": by_time @ time_basis.T}


FORMS = {"anova": Anova(), "ar1": Autoregressive()}
