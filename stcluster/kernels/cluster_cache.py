"""Score a partition cluster by cluster, and never fit the same cluster twice.

A cluster's record is a function of its members alone, so it is stored under a 64-bit hash of
them. The cache saves time and has no effect on any result.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from . import trees


class Records(NamedTuple):
    """Rows of a hash (two 32-bit words) and a record whose first entry is the cluster's score."""

    hashes: Array
    values: Array


def empty_records(rows: int, record_size: int) -> Records:
    return Records(jnp.zeros((rows, 2), jnp.uint32), jnp.zeros((rows, record_size)))


def cluster_hashes(labels: Array) -> Array:
    """For each node, the hash of its cluster: the sum of its members' fixed random words."""
    words = np.random.default_rng(len(labels)).integers(2**32, size=(len(labels), 2), dtype="u4")
    return jnp.zeros(words.shape, jnp.uint32).at[labels].add(words)[labels]


def is_first_member(labels: Array) -> Array:
    return trees.first_members(labels) == trees.node_range(labels)


def total_score(labels: Array, table: Records) -> Array:
    return jnp.where(is_first_member(labels), table.values[:, 0], 0.0).sum()


def update_table(
    labels: Array, table: Records, cache: Records, fit_cluster: Callable[[Array], Array]
) -> tuple[Records, Records, Array]:
    """Bring ``table`` up to date with ``labels``.

    It holds each node's cluster hash, and each cluster's record in the row of its first member.
    Returns the table, the cache and the number of clusters that had to be fitted.
    """
    hashes = cluster_hashes(labels)
    Carry = tuple[Array, Array, Records, Array]

    def look_up(carry: Carry) -> Carry:
        stale, values, cache, fits = carry
        node = jnp.argmax(stale)
        members = labels == labels[node]
        row = hashes[node, 0] % len(cache.hashes)
        found = (cache.hashes[row] == hashes[node]).all()
        # The hash passes through the branch so that XLA reads it before it writes, and in place.
        word, record = jax.lax.cond(
            found,
            lambda *stored: stored,
            lambda *_: (hashes[node], fit_cluster(members)),
            cache.hashes[row],
            cache.values[row],
        )
        cache = Records(cache.hashes.at[row].set(word), cache.values.at[row].set(record))
        return stale & ~members, values.at[node].set(record), cache, fits + ~found

    start = ((hashes != table.hashes).any(axis=1), table.values, cache, jnp.int32(0))
    _, values, cache, fits = jax.lax.while_loop(lambda carry: carry[0].any(), look_up, start)
    return Records(hashes, values), cache, fits
