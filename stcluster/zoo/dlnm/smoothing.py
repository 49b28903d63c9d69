"""NUTS on the penalties of the surfaces, with their coefficients carried along.

Given the coefficients a penalty could hardly move. So what is held is their place in a normal
approximation to their law given the penalties. That is a change of variables, and so exact.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import cho_solve, solve_triangular

from stcluster.samplers.blocks import BlockMoves
from stcluster.util.arrays import Values
from stcluster.zoo.priors import constrain, unconstrain

from .geometry import Geometry
from .outcome import curvature, outcome_density


def move_bends(
    geometry: Geometry, values: Values, nuts: BlockMoves, power: Array | float
) -> Values:
    body, within, curved = geometry.body, geometry.within, curvature(geometry, values)
    own, now = geometry.surface_positions, geometry.coefficients_of(values)
    others = np.setdiff1d(np.arange(len(now)), own)
    # The other coefficients follow as their conditional mean does.
    cross = curved.precision[np.ix_(others, own)]
    follow = -jnp.linalg.solve(curved.precision[np.ix_(others, others)], cross)
    precision = curved.precision[np.ix_(own, own)] + cross.T @ follow

    def at(surfaces: Array, sd_bend: Array) -> tuple[Values, Array]:
        step = surfaces - now[own]
        change = jnp.zeros_like(now).at[own].set(step).at[others].set(follow @ step)
        changes = curved.changes(change, jnp.zeros(geometry.effect_size))
        new = values | {name: values[name] + changes[name] for name in changes}
        new["sd_bend"] = sd_bend
        return new, outcome_density(geometry, new, power)(new)

    # The approximation is made at a point that owes nothing to what this move changes.
    usual = body.penalties.usual  # type: ignore[union-attr]
    data = jnp.concatenate([within.shared_data, (curved.membership.T @ within.own_data).ravel()])
    penalty = geometry.penalty(usual)
    guess = jnp.linalg.solve(curved.precision + jnp.diag(penalty), data)[own]
    pull = jax.grad(lambda surfaces: at(surfaces, usual)[1])(guess)
    pull += precision @ guess + penalty[own] * guess

    def normal(sd_bend: Array) -> tuple[Array, Array]:
        factor = jnp.linalg.cholesky(precision + jnp.diag(geometry.penalty(sd_bend)[own]))
        return cho_solve((factor, True), pull), factor

    mean, factor = normal(values["sd_bend"])
    standard = (now[own] - mean) @ factor

    def moved(position: Array) -> tuple[Values, Array]:
        named, log_jacobian = constrain(body.priors, ["sd_bend"], [position])
        mean, factor = normal(sd_bend := named["sd_bend"])
        new, density = at(mean + solve_triangular(factor, standard, lower=True, trans=1), sd_bend)
        log_jacobian -= _log_determinant(factor)
        return new, density + body.priors["sd_bend"].log_prob(sd_bend).sum() + log_jacobian

    start = unconstrain(body.priors, ["sd_bend"], values)[0]
    return moved(nuts("bends", lambda position: moved(position)[1], start))[0]


def _log_determinant(factor: Array) -> Array:
    return jnp.log(jnp.diag(factor)).sum()
