"""What the DLNM's updates ask of its BYM fields, and the answers in a map's eigenvectors."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Float

from stcluster.distributions.graphs import Spectrum
from stcluster.util.arrays import Numbers
from stcluster.util.products import fixed_product

MODE_INFORMATION = 0.05  # about what the labels add to the precision of a label field's mode

Scales = tuple[Array, Array]  # the standard deviations of a field's ICAR part and of its noise
# From a step of the effect's smooth part, and the label fields' coordinates and scales, if any,
# to that part, if any, and those fields, as rows, and the log prior of all the coordinates.
Decode = Callable[[Array, Array, Scales | None], tuple[Array, Array]]


class Split(NamedTuple):
    """The spatial effect as ``smooth + own``, with iid ``own``.

    The more of the variance is noise, the more freely an effect can follow its label. Only
    ``sd_iid`` lets the mean of a component move, which caps the noise. On a connected map the
    intercept can move instead, so the cap is the variance of the roughest mode.
    """

    smooth: Array
    own: Array
    noise: Array  # the variance of own
    intercept_share: Array  # the share of a change in own's mean that goes to the intercept
    parts: tuple  # whatever else the decoder needs


class Fields(Protocol):
    @property
    def label_size(self) -> int:
        """How many coordinates one label field has."""

    def stiffness(self, scales: Scales) -> Array:
        """The prior precision of a region's effect, with what `in_turn` holds fixed."""

    def gram(self, scales: Scales, columns: Array) -> Array:
        """Xᵀ Q X, for the prior precision Q."""

    def split(self, key: Array, effect: Array, scales: Scales) -> Split: ...

    def label_coordinates(self, key: Array, fields: Array, scales: Scales) -> Array: ...

    def decoder(self, split: Split | None, data_share: Array, dtype: DTypeLike) -> Decode:
        """Steps are whitened for data that hold this share of a typical region's own part."""

    def in_turn(
        self, key: Array, effect: Array, scales: Scales, changes: Array, scores: Array
    ) -> Array:
        """Each region's best label, once its score has the linear term of its change's log prior.

        Both are ``(region, cluster)``. A region sees the changes of those before it.
        """


def is_connected(modes: Spectrum) -> bool:
    return set(modes.groups) == {0}


class ModeFields(NamedTuple):
    modes: Spectrum
    rough_modes: Float[Numbers, "mode region"]  # the whole of `bases`, in single precision
    smoothness: Float[Numbers, " mode"]  # each mode's variance in the ICAR part

    @property
    def label_size(self) -> int:
        return len(self.smoothness)

    @property
    def bases(self) -> tuple[Any, Any]:
        """Side by side, these are a complete basis in which a BYM field's modes are independent."""
        return self.modes.eigenvectors, self.modes.levels

    def to_modes(self, field: Array) -> Array:
        return jnp.concatenate([field @ basis for basis in self.bases], axis=-1)

    def to_field(self, modes: Array) -> Array:
        vectors, levels = self.bases
        varying, level = jnp.split(modes, [vectors.shape[1]], axis=-1)
        return jnp.inner(varying, vectors) + jnp.inner(level, levels)

    def variances(self, scales: Scales) -> Array:
        return scales[0][..., None] ** 2 * self.smoothness + scales[1][..., None] ** 2

    def stiffness(self, scales: Scales) -> Array:
        # Row by row, or XLA would hold a squared copy of the basis.
        precisions = 1 / self.variances(scales)
        return jax.lax.map(lambda rows: jnp.concatenate(rows) ** 2 @ precisions, self.bases)

    def gram(self, scales: Scales, columns: Array) -> Array:
        by_mode = self.to_modes(columns.T)
        return by_mode / self.variances(scales) @ by_mode.T

    def split(self, key: Array, effect: Array, scales: Scales) -> Split:
        variances, iid = self.variances(scales), scales[1] ** 2
        noise = variances[:-1].min() if is_connected(self.modes) else iid
        normal = jax.random.normal(key, (len(variances) + 1,))
        spread = jnp.sqrt(jnp.maximum(variances - noise, 0.0))
        total = spread**2 + noise
        modes = spread * self.to_modes(effect) / total + jnp.sqrt(noise / total) * normal[1:]
        smooth = self.to_field(spread * modes)
        own = effect - smooth + jnp.sqrt(jnp.maximum(noise - iid, 0.0) / len(effect)) * normal[0]
        return Split(smooth, own, noise, 1 - iid / noise, (spread, modes))

    def label_coordinates(self, key: Array, fields: Array, scales: Scales) -> Array:
        """A mode over its posterior sd, roughly: one that the labels pin down is centred."""
        return self.to_modes(fields) * jnp.sqrt(1 / self.variances(scales) + MODE_INFORMATION)

    def smooth_modes(self, split: Split, data_share: Array, step: Array) -> Array:
        spread, modes = split.parts
        return modes + step * jax.lax.rsqrt(1 + spread**2 * data_share / split.noise)

    def decoder(self, split: Split | None, data_share: Array, dtype: DTypeLike) -> Decode:
        by_region = jax.lax.optimization_barrier(self.rough_modes.T)

        def decode(step: Array, of_labels: Array, scales: Scales | None) -> tuple[Array, Array]:
            modes, log_prior = jnp.zeros((0, self.label_size)), jnp.zeros(())
            if split is not None:
                standard = self.smooth_modes(split, data_share, step)
                modes, log_prior = (split.parts[0] * standard)[None], -0.5 * (standard**2).sum()
            if scales is not None:
                variances = self.variances(scales)
                shrinkage = 1 / (1 + MODE_INFORMATION * variances)
                modes = jnp.vstack([modes, jnp.sqrt(variances * shrinkage) * of_labels])
                log_prior += 0.5 * (jnp.log(shrinkage) - shrinkage * of_labels**2).sum()
            if dtype != self.rough_modes.dtype:
                return self.to_field(modes), log_prior
            fields = fixed_product(by_region, self.rough_modes, modes.astype(dtype).T)
            return fields.T.astype(step.dtype), log_prior

        return decode

    def in_turn(
        self, key: Array, effect: Array, scales: Scales, changes: Array, scores: Array
    ) -> Array:
        """The smooth part is integrated out."""
        variances = self.variances(scales)

        def visit(pull: Array, region: tuple) -> tuple[Array, Array]:
            rows, change, score = region
            vector = jnp.concatenate(rows)
            chosen = jnp.argmax(score - change * (vector @ pull))
            return pull + change[chosen] * vector / variances, chosen

        return jax.lax.scan(
            visit, self.to_modes(effect) / variances, (self.bases, changes, scores)
        )[1]
