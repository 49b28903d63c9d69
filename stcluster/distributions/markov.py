"""Markov chains of labels, and their sum against a likelihood."""

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from jaxtyping import Float
from numpyro.distributions import constraints

from .mixtures import LEAST_LOG_WEIGHT


class MarkovLabels(dist.Distribution):
    """Independent chains over ``(unit, time)``, with log probabilities of a start and of a move."""

    arg_constraints = {"first": constraints.real_vector, "moves": constraints.real_matrix}
    pytree_data_fields = ("first", "moves")

    def __init__(self, first: Array, moves: Float[Array, "from to"], shape: tuple) -> None:
        self.first, self.moves = first, moves
        super().__init__(shape, validate_args=False)

    @constraints.dependent_property(is_discrete=True, event_dim=0)
    def support(self) -> constraints.Constraint:  # type: ignore[override]
        return constraints.integer_interval(0, len(self.first) - 1)

    def log_prob(self, value: Array) -> Array:
        """Each label's, given the one before."""
        later = self.moves[value[..., :-1], value[..., 1:]]
        return jnp.concatenate([self.first[value[..., :1]], later], axis=-1)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        *shape, periods = self.shape(sample_shape)
        return self._walk(key, jnp.broadcast_to(self.first, (*shape, len(self.first))), periods)

    def continued(self, key: Array, value: Array, ahead: int) -> Array:
        return jnp.hstack([value, self._walk(key, self.moves[value[:, -1]], ahead)])

    def _walk(self, key: Array, logits: Array, periods: int) -> Array:
        def step(logits: Array, key: Array) -> tuple[Array, Array]:
            label = jax.random.categorical(key, logits)
            return self.moves[label], label

        return jnp.moveaxis(jax.lax.scan(step, logits, jax.random.split(key, periods))[1], 0, -1)

    def filtered(self, fits: Float[Array, "time label unit"]) -> tuple[Array, Array]:
        """The log likelihood, and each label's probabilities given the data up to its time."""
        top = jax.lax.stop_gradient(fits.max(axis=1, keepdims=True))
        moves = jnp.exp(self.moves)

        def step(expected: Array, weights: Array) -> tuple[Array, tuple[Array, Array]]:
            total = (expected * weights).sum(axis=0)
            shares = expected * weights / total
            return (moves[:, :, None] * shares[:, None]).sum(axis=0), (total, shares)

        # The floor is far below any move's probability, and keeps subnormal numbers out.
        weights = jnp.exp(jnp.maximum(fits - top, 8 * LEAST_LOG_WEIGHT))
        start = jnp.broadcast_to(jnp.exp(self.first)[:, None], fits.shape[1:])
        totals, shares = jax.lax.scan(step, start, weights)[1]
        return top.sum() + jnp.log(totals).sum(), shares

    def sample_given(self, key: Array, fits: Float[Array, "time label unit"]) -> Array:
        def back(onward: Array, scores: Array) -> tuple[Array, Array]:
            label = jnp.argmax(scores + onward, axis=0)
            return self.moves[:, label], label

        scores = jnp.log(self.filtered(fits)[1]) + jax.random.gumbel(key, fits.shape)
        return jax.lax.scan(back, jnp.zeros(fits.shape[1:]), scores, reverse=True)[1].T
