"""The settings of ``stc.sample``, checked."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import jax
import numpy as np

from stcluster.util.messages import check_choice, check_count, check_flag

CHAIN_METHODS = ("threads", "vectorized", "sharded")


@dataclass(frozen=True)
class Settings:
    chains: int
    warmup: int
    draws: int
    seed: int | None
    target_accept: float
    max_tree_depth: int
    kernels: Mapping[str, Any] | None
    model_kwargs: Mapping[str, Any] | None
    coords: Mapping[str, Any] | None
    dims: Mapping[str, Sequence[str]] | None
    memory_gb: float
    chain_method: str | None
    executor: Any
    progress: bool
    # Without it, a fit still has what WAIC needs.
    keeps_log_likelihood: bool = True

    def __post_init__(self) -> None:
        for name, least in {"chains": 1, "warmup": 0, "draws": 1, "max_tree_depth": 1}.items():
            check_count(name, getattr(self, name), least)
            object.__setattr__(self, name, int(getattr(self, name)))
        if self.seed is not None:
            check_count("seed", self.seed, 0)
        if not 0 < self.target_accept < 1:
            raise ValueError(
                f"target_accept={self.target_accept} must lie between 0 and 1. Try 0.9."
            )
        if not isinstance(self.memory_gb, Real) or not self.memory_gb > 0:
            raise ValueError(
                f"memory_gb={self.memory_gb!r} must be a positive number of gigabytes, such as 4, "
                "or math.inf to keep every draw."
            )
        check_flag("progress", self.progress, or_none=True)
        check_choice("chain_method", self.chain_method, (*CHAIN_METHODS, None))
        if self.chain_method == "sharded" and self.executor is not None:
            raise ValueError(
                "chain_method='sharded' uses this process's devices, and an executor uses its "
                "workers'. Give one or the other; for several devices, start a worker on each."
            )

    @property
    def method(self) -> str:
        if self.chain_method is not None:
            return self.chain_method
        if self.executor is not None or jax.default_backend() == "cpu":
            return "threads"
        return "sharded" if jax.local_device_count() > 1 else "vectorized"

    def identity(self, seed: int) -> dict[str, Any]:
        """The settings that a run must share with the checkpoint that it resumes, for JSON."""
        return {
            "chains": self.chains,
            "warmup": self.warmup,
            "seed": seed,
            "target_accept": float(self.target_accept),
            "max_tree_depth": self.max_tree_depth,
            "kernels": {site: _name(kernel) for site, kernel in (self.kernels or {}).items()},
            "keeps_log_likelihood": self.keeps_log_likelihood,
        }


def _name(kernel: Any) -> str:
    name = kernel if isinstance(kernel, str) else getattr(kernel, "__name__", "a function")
    return name.removeprefix("stcluster.kernels.")


def checked_seed(seed: int | None) -> int:
    seed = int(np.random.default_rng().integers(2**31)) if seed is None else seed
    check_count("seed", seed, 0)
    return int(seed)
