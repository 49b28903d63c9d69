"""What a zoo model tells the sampler about itself, beside its NumPyro function."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr
from jax.tree_util import Partial

from stcluster.util.compilation import forgetting_compilations
from stcluster.util.precision import fresh

from .handlers import with_full_shapes
from .predictor import Predictor
from .sampler import Changes, Model, SamplerFactory
from .sites import SlotSites

_RUN: ContextVar[list["Description"] | None] = ContextVar("descriptions", default=None)


@dataclass(frozen=True)
class Description:
    """A body's data are arguments of the compiled loop, so a like fit compiles nothing anew."""

    body: Model  # a callable pytree
    dims: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    coords: Mapping[str, Any] = field(default_factory=dict)
    constant_data: xr.Dataset = field(default_factory=xr.Dataset)
    attrs: Mapping[str, Any] = field(default_factory=dict)
    sampler: SamplerFactory | None = None  # makes a faster one than the general sampler
    exchangeable: bool = False  # a mixture, whose clusters must be matched up across draws
    slots: SlotSites | None = None  # the sites that a partition's clusters own
    changes: Changes = field(default_factory=lambda: Changes({}))  # by handlers around the model
    corrections: tuple[str, ...] = ()  # why a checkpoint of version 0.1 is of another model
    # The same in the eigenvectors among a checkpoint's arrays, if sites are coordinates along them.
    rebased: Callable[["Description", Mapping[str, np.ndarray]], "Description"] | None = None
    predictor: Predictor | None = None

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
        if (run := _RUN.get()) is not None:
            run.append(description)
        with_full_shapes(fresh(description.body))()

    model.__name__ = model.__qualname__ = name
    vars(model)["_stcluster"] = (model, description)
    return model


def description_of(model: Callable) -> Description | None:
    """None for a user's model, and for a wrapped one, whose density may differ."""
    owner, description = getattr(model, "_stcluster", (None, None))
    return description if owner is model else None


@contextmanager
def descriptions_run() -> Iterator[list[Description]]:
    """Collect the description of each zoo model that is called meanwhile."""
    found: list[Description] = []
    token = _RUN.set(found)
    try:
        yield found
    finally:
        _RUN.reset(token)
