"""Coordinates in which a CAR model's posterior is close to a standard normal.

If every cell were Gaussian with the same variance, the model would fall apart into independent
modes, products of the eigenvectors in space and in time, and the coefficients and effects given
the hyperparameters would be normal in closed form. NUTS moves their standardised deviations from
that normal. It is only a change of variables: the density is always the model function's.
"""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from numpyro.distributions import biject_to
from scipy.special import expit, logit

from stcluster.data.design.observations import Observations
from stcluster.distributions.graphs import spectrum
from stcluster.zoo.priors import normal_summary
from stcluster.zoo.regression import fixed_effect_summary

from .bases import Eigenbasis, PatchBasis, basis_of
from .body import CarBody

SHRINKAGE = 2.0  # pseudo-counts that pull a cell's working value towards the overall rate


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CarCoordinates:
    """Columns of the data matrices are the intercept, the centred covariates, then the response."""

    body: CarBody
    bijections: dict[str, Any]
    typical: Any  # each hyperparameter's starting value, unconstrained
    space_basis: Eigenbasis | PatchBasis
    time_basis: Any
    mode_data: Any  # (column, mode): the data's projection on each mode that has an effect
    mode_size: Any  # how many cells share each mode's coefficient
    rest: Any  # (column, column): the cross products of what the modes leave
    sampling_variance: Any  # of a typical cell, before any interaction
    coverage: Any  # the share of cells that are observed
    prior_precision: Any
    prior_shift: Any
    covariate_mean: Any

    @property
    def size(self) -> int:
        return len(self.typical) + len(self.prior_shift) + len(self.mode_size)

    def __call__(self, position: Array) -> tuple[dict[str, Array], Array]:
        ends = np.cumsum([len(self.typical), len(self.prior_shift)])
        theta, of_fixed, of_modes = jnp.split(position, ends)
        values, log_jacobian = {}, jnp.zeros(())
        for name, free in zip(self.body.hyper_names, self.typical + theta, strict=True):
            values[name] = self.bijections[name](free)
            log_jacobian += self.bijections[name].log_abs_det_jacobian(free, values[name])

        noise = values.get("tau2_interaction", 0.0) + 1 / values.get("dispersion", np.inf)
        weight = self.coverage / (self.sampling_variance + noise)
        prior = self._mode_precisions(values)
        posterior = prior + weight * self.mode_size

        # Generalised least squares for the coefficients, with the effects integrated out.
        products = weight * (self.rest + (self.mode_data * prior / posterior) @ self.mode_data.T)
        precision = products[:-1, :-1] + self.prior_precision
        factor = jax.lax.linalg.cholesky(precision, symmetrize_input=False)
        pull = solve_triangular(factor, products[:-1, -1] + self.prior_shift, lower=True)
        fixed = solve_triangular(factor, pull + of_fixed, lower=True, trans=1)
        values["intercept"] = fixed[0] - fixed[1:] @ self.covariate_mean
        if len(fixed) > 1:
            values["beta"] = fixed[1:]

        residual = self.mode_data[-1] - fixed @ self.mode_data[:-1]
        modes = weight * jnp.sqrt(self.mode_size) * residual / posterior
        modes += of_modes * jax.lax.rsqrt(posterior)
        log_jacobian -= jnp.log(jnp.diagonal(factor)).sum() + 0.5 * jnp.log(posterior).sum()
        return values | self._effects(modes), log_jacobian

    def _mode_precisions(self, hyper: dict[str, Array]) -> Array:
        modes = replace(self.body.space_modes, eigenvalues=self.space_basis.roughness)
        effects = replace(self.body, space_modes=modes).effects(hyper)
        if "field" not in effects:
            return jnp.concatenate([prior.mode_precisions for prior in effects.values()])
        # The diagonal of the autoregression's precision in the time basis.
        field, basis = effects["field"], self.time_basis
        in_time = basis[0] ** 2 + ((basis[1:] - field.rho_time * basis[:-1]) ** 2).sum(axis=0)
        return jnp.outer(field.innovations.mode_precisions, in_time).ravel()

    def _effects(self, modes: Array) -> dict[str, Array]:
        in_space, count = self.space_basis.to_field, len(self.space_basis.roughness)
        if self.body.time_modes is None:
            return {"field": in_space(modes.reshape(count, -1)) @ self.time_basis.T}
        space, time = jnp.split(modes, [count])
        return {"space_effect": in_space(space), "time_effect": self.time_basis @ time}


