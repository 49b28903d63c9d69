"""The DLNM as a `Landscape`: `summed_labels`' density, in all that tells modes apart.

A position holds the coefficients, the steps of the spatial effect's smooth and own parts, and for
each label field its two scales and its coordinates, and ``label_beta``. The other scales are held.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stcluster.kernels import allocation
from stcluster.util.arrays import Values
from stcluster.util.products import fixed_product

from . import summed_labels
from .body import SLOPES
from .geometry import Geometry
from .summed_labels import Point, Steps

REACH = 2.0  # of eta and of the label fields' scales, with the labels summed out


def position_sizes(geometry: Geometry) -> tuple[int, ...]:
    of_eta, of_effect, of_scales, of_fields, of_beta = summed_labels.mixture_sizes(geometry)
    return len(geometry.within.shared), of_eta, of_effect, of_effect, of_scales + of_fields, of_beta


class DlnmLandscape:
    def __init__(self, geometry: Geometry, key: Array, values: Values) -> None:
        self._geometry, self._values = geometry, values
        self._sizes = position_sizes(geometry)
        self._split = summed_labels.split_effect(geometry, key, values)
        self._rough, self._exact = (
            summed_labels.completer(geometry, values, self._split, dtype, 1.0)
            for dtype in (geometry.rough_modes.dtype, values["eta"].dtype)
        )
        self._shared = geometry.coefficients_of(values)[: len(geometry.within.shared)]
        means = geometry.within.shared_mean
        self._shared_means = means, jax.lax.optimization_barrier(means.T)
        self._walk = geometry.walk_precision(values)
        penalty = jnp.diag(geometry.penalty(values.get("sd_bend")))
        self._prior_precision = geometry.unpenalised_precision(values) + penalty
        self._equations = summed_labels.equations_given(geometry, self._split)

    @property
    def reach(self) -> Array:
        shared, eta, smooth, own, of_labels, of_beta = self._parts(jnp.ones(sum(self._sizes)))
        return _joined(shared, REACH * eta, smooth, own, of_labels.at[:, :2].set(REACH), of_beta)

    def position_of(self, key: Array, values: Values) -> Array:
        geometry, clusters = self._geometry, self._geometry.body.clusters
        parts = [geometry.coefficients_of(values), jnp.zeros(2 * geometry.effect_size)]
        if of_labels := summed_labels.field_coordinates(geometry, key, values):
            rows = of_labels[0].reshape(2, clusters).T, of_labels[1].reshape(clusters, -1)
            parts.append(jnp.hstack(rows).ravel())
        if "label_beta" in values:
            parts.append((values["label_beta"] / self._label_beta_unit).ravel())
        return jnp.concatenate(parts)

    def density(self, position: Array) -> tuple[Array, Array]:
        """The intercept depends a little on the labels, so its prior is taken at their mean."""
        point, log_density = self._summed_out(self._rough, position)
        membership = jax.lax.stop_gradient(jax.nn.softmax(point.field + point.fits, axis=0))
        sites = self._values | point.sites
        if self._split is not None:
            change = (membership * point.changes).sum(axis=0).mean()
            sites["intercept"] = sites["intercept"] + self._split.intercept_share * change
        return log_density + summed_labels.intercept_prior(self._geometry, sites), membership

    def precision(self, membership: Array) -> Array:
        """The intercept is first, and its entry the same for any labels.

        Only so are jumps exact: the effect's split shifts it, alike in every frame.
        """
        return self._equations.precision(membership.T, jnp) + self._prior_precision

    def reordered(self, vector: Array, order: Array) -> Array:
        shared, eta, smooth, own, of_labels, of_beta = self._parts(vector)
        return _joined(shared, eta[order], smooth, own, of_labels[order], of_beta[order])

    def settle(self, key: Array, start: Array, end: Array) -> tuple[Values, Array]:
        at_ends = jax.lax.map(partial(self._summed_out, self._exact), jnp.stack([start, end]))
        point, old = jax.tree.map(lambda rows: rows[1], at_ends[0]), self._values
        label = allocation.build_kernel()(key, allocation.init(old["label"]), point.logits.T)[0]
        new = summed_labels.values_at(point, label.position, old, self._split)
        after, before = (summed_labels.intercept_prior(self._geometry, each) for each in (new, old))
        return new, at_ends[1][1] - at_ends[1][0] + after - before

    def _summed_out(self, complete: Callable, position: Array) -> tuple[Point, Array]:
        """With the log density, but for the intercept's prior."""
        point, shared = complete(self._steps(position)), self._parts(position)[0]
        in_time = shared[len(shared) - len(self._walk) :]
        log_prior = point.log_prior - 0.5 * in_time @ self._walk @ in_time
        body = self._geometry.body
        priors = body.priors | body.surfaces(self._values)
        for name in body.among(SLOPES):
            log_prior += priors[name].log_prob(point.sites[name]).sum()
        return point, point._replace(log_prior=log_prior).log_density

    @property
    def _label_beta_unit(self) -> Array:
        """Its default prior's width: a frame only ever narrows a coordinate."""
        body = self._geometry.body
        return summed_labels.label_beta_scales(body) * (len(body.y) / body.clusters) ** 0.5

    def _parts(self, vector: Array) -> list[Array]:
        parts = jnp.split(vector, np.cumsum(self._sizes[:-1]))
        clusters = self._geometry.body.clusters
        return [p.reshape(clusters, -1) if i in (1, 4, 5) else p for i, p in enumerate(parts)]

    def _steps(self, position: Array) -> Steps:
        shared, eta, smooth, own, of_labels, of_beta = self._parts(position)
        sites = self._geometry.sites_of(position[: shared.size + eta.size])
        if of_beta.size:
            sites["label_beta"] = of_beta * self._label_beta_unit
        level = fixed_product(*self._shared_means, (shared - self._shared)[:, None])[:, 0]
        return Steps(sites, smooth, of_labels[:, :2].T, of_labels[:, 2:], own, level)


def _joined(*parts: Array) -> Array:
    return jnp.concatenate([part.ravel() for part in parts])
