"""What a zoo model tells the sampler about itself, beside its NumPyro function."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr
from jax.tree_util import Partial

from stcluster.util.compilation import forgetting_compilations
from stcluster.util.precision import fresh

from .handlers import masked_entries_follow_prior

Model = Callable[[], None]


@dataclass(frozen=True)
class Description:
    """``body`` is the model as a callable pytree: its data are arguments of the compiled loop,
    so a second fit of the same shape compiles nothing. ``clusters`` is a ``ClusterTarget`` built
    on the same body, for a model whose clusters are independent given a partition.
    ``coordinates`` maps a vector that suits NUTS to the sites' values and a log Jacobian.
    ``sweep`` updates the sites block by block. ``exchangeable`` marks a mixture, whose clusters
    are matched up across draws. ``corrections`` say why version 0.1 built another model from the
    same input, so that its checkpoint cannot go on. ``rebased`` gives the description in the
    eigenvectors among a checkpoint's arrays, for a model whose sites are coordinates along them.
    """

    body: Any
    dims: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    coords: Mapping[str, Any] = field(default_factory=dict)
    constant_data: xr.Dataset = field(default_factory=xr.Dataset)
    attrs: Mapping[str, Any] = field(default_factory=dict)
    clusters: Any = None
    coordinates: Any = None
    sweep: Any = None
    exchangeable: bool = False
    corrections: tuple[str, ...] = ()
    rebased: Callable[["Description", Mapping[str, np.ndarray]], "Description"] | None = None

    def named(
        self, coords: Mapping[str, Any] | None, dims: Mapping[str, Sequence[str]] | None
    ) -> "Description":
        """With the user's coordinates and dimensions added."""
        own_dims = {name: tuple(names) for name, names in (dims or {}).items()}
        return replace(
            self, coords={**self.coords, **(coords or {})}, dims={**self.dims, **own_dims}
        )

    def compilations(self) -> AbstractContextManager:
        """The scope in which to compile this model: a zoo model's programs are kept for reuse."""
        return forgetting_compilations() if isinstance(self.body, Partial) else nullcontext()


def described(name: str, description: Description) -> Model:
    """A plain NumPyro model function that carries its description."""

    def model() -> None:
        fresh(description.body)()

    model.__name__ = model.__qualname__ = name
    vars(model)["_stcluster"] = (model, description)
    return model


def description_of(model: Callable) -> Description | None:
    """None for a user's model, and for a wrapped one, whose density may differ."""
    owner, description = getattr(model, "_stcluster", (None, None))
    return description if owner is model else None


def _fresh_arguments(args: tuple, kwargs: Mapping[str, Any]) -> tuple[list, dict]:
    """Only plain arrays are touched: rebuilding a user's containers could reorder them."""

    def each(value: Any) -> Any:
        return fresh(value) if isinstance(value, np.ndarray) else value

    return [each(value) for value in args], {name: each(value) for name, value in kwargs.items()}


def describe(model: Callable, args: tuple, kwargs: Mapping[str, Any]) -> Description:
    """A zoo model's own description, or a bare one for any other model."""
    if not callable(model):
        raise TypeError(
            f"Expected a NumPyro model function, but got {type(model).__name__}. Pass the "
            "function itself, or what a function of stc.models returned."
        )
    description = description_of(model)
    if description is None:
        own_args, own_kwargs = _fresh_arguments(args, kwargs)
        return Description(
            Partial(lambda: masked_entries_follow_prior(model)(*own_args, **own_kwargs))
        )
    if args or kwargs:
        raise TypeError(
            "A model from stc.models holds its data and takes no arguments. Give the other "
            "settings by name, as in stc.sample(model, chains=4)."
        )
    return description
