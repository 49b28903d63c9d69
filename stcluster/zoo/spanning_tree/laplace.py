"""The nested Laplace approximation of one cluster, and the coordinates that it gives NUTS."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from numpyro.distributions import biject_to

from stcluster.kernels.choices import select
from stcluster.kernels.members import Members
from stcluster.util.arrays import Numbers
from stcluster.util.compilation import compiled
from stcluster.zoo.priors import typical_position
from stcluster.zoo.regression import FIXED_EFFECT_WIDTH

from .body import SpanningTreeBody
from .cluster import (
    STENCIL_STEP,
    VARIANCE_POWER,
    ClusterModel,
    Expansion,
    Rows,
    cluster_model,
    summarize,
)
from .levels import with_levels
from .precision import Root

MAX_ITERATIONS = 40
TOLERANCE = 0.1  # nats that one more Newton step is expected to gain
MOST_GAIN = 10.0  # nats that a fit which has not converged may claim
LONGEST_HYPER_STEP = 1.5
LONGEST_CURVE_STEP = 3.0
FARTHEST_START = 7.0
LEAST_HYPER_CURVATURE = 0.2


class _Iterate(NamedTuple):
    number: Array
    gain: Array
    score: Array
    theta: Array
    spread: Array  # a square root of theta's covariance
    field: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LaplaceClusters:
    """The spanning-tree model as a `ListedTarget`."""

    model: ClusterModel
    prior_median: Float[Numbers, " hyperparameter"]  # of theta
    typical: Float[Numbers, "region hyperparameter"]  # where Newton starts, unconstrained
    roughness: Float[Numbers, " region"]  # the noise variance, judged by second differences

    @property
    def num_hyperparameters(self) -> int:
        return len(self.model.body.hyper_names)

    @property
    def num_parameters(self) -> int:
        return self.num_hyperparameters + self.model.field_size

    def approximate(self, members: Members, tolerance: Array | float = TOLERANCE) -> Array:
        """Newton's method on the field and the hyperparameters together, from the data alone."""

        def unfinished(it: _Iterate) -> Array:
            return (it.gain >= tolerance) & (it.number < MAX_ITERATIONS)

        theta, field = self._start(members)
        infinite = jnp.array(jnp.inf, float)
        start = _Iterate(jnp.int32(0), infinite, -infinite, theta, jnp.eye(len(theta)), field)
        end = jax.lax.while_loop(unfinished, lambda it: self._newton(members, it), start)
        return jnp.concatenate([end.score[None], end.theta, end.spread.ravel(), end.field])

    def fit(self, nodes: np.ndarray, tolerance: float = TOLERANCE) -> np.ndarray:
        """`approximate`, for calls from Python."""
        return np.asarray(_approximate(self, Members.of(nodes, len(self.typical)), tolerance))

    def standardize(
        self, members: Members, record: Array
    ) -> Callable[[Array], tuple[Array, Array]]:
        """The field is whitened by its precision at the current theta, which removes funnels."""
        model, size = self.model, self.num_hyperparameters
        mode, spread, centre = model.unpack(record)
        expansion_at = self._noise_response(members, mode, centre)
        logdensity_at = model.density_near(members, mode, centre)

        def density(point: Array) -> tuple[Array, Array]:
            theta = mode + spread @ point[:size]
            factor, pull = self._condition(theta, centre, *expansion_at(theta))
            field = centre + factor.colour(pull + point[size:])
            log_jacobian = _log_determinant(spread) - factor.log_determinant
            return logdensity_at(theta, field) + log_jacobian, jnp.concatenate([theta, field])

        return density

    def _condition(
        self, theta: Array, field: Array, slope: Array, curvature: Array
    ) -> tuple[Root, Array]:
        """A root R of the field's posterior precision, and R⁻¹ times its gradient."""
        factor = self.model.precision(theta, curvature).root()
        return factor, factor.whiten(self.model.gradient(theta, field, slope))

    def _newton(self, members: Members, it: _Iterate) -> _Iterate:
        model, size = self.model, self.num_hyperparameters
        offsets = _stencil(size)
        # Only the noise hyperparameters need a pass over the data of their own.
        is_noise = np.arange(size) < len(model.body.noise_names)
        noise_offsets, which = np.unique(offsets * is_noise, axis=0, return_inverse=True)
        expansions = model.expand(members, it.theta + noise_offsets, it.field)

        def collapse(point: tuple[Array, Array]) -> tuple[Array, Array, Array]:
            theta, index = point
            factor, pull = self._condition(theta, it.field, *(a[index] for a in expansions[1:]))
            return -factor.log_determinant, 0.5 * pull @ pull, factor.colour(pull)

        # Not vmap: batched LAPACK calls from several chains can deadlock XLA's thread pool.
        thetas, which = it.theta + offsets, which.ravel()
        volumes, gains, steps = jax.lax.map(collapse, (thetas, which))
        priors = jax.vmap(model.log_prior, (0, None))(thetas, it.field)
        values = expansions.value[which] + priors + volumes + gains
        field_step = steps[0]
        if model.body.family.is_count:
            field_step /= jnp.maximum(self._curve_change(field_step) / LONGEST_CURVE_STEP, 1.0)
        radius = LONGEST_HYPER_STEP * 0.9**it.number
        step, hyper_gain, spread = _hyper_step(values, size, radius)
        volume = _log_determinant(spread) + 0.5 * self.num_parameters * np.log(2 * np.pi)
        is_exact = model.has_exact_expansion and not model.body.family.is_count
        field_gain = 0.0 if is_exact else gains[0]
        new = _Iterate(
            it.number + 1,
            hyper_gain + field_gain,
            values[0] + hyper_gain + volume - jnp.maximum(hyper_gain + field_gain - MOST_GAIN, 0),
            it.theta + step,
            spread,
            it.field + field_step,
        )
        # A cluster with no score could never be proposed. If the first step fails, start again
        # from the prior; if a later one does, keep the last that worked.
        again = it._replace(number=new.number, theta=self.prior_median, field=model.field_mean)
        failed = select(it.number == 0, again, it._replace(gain=-jnp.ones(())))
        return select(jnp.isfinite(new.score + new.field.sum()), new, failed)

    def _curve_change(self, field_step: Array) -> Array:
        """The largest change that a step makes to the first region's curve."""
        first = jax.tree.map(lambda a: a[:1], self.model.rows)
        return jnp.abs(self.model.curve(field_step, first)).max()

    def _start(self, members: Members) -> tuple[Array, Array]:
        """Smooth the cells' own link values, and take the noise from what is left over."""
        model, zero = self.model, jnp.zeros(self.model.field_size)
        typical, floor = members.mean_of((self.typical, self.roughness))
        theta = self._with_noise(typical, floor)

        def pseudo_data(rows: Rows) -> Expansion:
            weight = rows.weight / (rows.link_variance + floor)
            return summarize(rows, weight, weight * model.own_link(rows), weight)

        factor, pull = self._condition(theta, zero, *model.sum_over(members, pseudo_data)[1:])
        field = factor.colour(pull)

        def excess(rows: Rows) -> Array:
            weight = rows.weight / (rows.link_variance + floor) ** 2
            squares = (model.own_link(rows) - model.curve(field, rows)) ** 2 - rows.link_variance
            return jnp.stack([(weight * squares).sum(), weight.sum()])

        total, weight = model.sum_over(members, excess)
        return self._with_noise(typical, jnp.fmax(total / weight, floor)), field

    def _with_noise(self, theta: Array, variance: Array) -> Array:
        """These hyperparameters, with this variance shared by the noise terms."""
        names = self.model.body.noise_names
        for index, name in enumerate(names):
            guess = (variance / len(names)) ** (1 / VARIANCE_POWER[name])
            value = biject_to(self.model.body.priors[name].support).inv(guess)
            theta = theta.at[index].set(jnp.where(jnp.isfinite(value), value, theta[index]))
        # An exactly straight series suggests no noise at all, which no matrix could hold.
        return theta.clip(self.prior_median - FARTHEST_START, self.prior_median + FARTHEST_START)

    def _noise_response(
        self, members: Members, mode: Array, centre: Array
    ) -> Callable[[Array], tuple[Array, Array]]:
        """The likelihood's slope and curvature as theta moves, with no further pass over the data.

        At each time the curvature is taken as 1 / (a fixed variance + the noise variances), with
        the shares that match one small change of each. This is exact for Gaussian data.
        """
        model, names = self.model, self.model.body.noise_names
        offsets = STENCIL_STEP * np.eye(len(names) + 1, len(mode), k=-1)
        _, slope, curvature = model.expand(members, mode + offsets, centre)

        def growth(theta: Array) -> Array:
            new, old = model.hyperparameters(theta), model.hyperparameters(mode)
            return jnp.array([(new[n] / old[n]) ** VARIANCE_POWER[n] - 1 for n in names], float)

        probe = jnp.diag(jax.vmap(growth)(mode + offsets[1:]))[:, None]
        weights = curvature[:, 0, 0]
        share = jnp.where(weights[1:] > 0, (weights[0] / weights[1:] - 1) / probe, 0.0).clip(0, 1)
        share /= jnp.maximum(share.sum(axis=0), 1.0)
        drift = (slope[1:] * (1 + share * probe)[:, None] - slope[0]) / probe[:, None]

        def at(theta: Array) -> tuple[Array, Array]:
            grown = growth(theta)
            damping = 1 / jnp.maximum(1 + (grown[:, None] * share).sum(axis=0), 1e-12)
            shifted = slope[0] + (grown[:, None, None] * drift).sum(axis=0)
            return shifted * damping, curvature[0] * damping

        return at


