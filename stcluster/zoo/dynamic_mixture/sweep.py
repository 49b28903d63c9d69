"""One sweep of the dynamic mixture's sampler: NUTS with the labels summed out, then allocation."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.infer.util import log_density

from stcluster.distributions.mixtures import summed_out
from stcluster.kernels import allocation
from stcluster.samplers.blocks import BlockMoves
from stcluster.util.arrays import Values

from .body import DynamicBody
from .coordinates import DynamicCoordinates, dynamic_coordinates
from .starts import starting_position

EARLY_DEPTH = 5
MANY_COORDINATES = 30_000
MOST_EFFICIENT_ACCEPTANCE = 0.65  # of HMC in many dimensions


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DynamicSweep:
    """Beside the sites, a chain's values hold the ``position`` from which they are computed."""

    coordinates: DynamicCoordinates
    single: DynamicBody  # in single precision, with the response and covariates standardised
    centre: float  # of the response

    summary = "NUTS with label summed out; allocation for label"
    most_sweeps = 16
    repeats_with_hmc = True

    @property
    def block_sizes(self) -> dict[str, int]:
        return {"parameters": self.coordinates.size}

    def start(self, rng: np.random.Generator) -> dict[str, Any]:
        coordinates = jax.device_get(self.coordinates)
        label = np.zeros(coordinates.body.y.T.shape, np.int8)
        return {"position": starting_position(coordinates, rng), "label": label}

    def __call__(self, key: Array, values: Values, nuts: BlockMoves, settled: Array) -> Values:
        tuning = self.coordinates.inverse_mass_factor, EARLY_DEPTH
        position = nuts(
            "parameters", self.rough_logdensity, values["position"], *tuning, retarget=self.target
        )
        # NUTS is reversible under the rough density, so Metropolis-Hastings makes it exact.
        key, accept_key = jax.random.split(key)
        new, old = jax.lax.map(
            lambda point: self.logdensity(point) - self.rough_logdensity(point),
            jnp.stack([position, values["position"]]),
        )
        is_kept = jnp.log(jax.random.uniform(accept_key)) < new - old
        position = jnp.where(is_kept, position, values["position"])
        body, sites = self.coordinates.body, self.coordinates(position)[0]
        joint = body.logits(sites) + body.fits(sites)
        labels = allocation.init(values["label"])
        labels, _ = allocation.build_kernel()(key, labels, joint.T)
        return {"position": position, "label": labels.position.astype(jnp.int8), "kept": is_kept}

    def target(self, asked: Array) -> Array:
        """A large field's energy error is a sum of many small ones, and no sign of divergence."""
        if self.coordinates.size < MANY_COORDINATES:
            return asked
        return jnp.maximum(asked**4, jnp.minimum(asked, MOST_EFFICIENT_ACCEPTANCE))

    def sites(self, values: Values) -> Values:
        return {**self.coordinates(values["position"])[0], "label": values["label"]}

    def watched(self, values: Values) -> Array:
        return self.coordinates(values["position"])[0]["level"].ravel()

    def logdensity(self, position: Array) -> Array:
        """With the labels summed out."""
        body, (values, log_prior) = self.coordinates.body, self._with_prior(position)
        return log_prior + summed_out(body.logits(values), body.fits(values)).sum()

    def rough_logdensity(self, position: Array) -> Array:
        """The same up to a constant and to rounding, with the likelihood in single precision."""
        values, log_prior = self._with_prior(position)
        scale = self.coordinates.level_scale
        values["level"] = (values["level"] - self.centre) / scale
        values["sigma2"] /= scale**2
        if "beta" in values:
            values["intercept"] += values["beta"] @ self.coordinates.covariate_mean
            values["beta"] *= self.coordinates.covariate_scale
        values = {name: value.astype(jnp.float32) for name, value in values.items()}
        terms = summed_out(self.single.logits(values), self.single.fits(values))
        return log_prior + terms.astype(log_prior.dtype).sum()

    def _with_prior(self, position: Array) -> tuple[Values, Array]:
        values, log_jacobian = self.coordinates(position)
        prior = log_density(self.coordinates.body.parameters, (), {}, values)[0]
        return values, log_jacobian + prior


def dynamic_sweep(body: DynamicBody) -> DynamicSweep:
    def single(array: np.ndarray) -> np.ndarray:
        return array.astype(np.float32) if array.dtype.kind == "f" else array

    coordinates, centre = dynamic_coordinates(body), body.y[body.observed].mean()
    y = np.where(body.observed, body.y - centre, 0.0) / coordinates.level_scale
    design = ((body.design.T - coordinates.covariate_mean) / coordinates.covariate_scale).T
    space = None if body.space is None else body.space.for_gradients()
    y, design, space = jax.tree.map(single, (y, np.ascontiguousarray(design), space))
    return DynamicSweep(coordinates, replace(body, y=y, design=design, space=space), centre)
