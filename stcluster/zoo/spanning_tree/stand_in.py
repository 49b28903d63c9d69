"""The spanning-tree model's stand-in: the sums that score a cluster, from its cells' shapes."""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from stcluster.kernels.subtrees.correction import Rows as ClusterRows
from stcluster.samplers.partition.elimination import Exponentials, Statistics
from stcluster.samplers.partition.lanes import LANES
from stcluster.samplers.partition.surrogate import Surrogate
from stcluster.util.arrays import Numbers, Values
from stcluster.util.compilation import compiled

from .cell_shapes import rate_of, shape_of
from .cluster import ClusterModel, Rows
from .grids import grids
from .laplace import LaplaceClusters
from .levels import LevelledModel, Levels

LEAST_DOUBT, MOST_DOUBT = 1.0, 5.0  # about a count's curve, on the link scale
LOW_COUNT, LEAST_LOW_SHARE = 3, 0.05  # from which share of low counts the exponentials pay


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class StandIn(LaplaceClusters):
    """The spanning-tree model as a `PartitionTarget`."""

    noise_grid: Float[Numbers, "lane hyperparameter"]
    priors: Surrogate  # with no statistics
    first_curves: Float[Numbers, "region time"]  # of each region alone

    @property
    def own(self) -> Levels | None:
        return None

    def given(self, own: Levels | None) -> "StandIn":
        return self

    def update_own(self, key: Array, clusters: ClusterRows) -> tuple[Levels | None, Array]:
        return None, jnp.zeros(len(clusters.log_weight))

    def sites(self, parameters: Array) -> tuple[Values, Values]:
        return self.model.sites_by_region(*jnp.split(parameters, [self.num_hyperparameters], 1))

    def curves(self, parameters: Array) -> Array:
        return self.model.curves(parameters[:, self.num_hyperparameters :])

    def surrogate(self, mean: Array, variance: Array) -> Surrogate:
        model = self.model
        offset = model.field_mean[: model.num_fixed] @ model.rows.design + model.levels_of(mean)

        def of_region(given: tuple[Rows, Array, Array, Array]) -> Statistics:
            rows, mean, _, offset = given
            own = jax.vmap(lambda theta: self._sums(theta, *given), out_axes=1)(self.noise_grid)
            is_finite = jnp.isfinite(sum(part.sum() for part in jax.tree.leaves(own)))
            # If not, the region counts as one without data, or it would spoil every sum.
            own = jax.tree.map(lambda part: jnp.where(is_finite, part, 0.0), own)
            if own.information is not None:  # that of its level's prior, at least
                least = model.fixed_root[0, 0] ** 2
                own = own._replace(information=jnp.maximum(own.information, least))
            if own.heights is None:
                return own
            weight = is_finite * rows.weight / (1 + rows.link_variance) + 1e-3
            pairs = jnp.stack(
                [weight, jnp.where(is_finite, weight * (mean - offset), 0)], 1
            ).ravel()
            return own._replace(start=jnp.pad(pairs, (0, -len(pairs) % LANES)).reshape(-1, LANES))

        given = model.rows, mean, jnp.minimum(variance + LEAST_DOUBT**2, MOST_DOUBT**2), offset
        return self.priors.holding(jax.lax.map(of_region, given))

    def _sums(
        self, theta: Array, rows: Rows, mean: Array, variance: Array, offset: Array
    ) -> Statistics:
        """One region's, at one noise level, for the curve less ``offset``."""
        model, is_bent = self.model, self.priors.exponentials is not None
        shape = shape_of(model, theta, rows, mean, variance, is_bent)
        at, design = shape.at - offset, rows.design[model.joined :]
        weighted = jnp.vstack([shape.curvature * design, shape.slope + shape.curvature * at])
        triangle = np.triu_indices(len(design), 0, len(weighted))
        constant, guide = shape.parabola(offset).sum(), shape.log_likelihood(mean).sum()
        information, volume = self._own_integral(theta, rows, mean)
        constant, guide = constant + volume, guide + volume
        has_series = bool(model.body.terms)
        return Statistics(
            by_time=jnp.vstack([shape.curvature, weighted]).T.ravel() if has_series else None,
            products=jnp.hstack(
                [(design[:, None] * weighted).sum(axis=2)[triangle], -2 * constant]
            ),
            guide=guide[None] if has_series else None,
            information=information,
            heights=shape.height * jnp.exp(-shape.rate * at) if is_bent else None,
            start=None,
        )

    def _own_integral(
        self, theta: Array, rows: Rows, curve: Array
    ) -> tuple[Array | None, Array | float]:
        """The information about a region's own level, and the log volume that the level adds."""
        return None, 0.0


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LevelledStandIn(StandIn):
    model: LevelledModel

    @property
    def own(self) -> Levels:
        return self.model.levels

    def given(self, own: Levels | None) -> StandIn:
        return self if own is None else replace(self, model=replace(self.model, levels=own))

    def update_own(self, key: Array, clusters: ClusterRows) -> tuple[Levels, Array]:
        return self.model.update_levels(key, clusters.record, clusters.parameters)

    def _own_integral(self, theta: Array, rows: Rows, curve: Array) -> tuple[Array, Array]:
        information = self.model.information(self.model.terms_at(theta, curve, rows)[2])
        volume = self.model.log_level_prior(curve) - 0.5 * jnp.log(information / (2 * np.pi))
        return information[None], volume


@compiled
def _rates(model: ClusterModel, thetas: Array) -> Array:
    return rate_of(jax.vmap(model.noise_variance)(thetas))


@compiled
def _first_curves(model: ClusterModel, thetas: Array, fields: Array) -> Array:
    return model.likely_curves(thetas, fields)


def with_stand_in(clusters: LaplaceClusters) -> StandIn:
    """Fit each region alone. Starting from its members' results also halves a cluster's cost."""
    placed, regions = jax.device_put(clusters), np.arange(len(clusters.typical))
    model, alone = clusters.model, np.array([placed.fit(region) for region in regions[:, None]])
    typical = alone[:, 1 : 1 + clusters.num_hyperparameters]
    noise_grid, priors = grids(placed.model, alone, placed.fit(regions))
    design, is_low = np.asarray(model.rows.design), model.body.y[model.body.observed] < LOW_COUNT
    # An exponential of the curve adds up over regions only if they share their covariates.
    if model.body.family.is_count and is_low.mean() >= LEAST_LOW_SHARE:
        seen = np.asarray(model.body.observed)
        common = design[seen.argmax(axis=0), :, np.arange(design.shape[2])]
        if np.isclose(design.swapaxes(1, 2), common)[seen].all():
            rates = np.asarray(_rates(placed.model, noise_grid))
            priors = priors._replace(exponentials=Exponentials(common[:, model.joined :], rates))
    curves = _first_curves(placed.model, typical, alone[:, -model.field_size :])
    rest = clusters.prior_median, typical, clusters.roughness, noise_grid, priors, curves
    if isinstance(model, LevelledModel):
        return LevelledStandIn(model, *rest)
    return StandIn(model, *rest)
