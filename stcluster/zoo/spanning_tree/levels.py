"""Clusters by shape: each region's curve is its cluster's plus a shift of its own.

A shift is ``mode + point / sqrt(information)``, by a normal approximation given the cluster. The
points are nearly standard normal in any cluster, so they stay as they are when regions move, and
take a step of their own. The data do not see the level of a cluster's field. It gets a normal
density, which integrates to one, under which the modes average zero.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import stats
from jaxtyping import Float

from stcluster.kernels.members import Members
from stcluster.util.arrays import Numbers, Values

from .cluster import STENCIL_STEP, ClusterModel, Expansion, Rows, summarize

TOLERANCE, MOST_STEPS = 0.01, 30  # of Newton's method for a shift, in squared standard deviations
TAIL_DEGREES = 5.0  # of the t distribution from which points are proposed


class Levels(NamedTuple):
    point: Float[Numbers, " region"]
    shift: Float[Numbers, " region"]  # what that was after its last step


class _Mode(NamedTuple):
    shift: Array
    cells: tuple[Array, Array, Array]  # their log likelihood, slope and curvature there


class _Anchors(NamedTuple):
    """The mode of a shift is ``level - weights · the cluster's curve``.

    The first two are linear in the noise hyperparameters: a value at zero, and then the slopes.
    """

    level: Float[Array, "region term"]
    log_information: Float[Array, "region term"]
    weights: Float[Array, "region time"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LevelledModel(ClusterModel):
    """Each region's design is centred, and the intercept's prior is that of its curve's mean."""

    levels: Levels

    has_exact_expansion = False

    def log_level_prior(self, curve: Array) -> Array:
        return self.body.priors["intercept"].log_prob(curve.mean(axis=-1))

    def information(self, curvature: Array) -> Array:
        return curvature.sum(axis=-1) + self.fixed_root[0, 0] ** 2

    def own_link(self, rows: Rows) -> Array:
        weight = rows.weight / (1 + rows.link_variance)
        level = (weight * rows.link).sum(axis=1) / (weight.sum(axis=1) + 1e-300)
        return rows.link - level[:, None] + self.field_mean[0]

    def levels_of(self, curves: Array) -> Array:
        weight = (self.rows.weight / (0.1 + self.rows.link_variance)).sum(axis=0)
        return (curves @ weight / weight.sum() - self.field_mean[0])[:, None]

    def curves(self, fields: Array) -> Array:
        return super().curves(fields) + self.levels.shift[:, None]

    def likely_curves(self, thetas: Array, fields: Array) -> Array:
        def of_region(theta: Array, field: Array, rows: Rows) -> Array:
            return self.curve(field, rows)[0] + self._mode(theta, field, rows).shift

        return jax.vmap(of_region)(thetas, fields, self._alone)

    def sites_by_region(self, thetas: Array, fields: Array) -> tuple[Values, Values]:
        sites, _ = super().sites_by_region(thetas, fields)
        gaps = self.body.design.mean(axis=2) - self.covariate_mean
        shift = self.levels.shift - (fields[:, 1 : self.num_fixed] * gaps).sum(axis=1)
        return sites, {"intercept": sites.pop("intercept") + shift}  # type: ignore[attr-defined]

    def expand(self, members: Members, thetas: Array, field: Array) -> Expansion:
        """With the shifts integrated out. Their curvature is taken as that of the field's level."""

        def block(theta: Array, rows: Rows) -> tuple[Expansion, Array, Array]:
            shift, cells = self._mode(theta, field, rows)
            information, sums = self.information(cells[2]), summarize(rows, *cells)
            volume = self.log_level_prior(self.curve(field, rows) + shift[:, None])
            volume -= 0.5 * jnp.log(information / (2 * np.pi))
            own = jnp.stack([volume, information, information * shift]) @ self._is_member(rows)
            return sums._replace(value=sums.value + own[0]), own[1], own[2]

        sums, information, shift = self.sum_over(
            members, lambda rows: jax.vmap(block, (0, None))(thetas, rows)
        )
        shift /= information
        return Expansion(
            sums.value + stats.norm.logpdf(shift, 0, information**-0.5),
            sums.slope + shift[:, None, None] * sums.curvature[:, 0],
            sums.curvature,
        )

    def density_near(
        self, members: Members, mode: Array, centre: Array
    ) -> Callable[[Array, Array], Array]:
        def add(carry: tuple[_Anchors, tuple], rows: Rows) -> tuple:
            own = self._anchors(mode, centre, rows)
            share = jnp.exp(own.log_information @ self._terms(mode)) * self._is_member(rows)
            pull = (share[:, None, None] * own.weights[:, None] * rows.design).sum(axis=0)
            sums = share @ own.level, share @ own.log_information, pull
            placed = jax.tree.map(lambda a, b: a.at[rows.node].set(b, mode="drop"), carry[0], own)
            return placed, jax.tree.map(jnp.add, carry[1], sums)

        size, terms = len(self.rows.y), len(self._terms(mode))
        anchors = _Anchors(*(jnp.zeros((size, n)) for n in (terms, terms, self.body.num_times)))
        sums = jnp.zeros(terms), jnp.zeros(terms), jnp.zeros(self.rows.design.shape[1:])
        anchors, (level, logs, pull) = self.fold_over(members, add, (anchors, sums))
        anchored, total = replace(self, rows=self.rows._replace(extra=anchors)), pull[0].sum()

        def logdensity(theta: Array, field: Array) -> Array:
            curve = (
                field[: self.num_fixed] @ pull.sum(axis=1) + (self.series(field) @ pull[0]).sum()
            )
            change = logs @ (self._terms(theta) - self._terms(mode)) / total
            mean_shift = (level @ self._terms(theta) - curve) / total
            gauge = stats.norm.logpdf(mean_shift, 0, jnp.exp(-0.5 * change) / total**0.5)
            return anchored.logdensity(members, theta, field) + gauge

        return logdensity

    def block_log_likelihood(self, theta: Array, field: Array, rows: Rows) -> Array:
        points = jnp.asarray(self.levels.point).at[rows.node].get(mode="clip")
        return self._at(theta, field, rows, rows.extra, points)[0] @ self._is_member(rows)

    def update_levels(self, key: Array, records: Array, parameters: Array) -> tuple[Levels, Array]:
        """An independence step for each region. Also gives the change in its log density."""

        def of_region(record: Array, parameters: Array, rows: Rows, points: Array) -> tuple:
            mode, _, centre = self.unpack(record)
            theta, field = jnp.split(parameters, [len(mode)])
            return self._at(theta, field, rows, self._anchors(mode, centre, rows), points)

        draw_key, accept_key = jax.random.split(key)
        old = self.levels.point
        points = jnp.stack([old, jax.random.t(draw_key, TAIL_DEGREES, old.shape)], axis=1)
        logdensity, shifts = jax.vmap(of_region)(records, parameters, self._alone, points)
        log_ratio = jnp.diff(logdensity - stats.t.logpdf(points, TAIL_DEGREES))[:, 0]
        is_new = jnp.log(jax.random.uniform(accept_key, old.shape)) < log_ratio
        levels = Levels(*(jnp.where(is_new, both[:, 1], both[:, 0]) for both in (points, shifts)))
        return levels, jnp.where(is_new, jnp.diff(logdensity)[:, 0], 0.0)

    @property
    def _alone(self) -> Rows:
        return jax.tree.map(lambda rows: rows[:, None], self.rows)

    def _is_member(self, rows: Rows) -> Array:
        return 1.0 * (rows.node < len(self.rows.y))

    def _terms(self, theta: Array) -> Array:
        return jnp.append(1.0, theta[: len(self.body.noise_names)])

    def _at(
        self, theta: Array, field: Array, rows: Rows, anchors: _Anchors, points: Array
    ) -> tuple[Array, Array]:
        """The log density of each region's data and point, and its shift."""
        curve, log_sd = self.curve(field, rows), -0.5 * anchors.log_information @ self._terms(theta)
        shift = anchors.level @ self._terms(theta) - (anchors.weights * curve).sum(axis=1)
        shift += points * jnp.exp(log_sd)
        curve += shift[:, None]
        cells = self.terms_at(theta, curve, rows)[0].sum(axis=1)
        return cells + self.log_level_prior(curve) + log_sd, shift

    def _anchors(self, mode: Array, centre: Array, rows: Rows) -> _Anchors:
        noises = len(self.body.noise_names)
        thetas = mode + STENCIL_STEP * np.eye(noises + 1, len(mode), k=-1)
        shifts, (_, _, curvatures) = jax.vmap(self._mode, (0, None, None))(thetas, centre, rows)
        information = self.information(curvatures)
        prior = self.fixed_root[0, 0] ** 2 / self.body.num_times
        weights = (curvatures[0] + prior) / information[0][:, None]

        def line(values: Array) -> Array:
            slopes = (values[1:] - values[0]).T / STENCIL_STEP
            return jnp.column_stack([values[0] - slopes @ mode[:noises], slopes])

        levels = shifts + (weights * self.curve(centre, rows)).sum(axis=1)
        return _Anchors(line(levels), line(jnp.log(information)), weights)

    def _mode(self, theta: Array, field: Array, rows: Rows) -> _Mode:
        """Each region stops by itself, so that its result does not depend on the others."""
        curve, prior = self.curve(field, rows), self.fixed_root[0, 0] ** 2
        wanted = self.field_mean[0] - curve.mean(axis=1)

        def newton(carry: tuple) -> tuple:
            count, goes_on, shift, _ = carry
            cells = self.terms_at(theta, curve + shift[:, None], rows)
            information = self.information(cells[2])
            step = (cells[1].sum(axis=1) + prior * (wanted - shift)) / information
            goes_on &= (step**2 * information > TOLERANCE) & (count < MOST_STEPS)
            if self.body.family.is_count:
                step /= 1 + 0.5 * jnp.abs(step)
            return count + 1, goes_on, shift + goes_on * step, (*cells, step)

        weight = rows.weight / (rows.link_variance + self.noise_variance(theta))
        shift = ((weight * (rows.link - curve)).sum(axis=1) + prior * wanted) / self.information(
            weight
        )
        start = 0, jnp.ones(len(shift), bool), shift, (curve, curve, curve, shift)
        *_, shift, (value, slope, curvature, step) = jax.lax.while_loop(
            lambda carry: carry[1].any(), newton, start
        )
        change = curvature * step[:, None]  # the last step is taken on the parabolas
        value += step[:, None] * (slope - 0.5 * change)
        return _Mode(shift + step, (value, slope - change, curvature))


def with_levels(model: ClusterModel) -> LevelledModel:
    design, size = np.array(model.rows.design), len(model.rows.y)
    design[:, 1:] -= design[:, 1:].mean(axis=2, keepdims=True)
    rest = model.covariate_mean, model.field_mean, model.fixed_root
    levels = Levels(np.zeros(size), np.zeros(size))
    return LevelledModel(model.body, model.rows._replace(design=design), *rest, levels)
