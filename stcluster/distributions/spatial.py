"""Gaussian fields on a graph, each a proper distribution with all its constants.

A field has one value for each node: in the order of ``regions`` (such as ``panel.region``), which
is joined to the graph by id, or else in the graph's own node order.
"""

from collections.abc import Iterable
from functools import partial
from numbers import Real

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
from jax import Array
from jax.scipy.sparse.linalg import cg
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.util import validate_sample

from .graphs import Spectrum, spectrum
from .zero_sum import GroupZeroSum

LOG_TWO_PI = float(np.log(2 * np.pi))


class Field(Distribution):
    pytree_data_fields = ("modes",)

    def __init__(
        self,
        modes: Spectrum,
        validate_args: bool | None,
        steps: tuple[int, ...] = (),
        **parameters: ArrayLike,
    ) -> None:
        self.modes = modes
        for name, value in parameters.items():
            setattr(self, name, jnp.asarray(value, float))
        batch_shape = jnp.broadcast_shapes(*map(jnp.shape, parameters.values()))
        super().__init__(batch_shape, (len(modes.groups), *steps), validate_args=validate_args)

    @property
    def mean(self) -> Array:
        return jnp.zeros(self.shape())


def is_one(rho: ArrayLike) -> bool:
    """Whether rho is the constant 1. A sampled rho is below 1 with certainty."""
    known = isinstance(rho, Real | np.ndarray | Array) and not isinstance(rho, jax.core.Tracer)
    return known and bool(np.all(np.asarray(rho) == 1))


def leroux_modes(
    graph: nx.Graph | Spectrum, regions: Iterable | None, rho: ArrayLike, zero_sum: bool
) -> Spectrum:
    kind = "intrinsic" if is_one(rho) else "zero_sum" if zero_sum else "free"
    return spectrum(graph, regions, kind, may_be_sparse=True)


class Leroux(Field):
    """Precision (rho (D - W) + (1 - rho) I) / tau2, for neighbours W with row sums D.

    With ``zero_sum`` the field is conditioned to sum to zero. A ``rho`` fixed at 1 is the ICAR.

    >>> Leroux(nx.path_graph(4), rho=0.8, tau2=0.1).event_shape
    (4,)
    """

    arg_constraints = {"rho": constraints.unit_interval, "tau2": constraints.positive}
    reparametrized_params = ["rho", "tau2"]

    def __init__(
        self,
        graph: nx.Graph | Spectrum,
        rho: ArrayLike,
        tau2: ArrayLike = 1.0,
        *,
        zero_sum: bool = False,
        regions: Iterable | None = None,
        validate_args: bool | None = None,
    ) -> None:
        modes = leroux_modes(graph, regions, rho, zero_sum)
        super().__init__(modes, validate_args, rho=rho, tau2=tau2)

    @constraints.dependent_property(is_discrete=False, event_dim=1)
    def support(self) -> constraints.Constraint:
        groups = self.modes.groups
        return GroupZeroSum(groups) if max(groups) >= 0 else constraints.real_vector

    @property
    def mode_precisions(self) -> Array:
        rho = self.rho[..., None]
        return (rho * self.modes.eigenvalues + 1 - rho) / self.tau2[..., None]

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        if self.modes.eigenvectors is None:
            rho = jnp.broadcast_to(self.rho, sample_shape + self.batch_shape).ravel()
            each = jax.random.split(key, len(rho)), rho
            draws = jax.lax.map(partial(_sparse_draw, jax.tree.map(jnp.asarray, self.modes)), each)
            return jnp.sqrt(self.tau2)[..., None] * draws.reshape(self.shape(sample_shape))
        noise = jax.random.normal(key, sample_shape + self.mode_precisions.shape)
        return (noise / jnp.sqrt(self.mode_precisions)) @ self.modes.eigenvectors.T

    @validate_sample
    def log_prob(self, value: Array) -> Array:
        quadratic = self.rho * self.modes.quadratic_form(value)
        quadratic += (1 - self.rho) * (value**2).sum(-1)
        return 0.5 * ((jnp.log(self.mode_precisions) - LOG_TWO_PI).sum(-1) - quadratic / self.tau2)


