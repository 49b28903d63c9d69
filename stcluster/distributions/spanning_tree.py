"""The prior over contiguous partitions that cutting a random spanning tree gives."""

from collections.abc import Iterable

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from numpyro.distributions import Distribution, constraints
from scipy import special

from stcluster.kernels import trees
from stcluster.kernels.partition import Partition, with_forest
from stcluster.kernels.tree_resampling import proposal, propose_uniform

from .graphs import edge_positions


class SpanningTreePartition(Distribution):
    """Labels that form contiguous clusters, in the order of ``regions`` or else of the graph.

    A spanning forest is drawn uniformly, the number of clusters C has probability proportional
    to ``exp(log_penalty * C)`` within its bounds, and the edges to cut are drawn uniformly. Each
    cluster then takes its own label among ``slots`` (by default ``max_clusters``) at random.

    ``log_prob`` sums over the forests by Kirchhoff's theorem, at a cost cubic in the number of
    nodes; the sampler carries a forest instead. ``tree`` chooses how it resamples that forest.
    """

    pytree_data_fields = ("graph", "log_count_probs")
    pytree_aux_fields = ("tree",)
    regions: np.ndarray | None = None  # lost where JAX rebuilds the distribution

    def __init__(
        self,
        graph: nx.Graph,
        log_penalty: float = -np.log(2),
        *,
        min_clusters: int | None = None,
        max_clusters: int | None = None,
        slots: int | None = None,
        tree: str = "uniform",
        regions: Iterable | None = None,
        validate_args: bool | None = None,
    ) -> None:
        edges = edge_positions(graph, regions)
        proposal(tree)
        if not np.isfinite(log_penalty) or log_penalty > 0:
            raise ValueError(
                f"log_penalty={log_penalty} must be zero or negative: it is the log of the prior "
                "weight of each extra cluster, log(1 - q) in the paper. Try log_penalty=-50."
            )
        size = len(graph)
        pieces = nx.number_connected_components(graph.to_undirected())
        least, most = _bounds(min_clusters, max_clusters, size, pieces)
        slots = slots or max_clusters or size
        if slots < most:
            raise ValueError(
                f"slots={slots} cannot label up to {most} clusters. Raise it or lower max_clusters."
            )
        counts = np.arange(slots + 1)
        weights = np.where((counts >= least) & (counts <= most), log_penalty * counts, -np.inf)
        self.log_count_probs = weights - special.logsumexp(weights)
        with jax.ensure_compile_time_eval():
            self.graph = trees.make_graph(edges, size)
        self.tree = tree
        self.regions = _ids(list(graph) if regions is None else np.asarray(regions).tolist())
        super().__init__((), (size,), validate_args=validate_args)

    @property
    def slots(self) -> int:
        return len(self.log_count_probs) - 1

    @constraints.dependent_property(is_discrete=True, event_dim=1)
    def support(self) -> constraints.Constraint:
        return constraints.independent(constraints.integer_interval(0, self.slots - 1), 1)

    @property
    def log_prior(self) -> Array:
        """For each C, the log probability of one particular set of cuts in a given forest."""
        components = self.graph.component.max() + 1
        edges = self.event_shape[0] - components
        cuts = jnp.clip(jnp.arange(self.slots + 1) - components, 0, edges)
        ways = gammaln(edges + 1.0) - gammaln(cuts + 1.0) - gammaln(edges - cuts + 1.0)
        return self.log_count_probs - ways

    def count(self, labels: Array) -> Array:
        """The number of slots in use."""
        return jnp.zeros(self.slots, bool).at[labels].set(True).sum()

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        keys = jax.random.split(key, int(np.prod(sample_shape)))
        return _sample(keys, self.graph, self.log_count_probs).reshape(self.shape(sample_shape))

    def log_prob(self, value: Array) -> Array:
        value = jnp.asarray(value, jnp.int32)
        flat = _log_prob(value.reshape(-1, *self.event_shape), self.graph, self.log_prior)
        return flat.reshape(value.shape[:-1])


def _ids(nodes: list) -> np.ndarray:
    """Nodes as a fit's coordinate. Those that are neither text nor numbers keep their positions."""
    is_plain = all(isinstance(node, str | int | np.integer) for node in nodes)
    return np.array(nodes) if is_plain else np.arange(len(nodes))


def _bounds(least: int | None, most: int | None, size: int, components: int) -> tuple[int, int]:
    for bound in (least, most):
        if bound is not None and (not isinstance(bound, int | np.integer) or bound < 1):
            raise ValueError(f"A number of clusters must be a whole number from 1, not {bound!r}.")
    if most is not None and most < components:
        raise ValueError(
            f"The map has {components} separate components and a cluster cannot span two, so "
            f"{most} clusters are too few. Allow {components} or more, or add edges to join them."
        )
    low, high = max(least or 1, components), min(most or size, size)
    if low > high:
        raise ValueError(
            f"At least {low} clusters were asked for, but {size} regions and the upper bound "
            f"allow at most {high}. Ask for fewer."
        )
    return low, high


@jax.jit
def _sample(keys: Array, graph: trees.Graph, log_count_probs: Array) -> Array:
    whole = with_forest(graph.component, graph)
    slots = len(log_count_probs) - 1

    def draw(key: Array) -> Array:
        tree_key, count_key, cut_key, slot_key = jax.random.split(key, 4)
        forest, _ = propose_uniform(tree_key, whole, graph, slots)
        priority = jnp.where(forest.roots, -1.0, jax.random.uniform(cut_key, forest.roots.shape))
        rank = jnp.argsort(jnp.argsort(priority))
        is_top = rank < jax.random.categorical(count_key, log_count_probs)
        top = trees.follow(jnp.where(is_top, trees.node_range(rank), forest.parent))
        return jax.random.permutation(slot_key, slots)[rank[top]]

    return jax.vmap(draw)(keys)


@jax.jit
def _log_prob(values: Array, graph: trees.Graph, log_prior: Array) -> Array:
    source, target, component = graph
    nodes, slots = trees.node_range(component), len(log_prior) - 1

    def log_forests(start: Array, end: Array, usable: Array, grounded: Array) -> Array:
        """Log count of the forests in which every node that is not grounded has a parent."""
        weight = 1.0 * (usable & (start != end))
        laplacian = jnp.zeros(nodes.shape * 2).at[start, end].add(-weight)
        laplacian = laplacian.at[start, start].add(weight)
        reduced = jnp.where(grounded | grounded[:, None], jnp.eye(len(nodes)), laplacian)
        return jnp.linalg.slogdet(reduced)[1]

    def one(labels: Array) -> Array:
        partition: Partition = with_forest(labels, graph)
        count, top = partition.num_clusters, trees.cluster_tops(*partition)
        inside = top[source] == top[target]
        fitting = log_forests(source, target, inside, top == nodes)
        fitting += log_forests(top[source], top[target], ~inside, ~partition.cut)
        everything = log_forests(source, target, jnp.ones_like(inside), partition.roots)
        labellings = gammaln(slots + 1.0) - gammaln(slots - count + 1.0)
        valid = jnp.zeros(slots, bool).at[labels].set(True).sum() == count
        valid &= ((labels >= 0) & (labels < slots)).all()
        return jnp.where(valid, log_prior[count] + fitting - everything - labellings, -jnp.inf)

    return jax.lax.map(one, values)
