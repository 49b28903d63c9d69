"""What a random effect tells the model, its sampler and its predictions."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import networkx as nx
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jaxtyping import Float

from stcluster.distributions.graphs import Spectrum
from stcluster.util.arrays import Numbers
from stcluster.zoo.regression import LOG_SD_WIDTH

from ..bases import Basis
from ..gaps import Gaps

Hyper = Mapping[str, Numbers]
Priors = dict[str, dist.Distribution]


class Structure(NamedTuple):
    """Each spectrum is there if a term asks for it."""

    periods: int
    priors: Priors
    space_modes: Any
    time_modes: Any = None
    interaction_modes: Any = None


class Bases(NamedTuple):
    """The orthonormal vectors along which the sampler moves the effects."""

    space: Basis
    time: Numbers
    interaction: Any = None


class Projection(NamedTuple):
    """Of columns over (region, time), onto an effect's modes."""

    along: np.ndarray  # (column, mode)
    cells: np.ndarray  # the squared length of what a mode's coefficient adds to the curve
    part: np.ndarray  # what those modes hold of the columns


class Filled(NamedTuple):
    effect: Array
    level: Array  # what the intercept gains
    log_jacobian: Array


@dataclass(frozen=True)
class Term(ABC):
    name: ClassVar[str]  # of its site
    dims: ClassVar[Mapping[str, tuple[str, ...]]]  # of that and its other sites, unless scalar
    least_periods: ClassVar[int] = 1
    fills_gaps: ClassVar[bool] = False  # whether it has `blank_size` and `filled`
    relative: ClassVar[tuple[str, ...]] = ()  # its vectors of weights, whose ratios alone matter
    attrs: ClassVar[Mapping[str, str]] = {}  # for the fit

    @property
    def coords(self) -> dict[str, Any]:
        return {}

    def spectra(self, graph: nx.Graph, periods: int, fixed: Hyper) -> dict[str, Spectrum]:
        """By their fields in `Structure`."""
        return {}

    @abstractmethod
    def default_priors(self, structure: Structure, spread: float) -> Priors:
        """Of its hyperparameters, for data that vary by ``spread`` on the link scale."""

    @property
    def domains(self) -> Priors:
        """Laws over all that a site may be, where its default prior covers less."""
        return {}

    @abstractmethod
    def prior(self, structure: Structure, hyper: Hyper) -> Any: ...

    @abstractmethod
    def curve(self, value: Array, structure: Structure, hyper: Hyper) -> Array:
        """What it adds, in a shape that broadcasts to (region, time)."""

    @abstractmethod
    def continued(self, value: Array, structure: Structure, hyper: Hyper, ahead: int) -> Array:
        """The same, with a draw of so many more periods."""

    def derived(self, value: Array, structure: Structure, hyper: Hyper) -> dict[str, Array]:
        """Further variables for the fit."""
        return {}


class ClassTerm(Term):
    """Labels that choose among courses in time. ``fits`` are each class's log likelihoods."""

    name = "label"

    @abstractmethod
    def courses(self, structure: Structure, hyper: Hyper) -> Float[Array, "label time"]: ...

    @abstractmethod
    def summed_out(self, prior: Any, fits: Float[Array, "time label region"]) -> Array: ...

    @abstractmethod
    def drawn(self, key: Array, prior: Any, fits: Float[Array, "time label region"]) -> Array: ...


class GaussianTerm(Term):
    """The sampler is fastest if a form's terms have orthogonal modes, and right in any case."""

    def time_basis(self, structure: Structure) -> np.ndarray | None:
        return None

    @abstractmethod
    def project(self, columns: np.ndarray, structure: Structure, bases: Bases) -> Projection: ...

    @abstractmethod
    def mode_precisions(self, prior: Any, bases: Bases) -> Array:
        """Exact, or else the diagonal of the precision."""

    @abstractmethod
    def from_modes(self, modes: Array, structure: Structure, bases: Bases) -> Array: ...

    def blank_size(self, in_space: Gaps, in_time: Gaps) -> int:
        """How many of its values are in blank regions or periods."""
        raise NotImplementedError

    def filled(self, seen: Mapping, noise: Array, gaps: tuple[Gaps, Gaps], basis: Basis) -> Filled:
        """From the effect without those, and the hyperparameters, in ``seen``."""
        raise NotImplementedError


def variance_prior(spread: float) -> dist.Distribution:
    return dist.LogNormal(2 * np.log(spread / 4), 2 * LOG_SD_WIDTH)


def leroux_priors(axis: str, spread: float) -> Priors:
    return {f"tau2_{axis}": variance_prior(spread), f"rho_{axis}": dist.Uniform(0.0, 1.0)}


def along_maps(
    columns: np.ndarray, loadings: np.ndarray, modes: Spectrum, basis: Basis
) -> Projection:
    """For maps that each enter with a course in time: the orthogonal columns of ``loadings``."""
    lengths = (loadings**2).sum(axis=0)
    unit = loadings / np.sqrt(lengths)
    maps = (columns @ unit).mT
    along = basis.to_modes(maps).reshape(len(columns), -1)
    maps = maps - maps @ modes.levels @ modes.levels.T
    return Projection(along, np.repeat(lengths, len(basis.roughness)), maps.mT @ unit.T)


def along_series(columns: np.ndarray, loadings: np.ndarray) -> Projection:
    """For orthogonal courses in time that all regions share."""
    regions, lengths = columns.shape[1], (loadings**2).sum(axis=0)
    unit = loadings / np.sqrt(lengths)
    means = columns.mean(axis=1) @ unit
    return Projection(means * np.sqrt(regions), regions * lengths, (means @ unit.T)[:, None])


def leroux_filled(seen: Mapping, noise: Array, gaps: Gaps, axis: str) -> Filled:
    hyper = seen[f"rho_{axis}"], seen[f"tau2_{axis}"]
    values, log_jacobian = gaps.by_leroux(seen[f"{axis}_effect"][:, None], noise[:, None], *hyper)
    return Filled(values[:, 0] - values.mean(), values.mean(), log_jacobian)
