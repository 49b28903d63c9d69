"""The DLNM mixture as a `Landscape`: the density of `mixture`, in all that tells modes apart.

A position holds the coefficients, the steps of the spatial effect's smooth and own parts, and for
each label field its two scales and its coordinates. The effects' scales and the noise are held.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stcluster.distributions.mixtures import summed_out
from stcluster.kernels import allocation
from stcluster.util.arrays import Values

from . import mixture
from .geometry import Geometry
from .mixture import Point, Steps

REACH = 2.0  # of eta and of the label fields' scales, with the labels summed out


def position_sizes(geometry: Geometry) -> tuple[int, ...]:
    of_eta, of_effect, of_scales, of_fields = mixture.mixture_sizes(geometry)
    return len(geometry.within.shared), of_eta, of_effect, of_effect, of_scales + of_fields


class DlnmLandscape:
    def __init__(self, geometry: Geometry, key: Array, values: Values) -> None:
        self._geometry, self._values, body = geometry, values, geometry.body
        self._sizes = position_sizes(geometry)
        self._split = None if body.modes is None else mixture.split_effect(geometry, key, values)
        self._rough, self._exact = (
            mixture.completer(geometry, values, self._split, dtype, 1.0)
            for dtype in (geometry.rough_modes.dtype, values["eta"].dtype)
        )
        self._shared = geometry.coefficients_of(values)[: len(geometry.within.shared)]
        self._walk = geometry.walk_precision(values)
        self._prior_precision = geometry.prior_precision(values)
        within = geometry.within
        if self._split is not None:
            within = within.with_levels(within.weight / (1 + within.weight * self._split.noise))
        self._equations = within

    @property
    def reach(self) -> Array:
        shared, eta, smooth, own, of_labels = self._parts(jnp.ones(sum(self._sizes)))
        return _joined(shared, REACH * eta, smooth, own, of_labels.at[:, :2].set(REACH))

    def position_of(self, key: Array, values: Values) -> Array:
        geometry, clusters = self._geometry, self._geometry.body.clusters
        parts = [geometry.coefficients_of(values), jnp.zeros(2 * geometry.effect_size)]
        if of_labels := mixture.field_coordinates(geometry, key, values):
            rows = of_labels[0].reshape(2, clusters).T, of_labels[1].reshape(clusters, -1)
            parts.append(jnp.hstack(rows).ravel())
        return jnp.concatenate(parts)

    def density(self, position: Array) -> tuple[Array, Array]:
        point = self._rough(self._steps(position))
        shared = self._parts(position)[0]
        in_time = shared[len(shared) - len(self._walk) :]
        log_prior = point.log_prior - 0.5 * in_time @ self._walk @ in_time
        if "beta" in point.sites:
            log_prior += self._geometry.body.priors["beta"].log_prob(point.sites["beta"]).sum()
        membership = jax.nn.softmax(point.field + point.fits, axis=0)
        return log_prior + summed_out(point.field, point.fits).sum(), membership

    def precision(self, membership: Array) -> Array:
        return self._equations.precision(membership.T, jnp) + self._prior_precision

    def reordered(self, vector: Array, order: Array) -> Array:
        shared, eta, smooth, own, of_labels = self._parts(vector)
        return _joined(shared, eta[order], smooth, own, of_labels[order])

    def settle(self, key: Array, start: Array, end: Array) -> tuple[Values, Array]:
        """Makes up for single precision and for the intercept's prior."""

        def both(position: Array) -> tuple[Point, Array]:
            rough, exact = (f(self._steps(position)) for f in (self._rough, self._exact))
            error = summed_out(exact.field, exact.fits) - summed_out(rough.field, rough.fits)
            return exact, error.sum()

        points, errors = jax.lax.map(both, jnp.stack([start, end]))
        point, old = jax.tree.map(lambda rows: rows[1], points), self._values
        label = allocation.build_kernel()(key, allocation.init(old["label"]), point.logits.T)[0]
        new = mixture.values_at(point, label.position, old, self._split)
        after, before = (mixture.intercept_prior(self._geometry, each) for each in (new, old))
        return new, errors[1] - errors[0] + after - before

    def _parts(self, vector: Array) -> list[Array]:
        parts = jnp.split(vector, np.cumsum(self._sizes[:-1]))
        clusters = self._geometry.body.clusters
        return [p.reshape(clusters, -1) if i in (1, 4) else p for i, p in enumerate(parts)]

    def _steps(self, position: Array) -> Steps:
        shared, eta, smooth, own, of_labels = self._parts(position)
        sites = self._geometry.sites_of(position[: shared.size + eta.size])
        level = self._geometry.within.shared_mean @ (shared - self._shared)
        return Steps(sites, smooth, of_labels[:, :2].T, of_labels[:, 2:], own, level)


def _joined(*parts: Array) -> Array:
    return jnp.concatenate([part.ravel() for part in parts])
