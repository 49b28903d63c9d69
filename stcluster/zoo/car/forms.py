"""The forms of the CAR model: each one's effects, their priors, and their modes."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import networkx as nx
import numpy as np
import numpyro
from jax import Array

from stcluster.distributions import Leroux, LerouxAR1
from stcluster.distributions.graphs import Spectrum, spectrum
from stcluster.distributions.spatial import leroux_ar1_modes, leroux_modes
from stcluster.distributions.temporal import autoregress
from stcluster.util.arrays import Numbers, Values
from stcluster.zoo.regression import standard_normal

from .bases import Basis
from .gaps import Gaps

Spectra = tuple[Spectrum, Spectrum | None]  # in space, and in time if the form needs one
Effects = dict[str, Leroux | LerouxAR1]
Filled = tuple[Values, Array, Array]  # effects, what the intercept gains, and the log Jacobian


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
    rhos: ClassVar[tuple[str, ...]] = ("rho_space", "rho_time")

    @abstractmethod
    def spectra(self, graph: nx.Graph, periods: int, rho_space: float, rho_time: float) -> Spectra:
        """Any rho below 1 has the same."""

    @abstractmethod
    def priors(self, spectra: Spectra, periods: int, hyper: Mapping[str, Numbers]) -> Effects: ...

    @abstractmethod
    def curve(self, effects: Values) -> Array: ...

    @abstractmethod
    def continued(self, effects: Mapping[str, Array], priors: Effects, ahead: int) -> Array:
        """The curve, with a draw of so many more periods."""

    @abstractmethod
    def project(self, columns: np.ndarray, spectra: Spectra, in_space: Basis) -> Projection: ...

    @abstractmethod
    def mode_precisions(self, priors: Effects, time_basis: Numbers) -> Array: ...

    @abstractmethod
    def from_modes(self, modes: Array, in_space: Basis, time_basis: Numbers) -> Values: ...

    @abstractmethod
    def blank_size(self, in_space: Gaps, in_time: Gaps) -> int:
        """How many of the effects' values are in blank regions or periods."""

    @abstractmethod
    def filled(self, seen: Mapping, noise: Array, gaps: tuple[Gaps, Gaps], basis: Basis) -> Filled:
        """From the effects without those, and the hyperparameters, in ``seen``."""


class Anova(Form):
    """A Leroux effect in space plus one in time."""

    variances: ClassVar[tuple[str, ...]] = ("tau2_space", "tau2_time")
    has_interaction = True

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

    def continued(self, effects: Mapping[str, Array], priors: Effects, ahead: int) -> Array:
        """Away from its ends, a Leroux effect in time is an AR(1), and it goes on as one.

        Summing to zero hides the level to which that returns, so it is drawn given the series.
        """
        series, prior = effects["time_effect"], priors["time_effect"]
        pivot = (1 + prior.rho + jnp.sqrt((1 - prior.rho) * (1 + 3 * prior.rho))) / 2
        carried, sd = prior.rho / pivot, jnp.sqrt(prior.tau2 / pivot)
        weights = jnp.full(len(series), 1 - carried).at[np.array([0, -1])].set(1.0)
        shocks = sd * standard_normal("time_shocks", 1 + ahead)
        share = (1 - carried) / weights.sum()
        pull = share * weights @ series + jnp.sqrt(share) * shocks[0]
        later = autoregress(carried[None], pull + shocks[1:], series)
        return self.curve({**effects, "time_effect": jnp.concatenate([series, later])})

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

    def blank_size(self, in_space: Gaps, in_time: Gaps) -> int:
        return in_space.size + in_time.size

    def filled(self, seen: Mapping, noise: Array, gaps: tuple[Gaps, Gaps], basis: Basis) -> Filled:
        effects, level, log_jacobian = {}, jnp.zeros(()), jnp.zeros(())
        parts = jnp.split(noise[:, None], [gaps[0].size])
        for axis, own, part in zip(("space", "time"), gaps, parts, strict=True):
            if own.size:
                name, hyper = f"{axis}_effect", (seen[f"rho_{axis}"], seen[f"tau2_{axis}"])
                values, more = own.by_leroux(seen[name][:, None], part, *hyper)
                effects[name] = values[:, 0] - values.mean()
                level, log_jacobian = level + values.mean(), log_jacobian + more
        return effects, level, log_jacobian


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

    def continued(self, effects: Mapping[str, Array], priors: Effects, ahead: int) -> Array:
        field, prior = effects["field"], priors["field"]
        if not ahead:
            return self.curve({"field": field})
        shocks: Any = numpyro.sample("shocks", prior.innovations, sample_shape=(ahead,))
        later = autoregress(prior.rho_time[None], shocks.T, field)
        return jnp.hstack([field, later]) - field.mean()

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

    def blank_size(self, in_space: Gaps, in_time: Gaps) -> int:
        return in_time.size * sum(in_space.is_seen) + in_space.size * len(in_time.is_seen)

    def filled(self, seen: Mapping, noise: Array, gaps: tuple[Gaps, Gaps], basis: Basis) -> Filled:
        (in_space, in_time), field = gaps, seen["field"]
        rho, rho_time, tau2 = seen["rho_space"], seen["rho_time"], seen["tau2_space"]
        of_periods, of_regions = jnp.split(noise, [in_time.size * len(field)])
        log_jacobian = jnp.zeros(())
        if in_time.size:
            scales = jnp.sqrt(tau2 / (rho * basis.roughness + 1 - rho))
            shocks = basis.to_field(scales[:, None] * of_periods.reshape(len(field), -1))
            by_period, log_jacobian = in_time.by_autoregression(field.T, shocks.T, rho_time)
            field, log_jacobian = by_period.T, log_jacobian + in_time.size * jnp.log(scales).sum()
        if in_space.size:
            series = autoregress(jnp.atleast_1d(rho_time), of_regions.reshape(in_space.size, -1))
            field, more = in_space.by_leroux(field, series, rho, tau2)
            log_jacobian += more
        return {"field": field}, field.mean() - seen["field"].mean(), log_jacobian


class Spatial(Anova):
    """A Leroux effect in space alone, which is what either form is on one period."""

    variances, has_interaction, rhos = ("tau2_space",), False, ("rho_space",)

    def priors(self, spectra: Spectra, periods: int, hyper: Mapping[str, Numbers]) -> Effects:
        return {"space_effect": Leroux(spectra[0], hyper["rho_space"], hyper["tau2_space"])}

    def spectra(self, graph: nx.Graph, periods: int, rho_space: float, rho_time: float) -> Spectra:
        return super().spectra(graph, periods, rho_space, rho_time=0.0)

    def curve(self, effects: Values) -> Array:
        return effects["space_effect"][:, None]

    def continued(self, effects: Mapping[str, Array], priors: Effects, ahead: int) -> Array:
        return self.curve(dict(effects))

    def from_modes(self, modes: Array, in_space: Basis, time_basis: Numbers) -> Values:
        return {"space_effect": in_space.to_field(modes)}


FORMS = {"anova": Anova(), "ar1": Autoregressive()}
