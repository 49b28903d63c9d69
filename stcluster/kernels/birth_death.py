"""Birth, death and change moves on a fixed forest (Zhong, Chacón-Montalván and Moraga)."""

import jax
import jax.numpy as jnp
from jax import Array

from .choices import log_indicator, pick, select
from .partition import Kernel, Partition, init, merge, metropolis_kernel, split, top_level_api
from .trees import Graph

__all__ = ["as_top_level_api", "build_kernel", "init"]

# Births and deaths are equally likely, so these shares cancel in the Hastings ratios.
CHANGE_SHARE = 0.1


def birth_log_hastings(num_cut: Array, num_uncut: Array) -> Array:
    """A birth picks one of the uncut edges, and its reverse one of the cuts that result."""
    return jnp.log(num_uncut / (num_cut + 1))


def propose_birth_or_death(
    key: Array, partition: Partition, graph: Graph, slots: int
) -> tuple[Partition, Array]:
    uniform = jax.random.uniform(key, (3,))
    num_cut, num_uncut = partition.cut.sum(), partition.uncut.sum()
    birth = (
        split(partition, pick(uniform[0], partition.uncut), uniform[1], slots),
        birth_log_hastings(num_cut, num_uncut)
        + log_indicator((num_uncut > 0) & (partition.num_clusters < slots)),
    )
    death = (
        merge(partition, pick(uniform[0], partition.cut)),
        jnp.where(num_cut > 0, -birth_log_hastings(num_cut - 1, num_uncut + 1), -jnp.inf),
    )
    return select(uniform[2] < 0.5, birth, death)


def propose_change(
    key: Array, partition: Partition, graph: Graph, slots: int
) -> tuple[Partition, Array]:
    """A death and then a birth. The reverse passes through the same state, so it is symmetric."""
    uniform = jax.random.uniform(key, (3,))
    merged = merge(partition, pick(uniform[0], partition.cut))
    changed = split(merged, pick(uniform[1], merged.uncut), uniform[2], slots)
    return changed, log_indicator(partition.cut.any())


def propose(key: Array, partition: Partition, graph: Graph, slots: int) -> tuple[Partition, Array]:
    choice_key, move_key = jax.random.split(key)
    return jax.lax.cond(
        jax.random.uniform(choice_key) < CHANGE_SHARE,
        lambda: propose_change(move_key, partition, graph, slots),
        lambda: propose_birth_or_death(move_key, partition, graph, slots),
    )


def build_kernel() -> Kernel:
    """One step proposes a birth (45%), a death (45%) or a change (10%)."""
    return metropolis_kernel(propose)


as_top_level_api = top_level_api(build_kernel(), "Birth, death and change on the current forest.")
