"""A random starting point at which the model's density and gradient are finite."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import handlers

from stcluster.kernels import allocation, hybrid, single_site
from stcluster.util.arrays import Arrays
from stcluster.util.compilation import compiled

from .density import Density
from .independence import terms
from .keys import numpy_generator
from .sites import feasible

ATTEMPTS, REPAIRS = 100, 3
RADIUS = 2.0


def random_start(density: Density, key: Array, given: Arrays | None = None) -> hybrid.HybridState:
    """Continuous sites are near zero on their free scale, and discrete ones follow the prior.

    The first attempts take the ``given`` values of some discrete sites, which data may rule out.
    """
    rng = numpy_generator(key)
    own_kernel = [
        s for s in density.sites if s.kind == "continuous" and s not in density.nuts_sites
    ]
    for attempt in range(ATTEMPTS):
        position = rng.uniform(-RADIUS, RADIUS, max(density.size, 1))
        free = {site.name: rng.uniform(-RADIUS, RADIUS, site.free_shape) for site in own_kernel}
        free |= (given or {}) if attempt < REPAIRS else {}
        state = _evaluate(density, position, free, rng.integers(2**31))
        if not np.isfinite(state.logdensity) and density.names("categorical") and attempt < REPAIRS:
            state = _repair(density, *state.position, rng.integers(2**31))
        if np.isfinite(state.logdensity) and np.isfinite(state.logdensity_grad).all():
            return state
    log_probs, _ = density.log_probs(density.values(*state.position))
    broken = [name for name, value in log_probs.items() if not np.isfinite(value).all()]
    raise ValueError(
        f"No starting point was found in {ATTEMPTS} tries: "
        + (f"the log probability of {broken}" if broken else "the gradient of the log density")
        + " is not finite. Look for NaN in the data and for values outside a distribution's "
        "support; leave missing cells out, or fill them in and mask them."
    )


@compiled
def _evaluate(density: Density, position: Array, free: dict, seed: Array) -> hybrid.HybridState:
    discrete = [s.name for s in density.sites if s.is_latent and s.kind != "continuous"]
    if discrete:
        model = handlers.substitute(handlers.seed(density.body, seed), substitute_fn=feasible)
        trace = handlers.trace(model).get_trace()
        types = {name: int if trace[name]["fn"].is_discrete else float for name in discrete}
        free = free | {n: jnp.asarray(free.get(n, trace[n]["value"]), types[n]) for n in discrete}
    return hybrid.init((position, free), density)


@compiled
def _repair(density: Density, position: Array, others: dict, seed: Array) -> hybrid.HybridState:
    """Move labels, one at a time, off values that the data rule out."""

    def possible(name: str, first: int, labels: Array) -> Array:
        entries = terms(density, position, {**others, name: labels + first})
        return -100.0 * (~jnp.isfinite(entries)).sum()

    for site in density.sites:
        if site.kind == "categorical":
            first = site.values.start
            state, _ = single_site.build_kernel()(
                jax.random.key(seed),
                allocation.init(others[site.name] - first),
                partial(possible, site.name, first),
                len(site.values),
            )
            others = {**others, site.name: state.position + first}
    return hybrid.init((position, others), density)
