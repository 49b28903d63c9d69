"""Laplace's approximation to an autoregressive field, at its most probable hyperparameters.

The curve is f + X b, for the uncentred field f and the columns X of a level and the centred
covariates. Cells are in the order (time, region), in which the precision of f is a band.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse
from scipy.linalg import cho_solve_banded, cholesky_banded
from scipy.optimize import minimize

from stcluster.distributions.graphs import laplacian_of
from stcluster.util.compilation import compiled
from stcluster.zoo.priors import constrain
from stcluster.zoo.regression import fixed_effect_summary

from .body import CarBody

_NUDGE = 1e-3  # for derivatives by differences
_LONGEST_STEP, _MOST_STEPS, _CONVERGED = 2.0, 60, 1e-5
_FURTHEST, _MOST_ROUNDS = 12.0, 25  # of the search among the hyperparameters


class Mode(NamedTuple):
    field: np.ndarray
    fixed: np.ndarray
    factor: np.ndarray  # of the field's precision given b, as a lower band
    response: np.ndarray  # how the field's mean moves with b
    fixed_factor: np.ndarray  # of b's precision, with the field integrated out
    log_marginal: float


class Laplace:
    """Each search starts from the last one's end."""

    def __init__(self, body: CarBody, curve: np.ndarray) -> None:
        self.body, modes = body, body.space_modes
        centred = body.design - body.design.mean(axis=(1, 2), keepdims=True)
        self.columns = np.stack([np.ones_like(curve), *centred]).T.reshape(curve.size, -1)
        ridge = sparse.csr_array(np.asarray(modes.ridge))
        self.structure = laplacian_of(np.asarray(modes.edges), len(curve)) + ridge @ ridge.T
        self.fixed_precision = np.diag(fixed_effect_summary(body.priors)[1] ** -2.0)
        self.field = (curve - curve.mean()).T.ravel()
        self.fixed = np.append(curve.mean(), np.zeros(len(centred)))

    def most_probable(self, start: np.ndarray) -> np.ndarray:
        """The hyperparameters, unconstrained."""
        return minimize(
            lambda theta: -self.at(theta).log_marginal / len(self.field) ** 0.5,
            start,
            method="L-BFGS-B",
            bounds=[(each - _FURTHEST, each + _FURTHEST) for each in start],
            options={"eps": _NUDGE, "maxiter": _MOST_ROUNDS, "ftol": 1e-5},
        ).x

    def at(self, theta: np.ndarray) -> Mode:
        rho, in_time, log_prior = jax.device_get(_prior(self.body, theta))
        in_space = rho * self.structure + (1 - rho) * sparse.eye_array(self.structure.shape[0])
        prior = sparse.kron(sparse.coo_array(in_time), in_space, format="coo")
        lags, is_below = prior.row - prior.col, prior.row >= prior.col
        band = np.zeros((lags.max() + 1, len(self.field)))
        band[lags[is_below], prior.col[is_below]] = prior.data[is_below]
        diagonal, columns = band[0].copy(), self.columns

        for _ in range(_MOST_STEPS):
            curve = self.field + columns @ self.fixed
            value, slopes, weights = jax.device_get(_likelihood(self.body, theta, curve))
            band[0] = diagonal + weights
            factor, weighted = cholesky_banded(band, lower=True), weights[:, None] * columns
            pulls = np.column_stack([slopes - prior @ self.field, weighted])
            solved = cho_solve_banded((factor, True), pulls, check_finite=False)
            response = -solved[:, 1:]
            precision = weighted.T @ (columns + response) + self.fixed_precision
            shift = np.linalg.solve(precision, columns.T @ slopes - weighted.T @ solved[:, 0])
            step = solved[:, 0] + response @ shift
            if (longest := np.abs(step + columns @ shift).max()) < _CONVERGED:
                break
            share = min(_LONGEST_STEP / longest, 1.0)
            self.field, self.fixed = self.field + share * step, self.fixed + share * shift

        small = np.linalg.cholesky(precision)
        spread = np.log(factor[0]).sum() + np.log(small.diagonal()).sum()
        marginal = value + log_prior - self.field @ (prior @ self.field) / 2 - spread
        return Mode(self.field, self.fixed, factor, response, small, float(marginal))


def _hyper(body: CarBody, theta: Array) -> tuple[dict[str, Any], Array]:
    values, log_jacobian = constrain(body.priors, body.hyper_names, theta)
    log_prior = sum((body.priors[n].log_prob(value) for n, value in values.items()), log_jacobian)
    return {**body.fixed, **values}, log_prior


@compiled
def _prior(body: CarBody, theta: Array) -> tuple[Array, Array, Array]:
    """The field's rho in space and its precision in time, and what is constant in the field."""
    (term,), periods = body.form.gaussian, body.structure.periods
    hyper, log_prior = _hyper(body, theta)
    prior = term.prior(body.structure, hyper)
    shocks = prior.shocks_of(jnp.eye(periods))
    constant = periods / 2 * jnp.log(prior.innovations.mode_precisions).sum()
    return prior.rho_space, shocks @ shocks.T / prior.tau2, log_prior + constant


@compiled
def _likelihood(body: CarBody, theta: Array, curve: Array) -> tuple[Array, Array, Array]:
    hyper = _hyper(body, theta)[0]

    def total(curve: Array) -> Array:
        seen = curve.reshape(body.structure.periods, -1).T.ravel()[body.cells]
        return body.likelihood(seen, hyper, body.exposure).log_prob(body.y).sum()

    values, slopes = jax.vmap(jax.value_and_grad(total))(curve + _NUDGE * np.c_[[0, -1, 1]])
    return values[0], slopes[0], jnp.maximum((slopes[1] - slopes[2]) / (2 * _NUDGE), 0.0)
