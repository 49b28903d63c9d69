"""What a sampler is asked to do, and what the code that runs its chains asks of it."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, Protocol, runtime_checkable

from jax import Array

from stcluster.distributions import SpanningTreePartition
from stcluster.util.arrays import Arrays, PyTree

from .handlers import is_set_parameter
from .sites import Site, is_likelihood

Model = Callable[[], None]


class Changes(NamedTuple):
    """How the handlers around a zoo model make it differ from the model itself."""

    fixed: Arrays  # the latent sites that they set
    priors: bool = False  # whether the other latent sites, or their laws, are not the model's
    likelihood: bool = False

    def __bool__(self) -> bool:
        return bool(self.fixed) or self.priors or self.likelihood


class Task(NamedTuple):
    body: Model
    sites: Mapping[str, Site]
    partitions: Mapping[str, SpanningTreePartition]
    changes: Changes
    target_accept: float
    max_tree_depth: int


class Draw(NamedTuple):
    """One iteration's contribution to each group of the fit."""

    posterior: dict[str, Array]
    sample_stats: dict[str, Array]
    log_likelihood: dict[str, Array]


def read_trace(trace: dict[str, Any], stats: dict[str, Array]) -> Draw:
    """The draw that one run of the model amounts to."""
    posterior, pointwise = {}, {}
    for name, message in trace.items():
        if is_likelihood(message):
            own = message["infer"].get("log_likelihood")
            pointwise[name] = message["fn"].log_prob(message["value"]) if own is None else own
        elif message["type"] in ("sample", "deterministic") and (
            not message.get("is_observed") or is_set_parameter(message)
        ):
            posterior[name] = message["value"]
    return Draw(posterior, stats, pointwise)


class Sampler(Protocol):
    """A pytree, whose arrays a checkpoint saves by their paths. Most are a `TracedSampler`."""

    @property
    def summary(self) -> str:
        """Which kernel updates which sites."""

    def start(self, key: Array, chain: int = 0) -> PyTree:
        """A chain's first state, tuning included: a pytree of numbers, saved by their paths.

        ``chain`` is its number, by which chains can be set far apart.

        Runs outside the compiled loop, on several threads at once. So it may use NumPyro only
        in ``compiled`` functions or while it holds ``compilation.TRACING``.
        """

    def turn(self, state: PyTree, key: Array, warmup: int) -> AbstractContextManager:
        """What a thread must hold while it calls `advance`."""

    def advance(
        self, state: PyTree, key: Array, first: int, count: int, warmup: int
    ) -> tuple[PyTree, Draw]:
        """Iterations ``first`` to ``first + count``, which may overwrite ``state``.

        The draws have a fixed number of rows, which ``count`` never exceeds. They must not depend
        on how a chain is cut into calls. If ``key`` is a vector, so are the chains, along a leading
        axis of the state and the draws.
        """


@runtime_checkable
class Successor(Protocol):
    """A sampler that replaced one of checkpoint format 1. Its states hold all that they need."""

    def taken_over(self, saved: Arrays, first: PyTree) -> PyTree:
        """The ``first`` state, moved to where a state of format 1 stood. It then warms up again."""


@runtime_checkable
class Extension(Protocol):
    """A sampler that adds moves to one of checkpoint format 1, which goes on without them."""

    def unextended(self) -> Sampler: ...


# None if the changes are more than the sampler can follow.
SamplerFactory = Callable[[Task], Sampler | None]