_approximate = compiled(LaplaceClusters.approximate)


def _log_determinant(triangle: Array) -> Array:
    return jnp.log(jnp.diagonal(triangle)).sum()


def _stencil(size: int) -> np.ndarray:
    """The centre, a step up and down each axis, and a step along each pair of axes."""
    axes = np.eye(size)
    pairs = [axes[[i]] + axes[[j]] for i, j in combinations(range(size), 2)]
    return STENCIL_STEP * np.concatenate([np.zeros((1, size)), axes, -axes, *pairs])


def _hyper_step(values: Array, size: int, radius: Array) -> tuple[Array, Array, Array]:
    """From values on the stencil: a Newton step, its expected gain, and a covariance factor."""
    if size == 0:
        return jnp.zeros(0), jnp.zeros(()), jnp.zeros((0, 0))
    _, up, down, both = jnp.split(values - values[0], [1, 1 + size, 1 + 2 * size])
    gradient = (up - down) / (2 * STENCIL_STEP)
    i, j = np.triu_indices(size, 1)
    mixed = jnp.zeros((size, size)).at[i, j].set(both - up[i] - up[j])
    hessian = -(jnp.diag(up + down) + mixed + mixed.T) / STENCIL_STEP**2
    curvature, axes = jnp.linalg.eigh(hessian)
    curvature = jnp.maximum(jnp.abs(curvature), LEAST_HYPER_CURVATURE)
    slope = axes.T @ gradient
    step = (slope / curvature).clip(-radius, radius)
    gain = slope @ step - 0.5 * curvature @ step**2
    return axes @ step, gain, jnp.linalg.cholesky(axes / curvature @ axes.T)


