"""Orthonormal bases in which a field's modes are independent, or on a large map nearly so."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int
from scipy.sparse import block_diag, csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from stcluster.distributions.graphs import Spectrum, laplacian_of
from stcluster.util.arrays import Numbers

PATCH = 64  # nodes
SMOOTH_SHARE, MOST_SMOOTH_MODES = 1 / 8, 1000


class Eigenbasis(NamedTuple):
    roughness: Float[Numbers, " mode"]  # of each vector v: vᵀ S v
    vectors: Float[Numbers, "node mode"]

    def to_field(self, modes: Array) -> Array:
        """From ``(mode, ...)`` to ``(node, ...)``, with two axes at most."""
        return self.vectors @ modes

    def to_modes(self, field: np.ndarray) -> np.ndarray:
        """From ``(..., node)`` to ``(..., mode)``."""
        return field @ self.vectors


class PatchBasis(NamedTuple):
    """The eigenvectors of small patches of the map, the smoothest of which are mixed across patches
    into the nearest thing to the whole map's. Its size is linear in the nodes.
    """

    roughness: Float[Numbers, " mode"]
    mixing: Float[Numbers, "smooth_local_mode mixed_mode"]
    rank: Int[Numbers, " local_mode"]  # of each local mode, from the smoothest
    local: Float[Numbers, "patch node local_mode"]  # with the last patch padded
    place: Int[Numbers, " node"]  # of each node among the patches' nodes

    def to_field(self, modes: Array) -> Array:
        mixed, rough = jnp.split(modes.reshape(len(modes), -1), [self.mixing.shape[1]])
        padding = jnp.zeros((len(self.rank) - len(self.place), mixed.shape[1]))
        local = jnp.concatenate([self.mixing @ mixed, rough, padding])[self.rank]
        field = self.local @ local.reshape(*self.local.shape[:2], -1)
        return field.reshape(len(self.rank), *modes.shape[1:])[self.place]

    def to_modes(self, field: np.ndarray) -> np.ndarray:
        columns = _ranked(self.local, self.place, self.rank)
        local = (field.reshape(-1, field.shape[-1]) @ columns).reshape(field.shape)
        smooth, rough = np.split(local, [len(self.mixing)], axis=-1)
        return np.concatenate([smooth @ self.mixing, rough], axis=-1)


Basis = Eigenbasis | PatchBasis


def basis_of(modes: Spectrum) -> Basis:
    """It spans the fields that ``modes`` allows. If those are all, the overall level is first."""
    if modes.eigenvectors is not None:
        return Eigenbasis(modes.eigenvalues, modes.eigenvectors)
    size = len(modes.groups)
    structure = laplacian_of(modes.edges, size)
    patches = _patches(structure, np.arange(size))
    variations, local = map(
        np.array, zip(*(_own_modes(structure, p) for p in patches), strict=True)
    )
    place, rank = np.argsort(np.concatenate(patches)), variations.argsort(None).argsort()
    columns = _ranked(local, place, rank)

    # Every piece's level counts as smooth, so that the sums to zero are kept exactly.
    count = max(min(int(SMOOTH_SHARE * size), MOST_SMOOTH_MODES), (variations < 1e-8).sum())
    smooth, rough = columns[:, :count], columns[:, count:]
    ridge, levels = smooth.T @ modes.ridge, smooth.T @ modes.levels
    between = (smooth.T @ structure @ smooth).toarray() + ridge @ ridge.T
    first = levels if levels.size else smooth.T @ np.full((size, 1), size**-0.5)
    mixing = np.linalg.eigh(between - 2 * first @ first.T)[1][:, levels.shape[1] :]
    roughness = (mixing * (between @ mixing)).sum(axis=0), (rough * (structure @ rough)).sum(axis=0)
    return PatchBasis(np.concatenate(roughness).clip(0), mixing, rank, local, place)


def _patches(structure: csr_array, nodes: np.ndarray) -> list[np.ndarray]:
    """Halve the map across a breadth-first sweep, again and again. Only the last may be short."""
    if len(nodes) <= PATCH:
        return [nodes]
    swept = nodes[reverse_cuthill_mckee(structure[nodes][:, nodes], symmetric_mode=True)]
    halves = np.split(swept, [PATCH * max(len(nodes) // PATCH // 2, 1)])
    return [patch for half in halves for patch in _patches(structure, half)]


def _own_modes(structure: csr_array, patch: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of the patch cut off from the rest. Padding ranks last."""
    inner = structure[patch][:, patch].toarray()
    values, vectors = np.linalg.eigh(inner - np.diag(inner.sum(axis=1)))
    missing = (0, PATCH - len(patch))
    return np.pad(values, missing, constant_values=np.inf), np.pad(vectors, missing)


def _ranked(local: np.ndarray, place: np.ndarray, rank: np.ndarray) -> csr_array:
    """The local modes as the columns of one matrix, from the smoothest."""
    return csr_array(block_diag(list(local)))[place][:, rank.argsort()[: len(place)]]
