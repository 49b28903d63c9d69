"""The DLNM's `Fields` on a large map, by sparse products and banded solves with its matrix S."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from stcluster.distributions.banded_bym import BandedBYM
from stcluster.distributions.bands import Band
from stcluster.distributions.graphs import Spectrum

from .fields import Decode, Scales, Split, is_connected

# The share of the roughest ICAR mode's variance that counts as noise. All would be singular.
ROUGH_SHARE = 0.9
# About what a label adds to the precision of its field's ICAR part, at unit scale.
LABEL_INFORMATION = 0.1


class BandedFields(NamedTuple):
    """A label field's coordinates are its ICAR part, whitened, and its noise.

    A zero-sum part has a spare coordinate for each component, which is given a normal prior.
    """

    modes: Spectrum
    band: Band

    @property
    def label_size(self) -> int:
        return 2 * len(self.modes.groups)

    def stiffness(self, scales: Scales) -> Array:
        of_neighbours, of_level = self._precisions(scales)
        return of_neighbours + of_level

    def gram(self, scales: Scales, columns: Array) -> Array:
        levels, factor = self.modes.levels.T @ columns, self._law(scales).factor
        varying = factor.whiten(columns - self.modes.levels @ levels)
        pulled = factor.whiten(jax.vmap(self.band.times, 1, 1)(columns))
        return varying.T @ pulled + levels.T @ levels / scales[1] ** 2

    def split(self, key: Array, effect: Array, scales: Scales) -> Split:
        """The ICAR part u gives up N(0, c) noise at unit scale, which is N(c S u, c (1 - c S))."""
        icar_key, rough_key, spare_key = jax.random.split(key, 3)
        (spatial, iid), share, times = scales, self._rough_share, self.band.times
        icar = self._centred(self._law(scales).smooth_given(icar_key, effect))
        rough = self.band.factor(-share, 1.0).colour(jax.random.normal(rough_key, effect.shape))
        rough = share * times(icar) + spatial * jnp.sqrt(share) * (rough - share * times(rough))
        noise = iid**2 + share * spatial**2
        spare = jax.random.normal(spare_key, self.modes.levels.shape[1:])
        smooth, own = icar - self._centred(rough), effect - icar + rough
        return Split(smooth, own, noise, 1 - iid**2 / noise, (spatial, spare))

    def label_coordinates(self, key: Array, fields: Array, scales: Scales) -> Array:
        whitening, levels = self.band.factor(1.0, LABEL_INFORMATION), self.modes.levels

        def of_one(arguments: tuple) -> Array:
            (icar_key, spare_key), field, own = arguments
            icar = self._centred(self._law(own).smooth_given(icar_key, field))
            spare = levels @ jax.random.normal(spare_key, levels.shape[1:])
            unit = icar / own[0] + spare / LABEL_INFORMATION**0.5
            whitened = whitening.whiten(self.band.times(unit) + LABEL_INFORMATION * unit)
            return jnp.concatenate([whitened, (field - icar) / own[1]])

        return jax.lax.map(of_one, (jax.random.split(key, (len(fields), 2)), fields, scales))

    def decoder(self, split: Split | None, data_share: Array, dtype: DTypeLike) -> Decode:
        smooth = None if split is None else self._smooth_part(split, data_share)
        label_whitening = self.band.factor(1.0, LABEL_INFORMATION)

        def decode(step: Array, of_labels: Array, scales: Scales | None) -> tuple[Array, Array]:
            rows, log_prior = jnp.zeros((0, len(self.modes.groups))), jnp.zeros(())
            if smooth is not None:
                rows, log_prior = smooth(step)
            if scales is None:
                return rows, log_prior
            whitened, noise = jnp.split(of_labels, 2, axis=1)
            unit = label_whitening.colour(whitened.T).T
            icar = self._centred(unit)
            # The whitening's information is no part of the prior, but for the spare coordinates.
            log_prior -= 0.5 * ((of_labels**2).sum() - LABEL_INFORMATION * (icar**2).sum())
            labels = scales[0][:, None] * icar + scales[1][:, None] * noise
            return jnp.vstack([rows, labels]), log_prior

        return decode

    def _smooth_part(self, split: Split, data_share: Array) -> Callable[[Array], tuple]:
        """The smooth part's precision is S (1 - c S)⁻¹, so it moves by (1 - c S) times a step."""
        (spatial, spare), share, levels = split.parts, self._rough_share, self.modes.levels
        of_data = data_share / split.noise
        whitening = self.band.factor(spatial**-2 - share * of_data, of_data)

        def decode(step: Array) -> tuple[Array, Array]:
            step = whitening.colour(step)
            pull = _symmetric_product(self.band, step)
            change = self._centred(step) - share * pull
            log_prior = -pull @ (split.smooth + change / 2) / spatial**2
            log_prior -= 0.5 * ((spare + jnp.sqrt(of_data) * step @ levels) ** 2).sum()
            return (split.smooth + change)[None], log_prior

        return decode

    def in_turn(
        self, key: Array, effect: Array, scales: Scales, changes: Array, scores: Array
    ) -> Array:
        """A region's ICAR part takes its share of a change, and those of the others stay.

        Their level is free, and each component's total has its own prior instead.
        """
        groups, (of_neighbours, of_level) = self._groups, self._precisions(scales)
        icar_share = 1 - of_neighbours * scales[1] ** 2

        def visit(carry: tuple, region: tuple) -> tuple[tuple, Array]:
            icar, totals = carry
            index, group, around, degree, value, local, level, share, change, score = region
            pull = local * (value - icar[around].sum() / degree) + level * totals[group]
            chosen = jnp.argmax(score - change * pull)
            moved = icar.at[index].add(share * change[chosen]), totals.at[group].add(change[chosen])
            return moved, chosen

        icar = jnp.pad(self._law(scales).smooth_given(key, effect), (0, 1))
        totals = jax.ops.segment_sum(effect, groups, groups.max() + 1)
        places = np.arange(len(groups)), groups, self.band.neighbours.T, self.band.degrees
        by_region = *places, effect, of_neighbours, of_level, icar_share, changes, scores
        return jax.lax.scan(visit, (icar, totals), by_region)[1]

    def _law(self, scales: Scales) -> BandedBYM:
        return BandedBYM(self.modes, self.band, scales[0] ** 2, scales[1] ** 2)

    def _centred(self, field: Array) -> Array:
        return field - field @ self.modes.levels @ self.modes.levels.T

    def _precisions(self, scales: Scales) -> tuple[Array, Array]:
        """Of a region's effect about its neighbours' ICAR parts, and of its component's total."""
        of_level = (self.modes.levels**2).sum(axis=1) / scales[1] ** 2
        return 1 / (scales[0] ** 2 / self.band.degrees + scales[1] ** 2), of_level

    @property
    def _rough_share(self) -> Array:
        return is_connected(self.modes) * ROUGH_SHARE / jnp.max(self.modes.eigenvalues)

    @property
    def _groups(self) -> np.ndarray:
        return np.array(self.modes.groups) + 1


@jax.custom_vjp
def _symmetric_product(band: Band, value: Array) -> Array:
    return band.times(value)


_symmetric_product.defvjp(
    lambda band, value: (band.times(value), band), lambda band, change: (None, band.times(change))
)