def car_coordinates(body: CarBody, data: Observations) -> CarCoordinates:
    regions, times = data.y.shape
    working, variance = _working_values(data)
    mean = body.design.mean(axis=(1, 2))
    columns = np.stack([np.ones_like(working), *(body.design - mean[:, None, None]), working])
    in_space = basis_of(body.space_modes)

    if body.time_modes is None:
        time_basis = spectrum(nx.path_graph(times), None, "free").eigenvectors
        mode_data = (in_space.to_modes(columns.mT).mT @ time_basis).reshape(len(columns), -1)
        # The model centres the field, so the data say nothing of its first mode.
        mode_size = 1.0 * (np.arange(regions * times) > 0)
        mode_data *= mode_size
        left = columns.mean(axis=(1, 2), keepdims=True) * np.ones_like(working)
    else:
        time_basis = body.time_modes.eigenvectors
        space, time = in_space.to_modes(columns.mean(axis=2)), columns.mean(axis=1) @ time_basis
        mode_data = np.hstack([space * np.sqrt(times), time * np.sqrt(regions)])
        mode_size = np.repeat([1.0 * times, 1.0 * regions], [space.shape[1], time.shape[1]])
        by_region, levels = columns.mean(axis=2), body.space_modes.levels
        by_region -= by_region @ levels @ levels.T
        left = columns - by_region[:, :, None] - (time @ time_basis.T)[:, None]
    left = left.reshape(len(columns), -1)

    # One variance for all cells, such that the mean weight is right at a typical interaction.
    noise = (
        np.median(_interaction(working)[data.observed] ** 2)
        if "tau2_interaction" in body.priors
        else 0.0
    )
    typical_variance = 0.0
    if data.family != "gaussian":
        typical_variance = 1 / np.mean(1 / (variance[data.observed] + noise)) - noise

    centre, scale = fixed_effect_summary(body.priors)
    reads = np.eye(len(centre))
    reads[0, 1:] = body.reference - mean
    bijections = {name: biject_to(body.priors[name].support) for name in body.hyper_names}
    typical = [bijections[name].inv(normal_summary(body.priors[name])[0]) for name in bijections]
    return CarCoordinates(
        body,
        bijections,
        np.array(typical, float),
        in_space,
        time_basis,
        mode_data,
        mode_size,
        left @ left.T,
        typical_variance,
        data.observed.mean(),
        reads.T / scale**2 @ reads,
        reads.T @ (centre / scale**2),
        mean,
    )


def _interaction(values: np.ndarray) -> np.ndarray:
    return values - values.mean(axis=0) - values.mean(axis=1, keepdims=True) + values.mean()


def _working_values(data: Observations) -> tuple[np.ndarray, np.ndarray]:
    """Each cell as a normal observation on the link scale, with missing cells filled additively."""
    y, exposure, observed = data.y, data.exposure, data.observed
    working, variance = y, np.zeros_like(y)
    if data.family != "gaussian":
        overall = (y.sum() + 0.5) / (exposure[observed].sum() + 1)
        if data.family == "binomial":
            strength = SHRINKAGE / min(overall, 1 - overall)
            link = logit((y + strength * overall) / (exposure + strength))
            fitted = exposure * expit(link)
            variance = 1 / (fitted * expit(-link))
        else:
            link = np.log((y + SHRINKAGE) / (exposure + SHRINKAGE / overall))
            fitted = exposure * np.exp(link)
            variance = 1 / fitted
        working = link + (y - fitted) * variance
    working = np.where(observed, working, working[observed].mean())
    for _ in range(20):
        working = np.where(observed, working, working - _interaction(working))
    return working, variance
