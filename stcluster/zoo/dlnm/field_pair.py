"""Two clusters' labels see only the difference of their fields, which a move can share out anew."""

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array

from stcluster.util.arrays import Values

from .body import DlnmBody
from .priors import LABEL_SCALES


def share_anew(body: DlnmBody, key: Array, values: Values) -> Values:
    """The scales given the difference, and then the fields given both."""
    scale_key, field_key = jax.random.split(key)
    pairs = zip(LABEL_SCALES, jax.random.split(scale_key), strict=True)
    scales = {name: _turned(own_key, values[name], body.priors[name]) for name, own_key in pairs}
    spatial, iid = (each[:, None] ** 2 for each in scales.values())

    # Draws from the prior, each moved by its covariance times the difference's precision.
    drawn = body.bym(*scales.values()).sample(field_key)
    gap = jnp.diff(values["label_field"] - drawn, axis=0)[0]
    pull = -jax.grad(body.bym(spatial.sum() ** 0.5, iid.sum() ** 0.5).log_prob)(gap)
    shares = spatial / spatial.sum() * (gap - iid.sum() * pull) + iid * pull
    return values | scales | {"label_field": drawn + jnp.array([[-1], [1]]) * shares}


def _turned(key: Array, pair: Array, prior: dist.Distribution) -> Array:
    """Metropolis-Hastings on the circle where the difference's variance stays as it is."""
    angle, uniform = jax.random.uniform(key, (2,)) * jnp.array([jnp.pi / 2, 1])
    new = jnp.linalg.norm(pair) * jnp.array([jnp.cos(angle), jnp.sin(angle)])
    is_likely = jnp.log(uniform) < (prior.log_prob(new) - prior.log_prob(pair)).sum()
    return jnp.where(is_likely & prior.support(new).all(), new, pair)
