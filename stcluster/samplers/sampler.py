"""What the chain runner needs from a sampler."""

from typing import Any, NamedTuple, Protocol

from jax import Array

from .sites import is_likelihood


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
        elif message["type"] in ("sample", "deterministic") and not message.get("is_observed"):
            posterior[name] = message["value"]
    return Draw(posterior, stats, pointwise)


class Engine(Protocol):
    """A sampler as a pytree: its arrays are arguments of the compiled loop, not constants."""

    @property
    def summary(self) -> str:
        """Which kernel updates which sites."""

    def start(self, key: Array) -> Any:
        """A chain's first state, tuning included: a pytree of numbers, saved by their paths.

        Runs outside the compiled loop, on several threads at once. So it may use NumPyro only
        in ``compiled`` functions or while it holds ``compilation.TRACING``.
        """

    def step(self, key: Array, state: Any, iteration: Array, warmup: Array) -> tuple[Any, dict]:
        """The next state and its sample stats. Tuning changes while ``iteration < warmup``."""

    def record(self, state: Any, stats: dict) -> Draw: ...
