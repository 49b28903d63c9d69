"""What the DLNM's updates know of the posterior's shape before a chain starts."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Float

from stcluster.util.arrays import Numbers, Values

from .banded_fields import BandedFields
from .body import DlnmBody
from .cells import cells_of
from .fields import Fields, ModeFields, Scales
from .linearization import Equations, Linearization, equations, penalty_of, prior_scales, time_basis
from .stratum_fits import Packed, packed, rounded


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Geometry:
    body: DlnmBody
    within: Equations  # what the data say once each region's level is free
    scales: Float[Numbers, " coefficient"]
    noise_scale: float  # the posterior standard deviation of the log of the noise parameter
    time_basis: Float[Numbers, "time time_mode"]
    rough_modes: Float[Numbers, "mode region"]  # these two are of `ModeFields`, or else empty
    smoothness: Float[Numbers, " mode"]
    distinct_counts: Float[Numbers, "2 count"]  # two rows: the values, and how often each occurs
    cells: Numbers | None  # without strata
    rough_cells: Numbers | None
    packed: Packed | None = None  # the strata's cells
    rough_packed: Packed | None = None

    @property
    def effect_size(self) -> int:
        return self.body.has_space_effect * len(self.body.y)

    @property
    def surface_positions(self) -> np.ndarray:
        """Of the cross-bases' coefficients, among all."""
        first, shared = 1 + self.body.size_of("beta"), len(self.within.shared)
        return np.r_[first : 1 + len(self.body.design), shared : len(self.scales)]

    @property
    def fields(self) -> Fields:
        modes: Any = self.body.modes
        if self.body.band is None:
            return ModeFields(modes, self.rough_modes, self.smoothness)
        return BandedFields(modes, self.body.band)

    def holding_slopes(self, values: Values) -> "Geometry":
        if self.rough_packed is None:
            return self
        return replace(self, rough_packed=self.rough_packed.holding(self.body.slopes(values)))

    def in_precision(self, dtype: DTypeLike) -> "Geometry":
        if dtype != np.float32:
            return self
        return replace(self, cells=self.rough_cells, packed=self.rough_packed)

    def sites_of(self, coefficients: Array) -> Values:
        """From a vector in the order of `Equations`."""
        body, shared = self.body, len(self.within.shared)
        slopes, in_time = jnp.split(coefficients[1:shared], [len(body.design)])
        sites = {"intercept": coefficients[0]} | body.slope_sites(slopes)
        sites |= {"time_effect": self.time_basis @ in_time} if body.walk else {}
        return sites | {"eta": coefficients[shared:].reshape(body.clusters, -1)}

    def coefficients_of(self, values: Values) -> Array:
        in_time = values.get("time_effect", jnp.zeros(len(self.time_basis))) @ self.time_basis
        parts = values["intercept"], self.body.slopes(values), in_time, values["eta"]
        return jnp.concatenate([jnp.ravel(part) for part in parts])

    def walk_precision(self, values: Values) -> Array:
        """The prior's, of the time effect's coefficients at these scales."""
        if not self.body.walk:
            return jnp.zeros((0, 0))
        walk = self.body.effects(values)["time_effect"].precision_matrix
        return self.time_basis.T @ walk @ self.time_basis

    def unpenalised_precision(self, values: Values) -> Array:
        """Roughly the prior's, of all the coefficients."""
        in_time = slice(1 + len(self.body.design), len(self.within.shared))
        return jnp.diag(self.scales**-2).at[in_time, in_time].add(self.walk_precision(values))

    def penalty(self, sd_bend: Numbers | None) -> Array:
        if sd_bend is None:
            return jnp.zeros(len(self.scales))
        return penalty_of(self.body, sd_bend, jnp)


def effect_scales(values: Values) -> Scales:
    return values["sd_spatial"], values["sd_iid"]


def geometry_of(body: DlnmBody, linear: Linearization) -> Geometry:
    eigenvectors, smoothness = np.zeros((0, 0)), np.zeros(0)
    if body.modes is not None and body.band is None:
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
    of_strata = rough_of_strata = None
    if body.strata is not None:
        rows = np.concatenate([body.offset[None], body.design, body.basis])
        of_strata = packed(body.strata, np.asarray(body.y), rows, body.family.has_dispersion)
        rough_of_strata = rounded(body.strata, of_strata) if body.clusters > 1 else None
    return Geometry(
        body,
        equations(body, linear.weights, linear.data, np.inf if body.has_space_effect else 0.0),
        prior_scales(body),
        (information + 1) ** -0.5,
        time_basis(body),
        np.ascontiguousarray(eigenvectors.T[: None if body.clusters > 1 else 0], np.float32),
        smoothness,
        np.pad(distinct, ((0, 0), (0, padding))),
        *cells_of(body),
        of_strata,
        rough_of_strata,
    )
