"""A NumPyro model's density, as a function of one vector for NUTS and the other sites' values."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import handlers
from numpyro.infer.util import compute_log_probs, constrain_fn, log_density, potential_energy
from numpyro.primitives import Messenger

from stcluster.util.arrays import Values

from .handlers import is_set_parameter
from .sampler import Model
from .sites import Site


class Coordinates(Protocol):
    """A pytree, and a bijection from a vector that suits NUTS to the continuous sites' values."""

    @property
    def size(self) -> int: ...

    def __call__(self, position: Array) -> tuple[Values, Array]:
        """The values, and the log Jacobian up to a constant."""


class without_priors(Messenger):
    """Drop some sites' own log probability. A partition's is carried by its kernel's forest."""

    def __init__(self, model: Callable, names: set[str]) -> None:
        self.names = names
        super().__init__(model)

    def process_message(self, message: dict[str, Any]) -> None:
        if message["type"] == "sample" and message["name"] in self.names:
            message["fn"] = message["fn"].mask(False)
        if message["type"] == "sample" and isinstance(message["value"], np.ndarray):
            # NumPyro cannot check NumPy data against a support that depends on a latent site.
            message["value"] = jnp.asarray(message["value"])


def is_tempered(message: dict[str, Any]) -> bool:
    """An observed site, or a ``numpyro.factor``, which is how many write their likelihood."""
    if message["type"] != "sample" or not message["is_observed"] or is_set_parameter(message):
        return False
    # NumPyro adds the Jacobian of each constrained site as a factor, and that is part of the prior.
    return not (message["name"].startswith("_") and message["name"].endswith("_log_det"))


class tempered(Messenger):
    def __init__(self, model: Callable, beta: Array) -> None:
        self.beta = beta
        super().__init__(model)

    def process_message(self, message: dict[str, Any]) -> None:
        if is_tempered(message):
            message["scale"] = self.beta * (1.0 if message["scale"] is None else message["scale"])


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Density:
    """``others`` holds the sites that have their own kernel; continuous ones are unconstrained.

    NUTS works on the unconstrained sites laid end to end, unless there are ``coordinates``.
    """

    body: Model
    coordinates: Coordinates | None
    sites: tuple[Site, ...] = field(metadata={"static": True})
    nuts_sites: tuple[Site, ...] = field(metadata={"static": True})
    beta: Array | None = None  # the power of the likelihood

    @property
    def size(self) -> int:
        if self.coordinates is not None:
            return self.coordinates.size
        return sum(math.prod(site.free_shape) for site in self.nuts_sites)

    def names(self, kind: str) -> set[str]:
        return {site.name for site in self.sites if site.kind == kind}

    @property
    def target(self) -> Callable:
        """Imputed sites are integrated out, and drawn after each step."""
        model = without_priors(self.body, self.names("partition") | self.names("imputed"))
        return model if self.beta is None else tempered(model, self.beta)

    def __call__(self, position: Array, others: Mapping[str, Array]) -> Array:
        """The log density, less the priors of any partitions."""
        model, free = self.split(position, others)
        if self.coordinates is not None:
            values, log_jacobian = self.coordinates(position)
            return log_density(model, (), {}, values)[0] + log_jacobian
        # A model with no continuous site still gives NUTS one coordinate to move.
        idle = 0.0 if self.size else -0.5 * position @ position
        return idle - potential_energy(model, (), {}, free)

    def values(self, position: Array, others: Mapping[str, Array]) -> Values:
        """Every latent site's value on its own scale."""
        if self.coordinates is not None:
            return {**others, **self.coordinates(position)[0]}
        model, free = self.split(position, others)
        return {**others, **constrain_fn(model, (), {}, free)}

    def imputed(self, key: Array, position: Array, others: Mapping[str, Array]) -> Values:
        """``others``, with the imputed sites drawn given all the rest."""
        names = self.names("imputed")
        rest = {n: value for n, value in self.values(position, others).items() if n not in names}
        trace = handlers.trace(handlers.substitute(handlers.seed(self.body, key), rest)).get_trace()
        return {**others, **{n: trace[n]["value"].astype(others[n].dtype) for n in names}}

    def log_probs(self, values: Mapping[str, Array]) -> tuple[Values, dict[str, Any]]:
        """Each site's log probability entry by entry, and the trace."""
        return compute_log_probs(self.target, (), {}, dict(values), sum_log_prob=False)

    def split(self, position: Array, others: Mapping[str, Array]) -> tuple[Callable, Values]:
        """The model with its discrete sites set, and the continuous sites unconstrained."""
        continuous = self.names("continuous")
        free = {name: value for name, value in others.items() if name in continuous}
        discrete = {name: value for name, value in others.items() if name not in continuous}
        if self.coordinates is None:
            ends = np.cumsum([math.prod(site.free_shape) for site in self.nuts_sites], dtype=int)
            for site, piece in zip(self.nuts_sites, jnp.split(position, ends), strict=False):
                free[site.name] = piece.reshape(site.free_shape)
        return handlers.substitute(self.target, data=discrete), free
