"""A Leroux field that follows an autoregression, centred over all cells."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import networkx as nx
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array

from stcluster.distributions import LerouxAR1
from stcluster.distributions.graphs import Spectrum, spectrum
from stcluster.distributions.space_time import LerouxAR2, leroux_ar1_modes
from stcluster.distributions.temporal import autoregress

from ..bases import Basis
from ..gaps import Gaps
from .term import Bases, Filled, GaussianTerm, Hyper, Priors, Projection, Structure, leroux_priors


class FirstOrder(GaussianTerm):
    name, dims = "field", {"field": ("region", "time")}
    lags, least_periods, fills_gaps = 1, 2, True

    def spectra(self, graph: nx.Graph, periods: int, fixed: Hyper) -> dict[str, Spectrum]:
        return {"space_modes": leroux_ar1_modes(graph, None, fixed.get("rho_space", 0.5))}

    def default_priors(self, structure: Structure, spread: float) -> Priors:
        return leroux_priors("space", spread) | {"rho_time": dist.Uniform(0.0, 1.0)}

    def prior(self, structure: Structure, hyper: Hyper) -> Any:
        parameters = hyper["rho_space"], hyper["rho_time"], hyper["tau2_space"]
        return LerouxAR1(structure.space_modes, *parameters, structure.periods)

    def curve(self, value: Array, structure: Structure, hyper: Hyper) -> Array:
        return value - value.mean()

    def continued(self, value: Array, structure: Structure, hyper: Hyper, ahead: int) -> Array:
        if not ahead:
            return value - value.mean()
        prior = self.prior(structure, hyper)
        shocks: Any = numpyro.sample("shocks", prior.innovations, sample_shape=(ahead,))
        later = autoregress(prior.coefficients, shocks.T, value)
        return jnp.hstack([value, later]) - value.mean()

    def time_basis(self, structure: Structure) -> np.ndarray:
        return np.asarray(spectrum(nx.path_graph(structure.periods), None, "free").eigenvectors)

    def project(self, columns: np.ndarray, structure: Structure, bases: Bases) -> Projection:
        along = (bases.space.to_modes(columns.mT).mT @ bases.time).reshape(len(columns), -1)
        # The field is centred, so the data say nothing of its first mode.
        cells = 1.0 * (np.arange(columns[0].size) > 0)
        return Projection(along * cells, cells, columns - columns.mean(axis=(1, 2), keepdims=True))

    def mode_precisions(self, prior: Any, bases: Bases) -> Array:
        in_time = (prior.shocks_of(bases.time.T) ** 2).sum(axis=-1)
        return jnp.outer(prior.innovations.mode_precisions, in_time).ravel()

    def from_modes(self, modes: Array, structure: Structure, bases: Bases) -> Array:
        return bases.space.to_field(modes.reshape(-1, structure.periods)) @ bases.time.T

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
        return Filled(field, field.mean() - seen["field"].mean(), log_jacobian)


class SecondOrder(FirstOrder):
    lags, least_periods, fills_gaps = 2, 3, False

    def default_priors(self, structure: Structure, spread: float) -> Priors:
        lags = {"rho_lag1": dist.Normal(0.0, 1.0), "rho_lag2": dist.Normal(0.0, 1.0)}
        return leroux_priors("space", spread) | lags

    def prior(self, structure: Structure, hyper: Hyper) -> Any:
        parameters = (hyper[name] for name in ("rho_space", "rho_lag1", "rho_lag2", "tau2_space"))
        return LerouxAR2(structure.space_modes, *parameters, num_steps=structure.periods)
