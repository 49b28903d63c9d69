"""The log density of a position with the labels summed out: exactly, and faster but rounded.

Each is up to a constant, with the likelihood given the labels raised to a power.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from operator import mul

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.infer.util import log_density

from stcluster.distributions.mixtures import summed_out
from stcluster.kernels import routines
from stcluster.util.arrays import Values

from .body import DynamicBody
from .coordinates import DynamicCoordinates
from .panel_likelihood import value_and_gradient

Density = Callable[[Array], Array]


def exact_density(coordinates: DynamicCoordinates, power: Array | float = 1.0) -> Density:
    body = coordinates.body

    def at_once(values: Values) -> Array:
        return summed_out(body.logits(values), power * body.fits(values)).sum()

    return _density(coordinates, value_and_gradient(body, body.space, power), at_once)


def rough_density(
    coordinates: DynamicCoordinates, single: DynamicBody, centre: float, power: Array | float
) -> Density:
    """The fields and the cells are in single precision; on a CPU, only if there are fields."""

    def at_once(values: Values) -> Array:
        body, scale, values = coordinates.body, coordinates.level_scale, dict(values)
        of_others = jnp.float32(sum(body.fits_of(each, values) for each in body.others))
        values["level"] = (values["level"] - centre) / scale
        values["sigma2"] /= scale**2
        if "beta" in values:
            values["intercept"] += values["beta"] @ coordinates.covariate_mean
            values["beta"] *= coordinates.covariate_scale
        values = {name: value.astype(jnp.float32) for name, value in values.items()}
        fits = jnp.float32(power) * (single.fits(values) + of_others)
        return summed_out(single.logits(values), fits).astype(float).sum()

    rounded = replace(coordinates, time_basis=jax.tree.map(jnp.float32, coordinates.time_basis))
    return _density(rounded, value_and_gradient(coordinates.body, single.space, power), at_once)


def in_single_precision(coordinates: DynamicCoordinates) -> tuple[DynamicBody, float]:
    """The body with its response and covariates standardised, and the response's centre."""

    def single(array: np.ndarray) -> np.ndarray:
        return array.astype(np.float32) if array.dtype.kind == "f" else array

    body = coordinates.body
    centre = body.y[body.observed].mean()
    y = np.where(body.observed, body.y - centre, 0.0) / coordinates.level_scale
    design = ((body.design.T - coordinates.covariate_mean) / coordinates.covariate_scale).T
    space = None if body.space is None else body.space.for_gradients()
    y, design, space = jax.tree.map(single, (y, np.ascontiguousarray(design), space))
    return replace(body, y=y, design=design, space=space, others=()), centre


def _density(coordinates: DynamicCoordinates, natively: Callable, at_once: Callable) -> Density:
    both = partial(routines.on_cpu, natively, jax.value_and_grad(at_once))
    likelihood = jax.custom_vjp(lambda values: both(values)[0])
    likelihood.defvjp(both, lambda slopes, by: (jax.tree.map(partial(mul, by), slopes),))

    def logdensity(position: Array) -> Array:
        values, log_jacobian = coordinates(position)
        log_prior = log_density(coordinates.body.parameters, (), {}, values)[0]
        return log_jacobian + log_prior + likelihood(values)

    return logdensity
