"""Counts given their stratum's total: the multinomial, and with a dispersion its Dirichlet mixture.

A cell's concentration is the dispersion times its share times the number of cells. With even shares
that is the law of negative binomial counts of that dispersion, given their total.
"""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import gammaln
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from .counts import log_rising_ratio

_LEAST_LOG_SHARE = -200.0  # a concentration below its exponential would overflow


class StratumCounts(dist.Distribution):
    """Along the last axis. ``logits`` are minus infinity in the slots that only pad a stratum."""

    arg_constraints = {"total": constraints.nonnegative_integer}
    support = constraints.independent(constraints.nonnegative_integer, 1)
    pytree_data_fields = ("log_shares", "total", "dispersion")

    def __init__(self, logits: Array, total: ArrayLike, dispersion: Array | None = None) -> None:
        self.log_shares, self.total = jax.nn.log_softmax(logits), jnp.asarray(total, float)
        self.dispersion = dispersion
        super().__init__(logits.shape[:-1], logits.shape[-1:], validate_args=False)

    def _concentration(self, dispersion: Array) -> Array:
        return dispersion * jnp.isfinite(self.log_shares).sum(axis=-1)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        logits = jnp.broadcast_to(self.log_shares, self.shape(sample_shape))
        share_key, count_key = jax.random.split(key)
        if self.dispersion is not None:
            sizes = self._concentration(self.dispersion)[..., None] * jnp.exp(logits)
            gammas = jax.random.loggamma(share_key, jnp.where(sizes > 0, sizes, 1.0))
            logits = jnp.where(sizes > 0, gammas, -jnp.inf)
        totals = jnp.broadcast_to(self.total, logits.shape[:-1])
        return jax.random.multinomial(count_key, totals, jax.nn.softmax(logits)).astype(int)

    def log_prob(self, value: Array) -> Array:
        log_shares = jnp.where(value > 0, self.log_shares, 0.0)
        log_prob = gammaln(self.total + 1) + (value * log_shares - gammaln(value + 1.0)).sum(-1)
        if self.dispersion is None:
            return log_prob
        whole = self._concentration(self.dispersion)
        of_cells = overdispersion(value, whole[..., None], log_shares).sum(axis=-1)
        return log_prob + of_cells - log_rising_ratio(self.total, whole)


def overdispersion(count: Array, concentration: Array, log_share: Array) -> Array:
    """What the Dirichlet adds to a cell's multinomial log likelihood."""
    own = concentration * jnp.exp(jnp.maximum(log_share, _LEAST_LOG_SHARE))
    return log_rising_ratio(count, own)


class StratumShares(dist.Distribution):
    """The same cell by cell, where cells with one number in ``stratum`` are drawn together."""

    arg_constraints = {"share": constraints.unit_interval}
    support = constraints.nonnegative_integer
    pytree_data_fields = ("share", "total", "stratum", "concentration")

    def __init__(
        self, share: Array, total: Array, stratum: Array, concentration: Array | None
    ) -> None:
        self.share, self.total, self.stratum = share, total, stratum
        self.concentration = concentration  # of the whole stratum
        super().__init__(share.shape, validate_args=False)

    @classmethod
    def of(cls, logits: Array, stratum: Array, total: Array, dispersion: Array | None) -> Self:
        """Strata are numbered from 0, and have no more numbers than there are cells."""
        ids, size = stratum.ravel(), stratum.size
        weights = jnp.exp(logits - jax.ops.segment_max(logits.ravel(), ids, size)[stratum])
        shares = weights / jax.ops.segment_sum(weights.ravel(), ids, size)[stratum]
        lengths = jnp.bincount(ids, length=size)[stratum]
        return cls(shares, total, stratum, None if dispersion is None else dispersion * lengths)

    @property
    def mean(self) -> Array:
        return self.total * self.share

    @property
    def variance(self) -> Array:
        excess = 0.0 if self.concentration is None else (self.total - 1) / (self.concentration + 1)
        return self.mean * (1 - self.share) * (1 + excess)

    def draw_on_host(self, rng: np.random.Generator) -> np.ndarray:
        """The first axis is of draws, and the others hold whole strata."""
        shape, stratum = np.shape(self.share), np.ravel(self.stratum[0]).astype(int)
        weights = np.asarray(self.share).reshape(shape[0], -1)
        if self.concentration is not None:
            # As logs, since a gamma variable of a small shape is often zero by rounding.
            sizes = np.maximum(weights * np.reshape(self.concentration, weights.shape), 1e-300)
            logs = np.log(rng.standard_gamma(sizes + 1)) - rng.exponential(size=sizes.shape) / sizes
        else:
            logs = np.log(np.maximum(weights, 1e-300))
        counts, totals = np.zeros(weights.shape), np.ravel(self.total[0]).astype(int)
        order, lengths = np.argsort(stratum, kind="stable"), np.bincount(stratum)
        for length in np.unique(lengths[lengths > 0]):
            cells = order[lengths[stratum[order]] == length].reshape(-1, length)
            shares = np.exp(logs[:, cells] - logs[:, cells].max(axis=-1, keepdims=True))
            shares /= shares.sum(axis=-1, keepdims=True)
            counts[:, cells] = rng.multinomial(totals[cells[:, 0]], shares)
        return counts.reshape(shape)
