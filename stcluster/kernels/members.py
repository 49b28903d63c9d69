"""Clusters as lists of their members, so that work on one costs its size and not the map's."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .choices import T
from .routines import Machine, Memory, Number, Stored, run


class Members(NamedTuple):
    """``nodes[first:first + count]``, in rising order."""

    nodes: Array
    first: Array
    count: Array  # type: ignore[assignment]

    @classmethod
    def of(cls, nodes: ArrayLike, size: int) -> "Members":
        listed = np.resize(np.asarray(nodes, np.int32), size)
        return cls(listed, np.int32(0), np.int32(np.size(nodes)))  # type: ignore[arg-type]

    def mean_of(self, arrays: T) -> T:
        def add(index: Array, totals: T) -> T:
            node = self.nodes[self.first + index]
            return jax.tree.map(lambda total, array: total + array[node], totals, arrays)

        zeros = jax.tree.map(lambda array: jnp.zeros(array.shape[1:]), arrays)
        totals = jax.lax.fori_loop(jnp.int32(0), self.count, add, zeros)
        return jax.tree.map(lambda total: total / self.count, totals)


class Listing(NamedTuple):
    """A cluster's label is its first member. The last three are by label; others count 0."""

    label: Stored
    nodes: Stored
    first: Stored
    count: Stored  # type: ignore[assignment]
    word: Stored  # the sum of the members' words

    def members(self, label: Array) -> Members:
        return Members(self.nodes, self.first[label], self.count[label])


def empty_listing(size: int) -> Listing:
    return Listing(*(jnp.zeros(size, kind) for kind in [jnp.int32] * 4 + [jnp.int64]))


def listing_of(names: Array, words: Array) -> Listing:
    """``names`` are any numbers below that of the nodes that tell the clusters apart."""
    return run(_list, (names, words), empty_listing(len(names)))


def _list(m: Machine, given: tuple[Memory, Memory], listing: Listing) -> None:
    (names, words), (size,) = given, listing.label.shape
    first_of, end = m.scratch((size,), np.int32), m.variable(size)

    @m.each(0, size)
    def _(back: Number) -> None:
        first_of[names[size - 1 - back]] = size - 1 - back

    @m.each(0, size)
    def _(node: Number) -> None:
        listing.label[node] = label = first_of[names[node]]
        listing.count[label] += 1
        listing.word[label] += words[node]

    @m.each(0, size)
    def _(label: Number) -> None:
        end.value -= listing.count[label]
        listing.first[label] = first_of[label] = end.value

    @m.each(0, size)
    def _(node: Number) -> None:
        listing.nodes[first_of[listing.label[node]]] = node
        first_of[listing.label[node]] += 1
