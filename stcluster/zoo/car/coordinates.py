"""Coordinates in which a CAR model's posterior is close to a standard normal.

If every cell were Gaussian with the same variance, the model would fall apart into independent
modes, products of the eigenvectors in space and in time, and the coefficients and effects given
the hyperparameters would be normal in closed form. NUTS moves their standardised deviations from
that normal. It is only a change of variables: the density is always the model function's.

With weight w = 1 / a cell's variance, a mode with prior precision p, shared by n cells and with
residual r along it, is  w sqrt(n) r / (p + w n) + z / sqrt(p + w n),  where NUTS moves z. The
coefficients are their generalised least squares estimate plus L⁻ᵀ z, for their precision L Lᵀ.
"""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float
from scipy.linalg import helmert

from stcluster.data.design.observations import Observations
from stcluster.util.arrays import Numbers
from stcluster.zoo.priors import constrain, typical_position
from stcluster.zoo.regression import fixed_effect_summary

from .bases import Basis
from .body import CarBody
from .terms.term import Bases

SHRINKAGE = 2.0  # pseudo-counts that pull a cell's working value towards the overall rate


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CarCoordinates:
    """Columns of the data matrices are the intercept, the centred covariates, then the response."""

    body: CarBody
    typical: Float[Numbers, " hyperparameter"]  # the starting values, unconstrained
    space_basis: Basis
    time_basis: Float[Numbers, "time time_mode"]
    mode_data: Float[Numbers, "column mode"]  # the data along each mode that has an effect
    mode_size: Float[Numbers, " mode"]  # how many cells share each mode's coefficient
    rest: Float[Numbers, "column column"]  # the cross products of what the modes leave
    sampling_variance: float  # of a typical cell, before any interaction
    coverage: float  # the share of cells that are observed
    prior_precision: Float[Numbers, "fixed fixed"]
    prior_shift: Float[Numbers, " fixed"]
    covariate_mean: Float[Numbers, " covariate"]
    interaction_basis: Basis | None

    @property
    def size(self) -> int:
        return len(self.typical) + len(self.prior_shift) + len(self.mode_size)

    def __call__(self, position: Array) -> tuple[dict[str, Array], Array]:
        ends = np.cumsum([len(self.typical), len(self.prior_shift)])
        theta, of_fixed, of_modes = jnp.split(position, ends)
        body = self.body
        shapes = [body.priors[name].batch_shape for name in body.hyper_names]
        pieces = jnp.split(self.typical + theta, np.cumsum([*map(math.prod, shapes)], dtype=int))
        relative = {name for term in body.form.terms for name in term.relative}
        free = [
            _from_total_and_contrasts(piece) if name in relative else piece.reshape(shape)
            for name, piece, shape in zip(body.hyper_names, pieces, shapes, strict=False)
        ]
        values, log_jacobian = constrain(body.priors, body.hyper_names, free)

        hyper = {**body.fixed, **values}
        noise = hyper.get("tau2_interaction", 0.0) + 1 / hyper.get("dispersion", np.inf)
        weight = self.coverage / (self.sampling_variance + noise)
        bases = Bases(self.space_basis, self.time_basis, self.interaction_basis)
        precisions = body.form.mode_precisions(body.structure, hyper, bases)
        prior = jnp.concatenate(precisions)
        posterior = prior + weight * self.mode_size

        # Generalised least squares for the coefficients, with the effects integrated out.
        products = weight * (self.rest + (self.mode_data * prior / posterior) @ self.mode_data.T)
        precision = products[:-1, :-1] + self.prior_precision
        factor = jax.lax.linalg.cholesky(precision, symmetrize_input=False)
        pull = solve_triangular(factor, products[:-1, -1] + self.prior_shift, lower=True)
        fixed = solve_triangular(factor, pull + of_fixed, lower=True, trans=1)
        values["intercept"] = fixed[0] - fixed[1:] @ self.covariate_mean
        if len(fixed) > 1:
            values["beta"] = fixed[1:]

        residual = self.mode_data[-1] - fixed @ self.mode_data[:-1]
        modes = weight * jnp.sqrt(self.mode_size) * residual / posterior
        modes += of_modes * jax.lax.rsqrt(posterior)
        log_jacobian -= jnp.log(jnp.diagonal(factor)).sum() + 0.5 * jnp.log(posterior).sum()
        by_term = jnp.split(modes, np.cumsum([*map(len, precisions)]))
        for term, own in zip(body.form.gaussian, by_term, strict=False):
            values[term.name] = term.from_modes(own, body.structure, bases)
        return values, log_jacobian


def _from_total_and_contrasts(position: Array) -> Array:
    """Log weights, by a map that keeps volumes. Their total is then free of their ratios."""
    count = len(position)
    return position[0] / math.sqrt(count) + jax.nn.log_softmax(position[1:] @ helmert(count))


def car_coordinates(body: CarBody, data: Observations) -> CarCoordinates:
    working, variance = _working_values(data)
    mean = body.design.mean(axis=(1, 2))
    columns = np.stack([np.ones_like(working), *(body.design - mean[:, None, None]), working])
    bases = body.form.bases(body.structure)
    along, cells, parts = zip(
        *(term.project(columns, body.structure, bases) for term in body.form.gaussian), strict=True
    )
    left = (columns - sum(parts)).reshape(len(columns), -1)

    # One variance for all cells, such that the mean weight is right at a typical interaction.
    noise = typical_variance = 0.0
    if "tau2_interaction" in {*body.priors, *body.fixed}:
        noise = np.median(_interaction(working)[data.observed] ** 2)
    if data.family.is_count:
        typical_variance = 1 / np.mean(1 / (variance[data.observed] + noise)) - noise

    centre, scale = fixed_effect_summary(body.priors)
    reads = np.eye(len(centre))
    reads[0, 1:] = body.reference - mean
    typical = [
        start
        for name in body.hyper_names
        for start in np.broadcast_to(
            typical_position(body.priors, [name])[0], body.priors[name].batch_shape
        ).ravel()
    ]
    return CarCoordinates(
        body,
        np.array(typical),
        bases.space,
        bases.time,
        np.hstack(along),
        np.concatenate(cells),
        left @ left.T,
        typical_variance,
        data.observed.mean(),
        reads.T / scale**2 @ reads,
        reads.T @ (centre / scale**2),
        mean,
        bases.interaction,
    )


def _interaction(values: np.ndarray) -> np.ndarray:
    return values - values.mean(axis=0) - values.mean(axis=1, keepdims=True) + values.mean()


def _working_values(data: Observations) -> tuple[np.ndarray, np.ndarray]:
    """Each cell as a normal observation on the link scale, with missing cells filled additively."""
    y, exposure, observed = data.y, data.exposure, data.observed
    working, variance = y, np.zeros_like(y)
    if data.family.is_count:
        overall = (y.sum() + 0.5) / (exposure[observed].sum() + 1)
        link = data.family.shrunk_link(y, exposure, overall, SHRINKAGE)
        fitted, slope = data.family.mean_and_slope(link, exposure)
        variance = 1 / slope
        working = link + (y - fitted) * variance
    working = np.where(observed, working, working[observed].mean())
    for _ in range(20):
        working = np.where(observed, working, working - _interaction(working))
    return working, variance
