"""Judge a partition that cheap moves propose by the true density, and update its parameters.

Each new cluster gets a Laplace fit and a draw from it. So a poor score costs speed, and no more.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import blackjax
import jax
import jax.numpy as jnp
from jax import Array

from ..choices import select
from ..members import Listing, Members, empty_listing, listing_of
from ..reference import draw_reference, log_reference
from ..rows import for_each, set_row

CACHE_BYTES, CACHE_ROWS_PER_NODE = 2**24, 64
LEAST_NUTS_SHARE = 0.25


class ListedTarget(Protocol):
    """A `ClusterTarget` whose clusters are lists."""

    @property
    def num_parameters(self) -> int: ...

    @property
    def num_hyperparameters(self) -> int: ...

    def approximate(self, members: Members) -> Array: ...

    def standardize(
        self, members: Members, record: Array
    ) -> Callable[[Array], tuple[Array, Array]]: ...


class Rows(NamedTuple):
    record: Array
    point: Array  # in the coordinates of ``standardize``
    parameters: Array
    log_weight: Array  # the true density over that of the proposal


class Clusters(NamedTuple):
    """Each label has two rows. A proposal writes the spare one, so a refusal undoes nothing."""

    listing: Listing
    row: Array  # the one in use
    rows: Rows
    cached_word: Array
    cached_record: Array

    @property
    def by_node(self) -> Rows:
        return jax.tree.map(lambda rows: rows[self.row[self.listing.label]], self.rows)


class Correction(NamedTuple):
    is_moved: Array
    is_accepted: Array
    num_fits: Array
    num_failed_fits: Array


class NutsInfo(NamedTuple):
    """Over the clusters that ran it: the mean acceptance, and the worst of the others."""

    acceptance_rate: Array
    is_divergent: Array
    num_integration_steps: Array
    num_trajectory_expansions: Array


def no_clusters(target: ListedTarget, size: int) -> Clusters:
    (width,) = jax.eval_shape(target.approximate, Members.of(0, size)).shape
    widths = (width,), (target.num_parameters,), (target.num_parameters,), ()
    rows = Rows(*(jnp.zeros((2 * size, *each)) for each in widths))
    cached = max(min(CACHE_BYTES // (8 * width), CACHE_ROWS_PER_NODE * size), 4 * size)
    cache = jnp.zeros(cached, jnp.int64), jnp.zeros((cached, width))
    return Clusters(empty_listing(size), 2 * jnp.arange(size, dtype=jnp.int32), rows, *cache)


def correct(
    key: Array,
    clusters: Clusters,
    target: ListedTarget,
    names: Array,
    words: Array,
    log_ratio: Array,
    is_forced: Array,
) -> tuple[Clusters, Correction]:
    """``names`` are the proposal. ``log_ratio`` is all of its ratio but the clusters' densities."""
    draw_key, accept_key = jax.random.split(key)
    listing, tails = listing_of(names, words), target.num_hyperparameters
    changed = listing.word != clusters.listing.word
    made, lost = (changed & (each.count > 0) for each in (listing, clusters.listing))
    spare = clusters.row ^ 1

    def draw(label: Array, carry: tuple) -> tuple:
        rows, cached_word, cached_record, fits = carry
        members, word = listing.members(label), listing.word[label]
        place = word % len(cached_word)
        is_known = cached_word[place] == word
        # The word passes through the branch so that XLA reads it before it writes, and in place.
        word, record = jax.lax.cond(
            is_known,
            lambda *known: known,
            lambda *_: (word, target.approximate(members)),
            cached_word[place],
            cached_record[place],
        )
        point = draw_reference(jax.random.fold_in(draw_key, label), target.num_parameters, tails)
        # Nothing would refuse a first draw from a far tail, where NUTS can be stuck for good.
        point = jnp.where(is_forced & (jnp.arange(len(point)) < tails), 0.0, point)
        logdensity, parameters = target.standardize(members, record)(point)
        log_weight = logdensity - log_reference(point, tails)
        new = Rows(record, point, parameters, jnp.fmax(log_weight, -jnp.inf))
        cache = set_row((cached_word, cached_record), place, (word, record))
        fits += jnp.stack([~is_known, ~jnp.isfinite(record[0])])
        return set_row(rows, spare[label], new), *cache, fits

    start: tuple = *clusters[2:], jnp.zeros(2, jnp.int32)
    *kept, fits = for_each(made, draw, start)
    now, then = (kept[0].log_weight[row] for row in (spare, clusters.row))
    log_ratio += jnp.where(made, now, 0.0).sum() - jnp.where(lost, then, 0.0).sum()
    is_accepted = is_forced | (jnp.log(jax.random.uniform(accept_key)) < log_ratio)
    moved = listing, jnp.where(made, spare, clusters.row)
    clusters = Clusters(*select(is_accepted, moved, clusters[:2]), *kept)
    return clusters, Correction(changed.any(), is_accepted, *fits)


def update_parameters(
    key: Array,
    clusters: Clusters,
    target: ListedTarget,
    step_size: Array,
    max_num_doublings: int,
    applies: Array | bool = True,
) -> tuple[Clusters, NutsInfo]:
    """Each cluster takes a step in its own coordinates, where one step size suits them all.

    A large cluster's Laplace fit is good, so most of its steps are draws from that, which cost
    a quarter as much as NUTS and are accepted or refused by the true density.
    """
    nuts, tails = blackjax.nuts.build_kernel(), target.num_hyperparameters

    def update(label: Array, carry: tuple) -> tuple:
        rows, total, worst = carry
        choice_key, step_key = jax.random.split(jax.random.fold_in(key, label))
        row, members = clusters.row[label], clusters.listing.members(label)
        density = target.standardize(members, clusters.rows.record[row])
        choice, luck = jax.random.uniform(choice_key, (2,))

        def logdensity_fn(point: Array) -> Array:
            return density(point)[0]

        def by_nuts(point: Array, _log_weight: Array) -> tuple:
            start, masses = blackjax.nuts.init(point, logdensity_fn), jnp.ones(len(point))
            end, info = nuts(step_key, start, logdensity_fn, step_size, masses, max_num_doublings)
            figures = jnp.array([1, *(getattr(info, name) for name in NutsInfo._fields)], float)
            return end.position, end.logdensity - log_reference(end.position, tails), figures

        def by_draw(point: Array, log_weight: Array) -> tuple:
            drawn = draw_reference(step_key, len(point), tails)
            new = drawn, logdensity_fn(drawn) - log_reference(drawn, tails)
            kept = select(jnp.log(luck) < new[1] - log_weight, new, (point, log_weight))
            return *kept, jnp.zeros(1 + len(NutsInfo._fields))

        is_nuts = (choice < jnp.maximum(1 / members.count, LEAST_NUTS_SHARE)) | (label == 0)
        point, log_weight, figures = jax.lax.cond(
            is_nuts, by_nuts, by_draw, rows[0][row], rows[2][row]
        )
        rows = set_row(rows, row, (point, density(point)[1], log_weight))
        return rows, total + figures[:2], jnp.maximum(worst, figures[2:].astype(jnp.int32))

    start = clusters.rows[1:], jnp.zeros(2), jnp.zeros(3, jnp.int32)
    is_due = applies & (clusters.listing.count > 0)
    rows, (count, total), (divergent, steps, doublings) = for_each(is_due, update, start)
    info = NutsInfo(total / count, divergent > 0, steps, doublings)
    return clusters._replace(rows=Rows(clusters.rows.record, *rows)), info