def _sparse_draw(modes: Spectrum, key_and_rho: tuple[Array, Array]) -> Array:
    """Q⁻¹ b, by conjugate gradients, for a b that has covariance Q."""
    (key, rho), levels = key_and_rho, modes.levels
    ends = np.cumsum([len(modes.edges), modes.ridge.shape[1], len(modes.groups)])
    of_edges, of_ridge, own = jnp.split(jax.random.normal(key, (ends[-1],)), ends[:-1])
    push = jnp.sqrt(rho) * modes.spread_over_nodes(of_edges, of_ridge) + jnp.sqrt(1 - rho) * own

    def precision_times(value: Array) -> Array:
        # Levels that are ruled out get a precision too, or rounding would grow along them.
        return rho * modes.times(value) + (1 - rho) * value + levels @ (value @ levels)

    draw = cg(precision_times, push, tol=10 * float(jnp.finfo(push.dtype).eps))[0]
    return draw - levels @ (draw @ levels)


class ICAR(Leroux):
    """Precision (D - W) / tau2. Each component sums to zero, and an island is N(0, tau2)."""

    def __init__(
        self,
        graph: nx.Graph,
        tau2: ArrayLike = 1.0,
        *,
        regions: Iterable | None = None,
        validate_args: bool | None = None,
    ) -> None:
        super().__init__(graph, 1.0, tau2, regions=regions, validate_args=validate_args)


class _Convolution(Field):
    """The sum of an intrinsic field and independent noise."""

    support = constraints.real_vector

    def variances(self) -> tuple[Array, Array]:
        """Of each intrinsic mode, and of the noise."""
        raise NotImplementedError

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        (smooth, noise), (smooth_key, noise_key) = self.variances(), jax.random.split(key)
        modes = jax.random.normal(smooth_key, (*sample_shape, *self.batch_shape, smooth.shape[-1]))
        independent = jnp.sqrt(noise) * jax.random.normal(noise_key, self.shape(sample_shape))
        return (jnp.sqrt(smooth) * modes) @ self.modes.eigenvectors.T + independent

    @validate_sample
    def log_prob(self, value: Array) -> Array:
        (smooth, noise), basis = self.variances(), self.modes.eigenvectors
        modes = value @ basis
        levels = ((value @ self.modes.levels) ** 2).sum(-1, keepdims=True)
        of_modes = modes**2 / (smooth + noise) + jnp.log(smooth + noise)
        of_levels = levels / noise + (len(basis) - basis.shape[1]) * jnp.log(noise)
        return -0.5 * (of_modes.sum(-1) + of_levels[..., 0] + len(basis) * LOG_TWO_PI)


class BYM(_Convolution):
    """An ICAR field with variance ``tau2_spatial`` plus independent N(0, ``tau2_iid``) noise."""

    arg_constraints = {"tau2_spatial": constraints.positive, "tau2_iid": constraints.positive}
    reparametrized_params = ["tau2_spatial", "tau2_iid"]

    def __init__(
        self,
        graph: nx.Graph | Spectrum,
        tau2_spatial: ArrayLike,
        tau2_iid: ArrayLike,
        *,
        regions: Iterable | None = None,
        validate_args: bool | None = None,
    ) -> None:
        modes = spectrum(graph, regions, "intrinsic")
        super().__init__(modes, validate_args, tau2_spatial=tau2_spatial, tau2_iid=tau2_iid)

    def variances(self) -> tuple[Array, Array]:
        return self.tau2_spatial[..., None] / self.modes.eigenvalues, self.tau2_iid[..., None]


class BYM2(_Convolution):
    """Total variance ``tau2``, of which the share ``phi`` (below 1) is spatial.

    The ICAR part is scaled so that in each component its variances have geometric mean 1.
    """

    arg_constraints = {"phi": constraints.unit_interval, "tau2": constraints.positive}
    reparametrized_params = ["phi", "tau2"]

    def __init__(
        self,
        graph: nx.Graph | Spectrum,
        phi: ArrayLike,
        tau2: ArrayLike = 1.0,
        *,
        regions: Iterable | None = None,
        validate_args: bool | None = None,
    ) -> None:
        if is_one(phi):
            raise ValueError("BYM2 with phi=1 has no density, as it has no noise. Use ICAR.")
        super().__init__(spectrum(graph, regions, "intrinsic"), validate_args, phi=phi, tau2=tau2)

    def variances(self) -> tuple[Array, Array]:
        phi, tau2 = self.phi[..., None], self.tau2[..., None]
        return tau2 * phi / (self.modes.eigenvalues * self.modes.scaling), tau2 * (1 - phi)
