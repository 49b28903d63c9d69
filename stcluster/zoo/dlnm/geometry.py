"""What the DLNM's updates know of the posterior's shape before a chain starts."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from numpyro.distributions import Distribution

from stcluster.distributions import Counts
from stcluster.util.arrays import STATIC, Numbers

from .body import DlnmBody
from .linearization import Equations, Linearization, equations, prior_scales, time_basis

MOST_ROUNDING = 0.05  # nats, over all cells


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Geometry:
    body: DlnmBody
    within: Equations  # what the data say once each region's level is free
    scales: Float[Numbers, " coefficient"]
    noise_scale: float  # the posterior standard deviation of the log of the noise parameter
    time_basis: Float[Numbers, "time time_mode"]
    rough_modes: Float[Numbers, "mode region"]  # the whole of `bases`, in `rough_dtype`
    smoothness: Float[Numbers, " mode"]  # each mode's variance in the ICAR part
    distinct_counts: Float[Numbers, "2 count"]  # two rows: the values, and how often each occurs
    rough_dtype: str = field(metadata=STATIC)  # enough for a trajectory of the mixture

    @property
    def bases(self) -> tuple[Any, Any]:
        """Side by side, these are a complete basis in which a BYM field's modes are independent."""
        return self.body.modes.eigenvectors, self.body.modes.levels  # type: ignore[union-attr]

    def to_modes(self, field: Array) -> Array:
        return jnp.concatenate([field @ basis for basis in self.bases], axis=-1)

    def to_field(self, modes: Array) -> Array:
        vectors, levels = self.bases
        varying, level = jnp.split(modes, [vectors.shape[1]], axis=-1)
        return jnp.inner(varying, vectors) + jnp.inner(level, levels)

    def variances(self, spatial: Array, iid: Array) -> Array:
        """Of a BYM field's modes."""
        return spatial[..., None] ** 2 * self.smoothness + iid[..., None] ** 2

    def stiffness(self, variances: Array) -> Array:
        """The prior precision of each region's effect given all the others."""
        # Row by row, or XLA would hold a squared copy of the basis.
        precisions = 1 / variances
        return jax.lax.map(lambda rows: jnp.concatenate(rows) ** 2 @ precisions, self.bases)


def log_kernels(data: Distribution, y: Numbers) -> Array:
    """Each cell's log likelihood, less the terms that do not involve the linear predictor."""
    return data.log_kernel(y) if isinstance(data, Counts) else data.log_prob(y)


def _single_precision_error(body: DlnmBody, linear: Linearization) -> float:
    """Roughly, in the whole log likelihood. Large counts make it a difference of large terms."""
    if not body.family.is_count:
        size = body.y / np.sqrt(linear.noise)
    else:
        size = (body.trials if body.family.has_trials else body.y) * np.log(body.y + 10)
    return float(np.finfo(np.float32).eps * np.linalg.norm(size[body.observed]))


def geometry_of(body: DlnmBody, linear: Linearization) -> Geometry:
    eigenvectors, smoothness = np.zeros((0, 0)), np.zeros(0)
    if body.modes is not None:
        levels = body.modes.levels
        eigenvectors = np.hstack([body.modes.eigenvectors, levels])
        smoothness = np.r_[1 / body.modes.eigenvalues, np.zeros(levels.shape[1])]
    # The share of each cell's variance that is due to the noise parameter.
    information = np.sum((linear.weights * linear.noise) ** 2)
    information *= 0.5 if body.family.is_count else 2.0
    counts = body.y[body.observed] if body.family.has_dispersion else np.zeros(1)
    distinct = np.array(np.unique(counts, return_counts=True), float)
    # Padded to a round length, so that similar data share a compilation.
    padding = 2 ** max(distinct.shape[1] - 1, 63).bit_length() - distinct.shape[1]
    rough_dtype = "float32" if _single_precision_error(body, linear) < MOST_ROUNDING else "float64"
    return Geometry(
        body,
        equations(body, linear.weights, linear.data, 0.0 if body.modes is None else np.inf),
        prior_scales(body),
        (information + 1) ** -0.5,
        time_basis(body),
        np.ascontiguousarray(eigenvectors.T[: None if body.clusters > 1 else 0], rough_dtype),
        smoothness,
        np.pad(distinct, ((0, 0), (0, padding))),
        rough_dtype,
    )
