"""The spanning-tree model's stand-in: a parabola in the curve for each cell and noise level."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from stcluster.samplers.partition.surrogate import Surrogate
from stcluster.util.arrays import Numbers

from .cluster import Rows
from .grids import grids, joined
from .laplace import LaplaceClusters

SLACK = 0.5  # nats by which a cell's parabola may peak above its likelihood
LEAST_DOUBT = 0.6  # about a count's curve, on the link scale
NEWTON_STEPS, LONGEST_STEP = 2, 1.5


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class QuadraticClusters(LaplaceClusters):
    """The spanning-tree model as a `PartitionTarget`."""

    noise_grid: Float[Numbers, "lane hyperparameter"]
    priors: Surrogate  # with no statistics
    first_curves: Float[Numbers, "region time"]  # of each region alone

    def curves(self, parameters: Array) -> Array:
        return _curves(self, parameters[:, self.num_hyperparameters :])

    def surrogate(self, mean: Array, variance: Array) -> Surrogate:
        def of_region(given: tuple[Rows, Array, Array]) -> Array:
            own = jax.vmap(lambda theta: self._statistics(theta, *given), out_axes=1)(
                self.noise_grid
            )
            return jnp.where(jnp.isfinite(own).all(), own, 0.0)  # or it would spoil every sum

        statistics = jax.lax.map(of_region, (self.model.rows, mean, variance + LEAST_DOUBT**2))
        return self.priors._replace(statistics=statistics)

    def _statistics(self, theta: Array, rows: Rows, mean: Array, variance: Array) -> Array:
        model = self.model
        at, value, slope, curvature = self._parabola(theta, rows, mean, variance)
        gap = mean - at
        guide = (value + gap * (slope - 0.5 * curvature * gap)).sum()
        at -= model.field_mean[: model.num_fixed] @ rows.design
        design = rows.design[joined(model) :]
        weighted = jnp.vstack([curvature * design, slope + curvature * at])
        products = (design[:, None] * weighted).sum(axis=2)[
            np.triu_indices(len(design), 0, len(weighted))
        ]
        at_zero = (value - at * (slope + 0.5 * curvature * at)).sum()
        if not model.body.terms:
            return jnp.hstack([products, -2 * at_zero])
        return jnp.hstack(
            [jnp.vstack([curvature, weighted]).T.ravel(), products, -2 * at_zero, guide]
        )

    def _parabola(
        self, theta: Array, rows: Rows, mean: Array, variance: Array
    ) -> tuple[Array, Array, Array, Array]:
        """A place, and there the parabola's value, slope and curvature.

        For counts it passes through the likelihood at three points, which span the places that
        both the cell's own data and the doubt about its curve allow.
        """
        model = self.model
        if not model.body.family.is_count:
            return mean, *model.terms_at(theta, mean, rows)

        def visit(carry: tuple[Array, Array], step: tuple) -> tuple[tuple, Array]:
            (at, reach), (is_newton, side, is_own) = carry, step
            place = jnp.where(is_own, rows.link, at + side * reach)
            value, slope, curvature = model.terms_at(theta, place, rows)
            precision = curvature + 1 / variance
            move = ((slope + (mean - at) / variance) / precision).clip(-LONGEST_STEP, LONGEST_STEP)
            return (
                at + is_newton * move,
                jnp.where(is_newton, (3 / precision) ** 0.5, reach),
            ), value

        noise = rows.link_variance + model.noise_variance(theta)
        start = mean + rows.weight * (rows.link - mean) * variance / (variance + noise)
        sides = np.r_[np.zeros(NEWTON_STEPS), -1, 0, 1, 0]
        turns = np.arange(len(sides))
        steps = turns < NEWTON_STEPS, sides, turns == turns[-1]
        (at, reach), values = jax.lax.scan(visit, (start, variance), steps)
        below, value, above, own = values[NEWTON_STEPS:]
        slope, curvature = (above - below) / (2 * reach), (2 * value - below - above) / reach**2
        # Far below a count the likelihood is nearly straight, and its parabola would peak too high.
        least = slope**2 / (2 * (jnp.maximum(own - value, 0.0) + SLACK))
        return at, value, slope, jnp.maximum(curvature, least)


def _curves(clusters: LaplaceClusters, fields: Numbers) -> Array:
    """Of each region, from its own row of ``fields``."""
    fixed, design = clusters.model.num_fixed, clusters.model.rows.design
    series = fields[:, fixed:].reshape(len(design), -1, design.shape[2])
    return jnp.asarray((fields[:, :fixed, None] * design).sum(axis=1) + series.sum(axis=1))


def with_stand_in(clusters: LaplaceClusters) -> QuadraticClusters:
    """Fit each region alone. Starting from its members' results also halves a cluster's cost."""
    placed, regions = jax.device_put(clusters), np.arange(len(clusters.typical))
    alone = np.array([placed.fit(region) for region in regions[:, None]])
    typical = alone[:, 1 : 1 + clusters.num_hyperparameters]
    return QuadraticClusters(
        clusters.model,
        clusters.prior_median,
        typical,
        clusters.roughness,
        *grids(placed.model, alone, placed.fit(regions)),
        _curves(clusters, alone[:, -clusters.model.field_size :]),
    )