def laplace_clusters(body: SpanningTreeBody) -> LaplaceClusters:
    model, median = cluster_model(body), typical_position(body.priors, body.hyper_names)
    model = with_levels(model) if body.region_levels else model
    roughness = _roughness(model, float(body.pattern_scale) / FIXED_EFFECT_WIDTH)
    return LaplaceClusters(model, median, np.tile(median, (len(body.y), 1)), roughness)


def _roughness(model: ClusterModel, spread: float) -> np.ndarray:
    """A first guess at each region's noise variance, never zero."""
    rows = model.rows
    usable = rows.weight[:, 2:] * rows.weight[:, 1:-1] * rows.weight[:, :-2]
    sampling = (rows.link_variance[:, 2:] + rows.link_variance[:, :-2]) / 6
    sampling += rows.link_variance[:, 1:-1] * 2 / 3
    squares = np.diff(rows.link, 2) ** 2 / 6
    weight = usable / (sampling + np.median(squares[usable > 0].tolist() or [1.0]) + 1e-300) ** 0.5
    total = weight.sum(axis=1)
    excess = np.maximum(squares - sampling, squares / 10)
    estimate = (weight * excess).sum(1) / np.where(total, total, 1)
    return np.where(estimate > 0, estimate, (spread / 4) ** 2)
