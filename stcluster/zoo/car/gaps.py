"""An effect at nodes that have no data, from its values at the others and standard normal noise."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
from jax import Array
from jaxtyping import Float, Int
from scipy.sparse.csgraph import dijkstra

from stcluster.distributions.graphs import laplacian_of
from stcluster.util.arrays import STATIC, Numbers


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Gaps:
    """The modes are those of D - W among the blank nodes. Values are ``(node, column)``."""

    roughness: Float[Numbers, " mode"]
    vectors: Float[Numbers, "blank mode"]
    border: Int[Numbers, " border"]  # the seen nodes that touch a blank one, among the seen
    pull: Float[Numbers, "mode border"]
    is_seen: tuple[bool, ...] = field(metadata=STATIC)

    @property
    def size(self) -> int:
        return len(self.roughness)

    def by_leroux(
        self, seen: Array, noise: Array, rho: Numbers, tau2: Numbers
    ) -> tuple[Array, Array]:
        """All the nodes' values, and the log Jacobian."""
        precision = (rho * jnp.asarray(self.roughness) + 1 - rho)[:, None]
        modes = (
            rho * (self.pull @ seen[self.border]) / precision + jnp.sqrt(tau2 / precision) * noise
        )
        log_jacobian = 0.5 * noise.shape[1] * jnp.log(tau2 / precision).sum()
        return self._merged(seen, self.vectors @ modes), log_jacobian

    def by_autoregression(self, seen: Array, shocks: Array, rho: Numbers) -> tuple[Array, Array]:
        """For periods: each blank one given the period before it and the next that is seen."""
        blank, known = (np.flatnonzero(np.array(self.is_seen) == each) for each in (False, True))
        if not len(blank):
            return seen, jnp.zeros(())
        following = np.searchsorted(known, blank)
        has_next, is_first = following < len(known), np.isin(blank - 1, known)
        following = following.clip(max=len(known) - 1)
        distance = np.where(has_next, known[following] - blank, 1)
        powers = jnp.cumprod(jnp.full(distance.max(), rho))
        carried = powers[distance - 1] * has_next
        variance = (1 + jnp.cumsum(powers**2) - powers**2)[distance - 1]
        precision = 1 + carried**2 / variance
        before = seen[np.searchsorted(known, blank - 1).clip(max=len(known) - 1)]
        pushes = (carried / variance)[:, None] * seen[following] + rho * is_first[:, None] * before
        pushes = pushes / precision[:, None] + shocks * jax.lax.rsqrt(precision)[:, None]

        def step(last: Array, own: tuple[Array, Array]) -> tuple[Array, Array]:
            return (own[0] * last + own[1],) * 2

        values = jax.lax.scan(step, jnp.zeros_like(seen[0]), (rho * ~is_first / precision, pushes))[
            1
        ]
        return self._merged(seen, values), -0.5 * seen.shape[1] * jnp.log(precision).sum()

    def _merged(self, seen: Array, blank: Array) -> Array:
        places = np.argsort(~np.array(self.is_seen), kind="stable").argsort()
        return jnp.concatenate([seen, blank])[places]


def gaps_of(edges: np.ndarray, is_seen: np.ndarray) -> Gaps:
    rows = laplacian_of(edges, len(is_seen))[np.flatnonzero(~is_seen)]
    roughness, vectors = np.linalg.eigh(rows[:, np.flatnonzero(~is_seen)].toarray())
    links = -rows[:, np.flatnonzero(is_seen)]
    border = np.flatnonzero(links.sum(axis=0))
    pull = vectors.T @ links[:, border].toarray()
    return Gaps(roughness.clip(0), vectors, border, pull, tuple(is_seen.tolist()))


def contracted(edges: np.ndarray, is_seen: np.ndarray) -> nx.Graph:
    """The seen nodes, each of which takes over the borders of the blank ones nearest to it."""
    seen, lengths = np.flatnonzero(is_seen), abs(laplacian_of(edges, len(is_seen)))
    nearest = dijkstra(lengths, indices=seen, return_predecessors=True, min_only=True)[2][edges]
    nearest = nearest[(nearest >= 0).all(axis=1) & (nearest[:, 0] != nearest[:, 1])]
    graph = nx.empty_graph(len(seen))
    graph.add_edges_from(np.searchsorted(seen, nearest).tolist())
    return graph
