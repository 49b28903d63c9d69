"""Gaussian fields on a graph that follow an autoregression in time."""

from collections.abc import Iterable

import jax.numpy as jnp
import networkx as nx
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import constraints
from numpyro.distributions.util import validate_sample

from .graphs import Spectrum, spectrum
from .spatial import Field, Leroux, is_one
from .temporal import autoregress


def leroux_ar1_modes(
    graph: nx.Graph | Spectrum, regions: Iterable | None, rho: ArrayLike
) -> Spectrum:
    return spectrum(graph, regions, "anchored" if is_one(rho) else "free", may_be_sparse=True)


class LerouxAR1(Field):
    """A ``(region, time)`` field: each period is ``rho_time`` times the last plus a Leroux field.

    The first period is a Leroux field itself, so ``rho_time`` may be 1. With ``rho_space`` fixed
    at 1, each component's level is as variable as an island is, so the field can still trend.
    """

    arg_constraints = {
        "rho_space": constraints.unit_interval,
        "rho_time": constraints.interval(-1.0, 1.0),
        "tau2": constraints.positive,
    }
    support = constraints.real_matrix
    reparametrized_params = ["rho_space", "rho_time", "tau2"]

    def __init__(
        self,
        graph: nx.Graph | Spectrum,
        rho_space: ArrayLike,
        rho_time: ArrayLike,
        tau2: ArrayLike,
        num_steps: int,
        *,
        regions: Iterable | None = None,
        validate_args: bool | None = None,
    ) -> None:
        modes = leroux_ar1_modes(graph, regions, rho_space)
        super().__init__(
            modes, validate_args, (num_steps,), rho_space=rho_space, rho_time=rho_time, tau2=tau2
        )

    @property
    def innovations(self) -> Leroux:
        shape = self.batch_shape
        return Leroux(self.modes, jnp.broadcast_to(self.rho_space, shape), self.tau2)

    @property
    def coefficients(self) -> Array:
        """Of the periods before, with the latest last."""
        return self.rho_time[..., None]

    def shocks_of(self, series: Array) -> Array:
        """As many periods as there are coefficients come first, and are shocks themselves."""
        order, steps = self.coefficients.shape[-1], series.shape[-1]
        carried = sum(
            self.coefficients[..., lag, None, None] * series[..., lag : steps - order + lag]
            for lag in range(order)
        )
        return series - jnp.pad(carried, [(0, 0)] * (jnp.ndim(carried) - 1) + [(order, 0)])

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        shocks = self.innovations.sample(key, (self.event_shape[1], *sample_shape))
        first, rest = jnp.split(jnp.moveaxis(shocks, 0, -1), [self.coefficients.shape[-1]], -1)
        later = autoregress(self.coefficients[..., None, :], rest, first)
        return jnp.concatenate([first, later], axis=-1)

    @validate_sample
    def log_prob(self, value: Array) -> Array:
        shocks = self.shocks_of(value)
        shocks = jnp.broadcast_to(shocks, jnp.broadcast_shapes(shocks.shape, self.shape()))
        return self.innovations.log_prob(jnp.moveaxis(shocks, -1, 0)).sum(axis=0)


class LerouxAR2(LerouxAR1):
    """The same with two lags, whose coefficients may be any numbers, and two first periods."""

    arg_constraints = {
        "rho_space": constraints.unit_interval,
        "lag1": constraints.real,
        "lag2": constraints.real,
        "tau2": constraints.positive,
    }
    reparametrized_params = list(arg_constraints)

    def __init__(self, modes: Spectrum, *parameters: ArrayLike, num_steps: int) -> None:
        named = dict(zip(self.arg_constraints, parameters, strict=True))
        Field.__init__(self, modes, None, (num_steps,), **named)

    @property
    def coefficients(self) -> Array:
        return jnp.stack(jnp.broadcast_arrays(self.lag2, self.lag1), axis=-1)
