"""The support of a field that sums to zero within each of several groups of nodes."""

from functools import cache
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import biject_to, constraints
from numpyro.distributions.transforms import Transform

from stcluster.util.precision import fresh


@cache
def _mirrors(groups: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Unit normals of the reflections that swap each group's first axis with its level.

    Returns them side by side in one vector, each node's group from 0, and the other axes.
    """
    ids, first, group, sizes = np.unique(
        groups, return_index=True, return_inverse=True, return_counts=True
    )
    normal = np.where(ids[group] >= 0, sizes[group] ** -0.5, 0.0)
    normal[first[ids >= 0]] += 1.0
    lengths = np.sqrt(np.bincount(group, normal**2))
    free = np.setdiff1d(np.arange(len(groups)), first[ids >= 0])
    return normal / np.where(lengths > 0, lengths, 1.0)[group], group, free


def _group_sums(value: Array, group: np.ndarray) -> Array:
    return jnp.zeros((*value.shape[:-1], group.max() + 1), value.dtype).at[..., group].add(value)


class _ByGroups:
    def __init__(self, groups: tuple[int, ...]) -> None:
        self.groups = groups

    def tree_flatten(self) -> tuple:
        return (), ((), {"groups": self.groups})

    def eq(self, other: Any, static: bool = False) -> bool:
        return type(other) is type(self) and other.groups == self.groups


class GroupZeroSum(_ByGroups, constraints.Constraint):
    """Vectors that sum to zero in each group. Nodes in group -1 are free."""

    event_dim = 1

    def __call__(self, value: Array) -> Array:
        value = jnp.asarray(value, float)
        constrained = jnp.where(np.array(self.groups) >= 0, value, 0.0)
        sums = _group_sums(constrained, fresh(_mirrors(self.groups))[1])
        # Loose enough for draws that were made or stored in single precision.
        return jnp.abs(sums).max(-1) <= 1e-4 * (1 + jnp.abs(value).sum(-1))

    def feasible_like(self, prototype: Array) -> Array:
        return jnp.zeros_like(prototype)


class GroupZeroSumTransform(_ByGroups, Transform):
    """An isometry from free coordinates onto :class:`GroupZeroSum`."""

    domain = constraints.real_vector

    @property
    def codomain(self) -> GroupZeroSum:
        return GroupZeroSum(self.groups)

    def _reflect(self, value: Array) -> Array:
        normal, group, _ = fresh(_mirrors(self.groups))
        return value - 2 * normal * _group_sums(normal * value, group)[..., group]

    def __call__(self, x: Array) -> Array:
        padded = jnp.zeros(self.forward_shape(x.shape), x.dtype)
        return self._reflect(padded.at[..., fresh(_mirrors(self.groups))[2]].set(x))

    def _inverse(self, y: Array) -> Array:
        return self._reflect(y)[..., fresh(_mirrors(self.groups))[2]]

    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: Any = None) -> Array:
        return jnp.zeros(x.shape[:-1])

    def forward_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return (*shape[:-1], len(self.groups))

    def inverse_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return (*shape[:-1], len(fresh(_mirrors(self.groups))[2]))


biject_to.register(GroupZeroSum, lambda constraint: GroupZeroSumTransform(constraint.groups))
