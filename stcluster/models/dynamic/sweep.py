"""One sweep of the dynamic mixture's sampler: NUTS with the labels summed out, then allocation."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.infer.util import log_density

from stcluster.kernels import allocation

from .body import summed_out
from .coordinates import DynamicCoordinates
from .starts import starting_position

EARLY_DEPTH = 5


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DynamicSweep:
    """Beside the sites, a chain's values hold the ``position`` from which they are computed."""

    coordinates: DynamicCoordinates

    summary = "NUTS with label summed out; allocation for label"

    @property
    def block_sizes(self) -> dict[str, int]:
        return {"parameters": self.coordinates.size}

    def start(self, rng: np.random.Generator) -> dict[str, Any]:
        coordinates = jax.device_get(self.coordinates)
        label = np.zeros(coordinates.body.y.shape, np.int8)
        return {"position": starting_position(coordinates, rng), "label": label}

    def __call__(self, key: Array, state: dict[str, Array], nuts: Callable) -> dict[str, Array]:
        tuning = {"lightness": self.coordinates.lightness, "early_depth": EARLY_DEPTH}
        position = nuts("parameters", self.logdensity, state["position"], **tuning)
        body, values = self.coordinates.body, self.coordinates(position)[0]
        joint = body.logits(values) + body.fits(values)
        labels = allocation.init(state["label"])
        labels, _ = allocation.build_kernel()(key, labels, jnp.moveaxis(joint, 0, -1))
        return {"position": position, "label": labels.position.astype(jnp.int8)}

    def sites(self, state: dict[str, Array]) -> dict[str, Array]:
        return {**self.coordinates(state["position"])[0], "label": state["label"]}

    def logdensity(self, position: Array) -> Array:
        """With the labels summed out."""
        body, (values, log_jacobian) = self.coordinates.body, self.coordinates(position)
        prior = log_density(body.parameters, (), {}, values)[0]
        return log_jacobian + prior + summed_out(body.logits(values), body.fits(values)).sum()
