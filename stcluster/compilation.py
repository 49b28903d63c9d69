"""``jax.jit`` with the XLA options that suit long loops of small operations on a CPU."""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, wraps
from typing import Any

import jax

# The first four halve compile time. Chains already fill the cores, so no operation is split up.
CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 1,
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    "xla_cpu_prefer_vector_width": 512,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}


@cache
def _accepted_options() -> dict[str, Any]:
    """XLA's options come and go between releases, and none of these changes a result."""
    accepted = {}
    for name, value in CPU_OPTIONS.items():
        try:
            jax.jit(lambda: 0).lower().compile({name: value})
        except jax.errors.JaxRuntimeError:
            continue
        accepted[name] = value
    return accepted


# The compiled functions that are in use. The first set lasts as long as the process.
_scopes: list[dict[Callable, Any]] = [{}]


def compiled(function: Callable, **jit_arguments: Any) -> Callable:
    """For calls from Python only: JAX accepts compiler options on the outermost jit alone."""

    def jitted() -> Any:
        if call not in _scopes[-1]:
            # JAX files its traces under the function, so each scope has a copy of its own.
            own = wraps(function)(lambda *arguments: function(*arguments))
            _scopes[-1][call] = jax.jit(own, compiler_options=_accepted_options(), **jit_arguments)
        return _scopes[-1][call]

    @wraps(function)
    def call(*arguments: Any) -> Any:
        return jitted()(*arguments)

    vars(call)["lower"] = lambda *arguments: jitted().lower(*arguments)
    return call


@contextmanager
def forgetting_compilations() -> Iterator[None]:
    """For a model whose data are compiled in: nothing could be reused, and it would be kept."""
    _scopes.append({})
    try:
        yield
    finally:
        for function in _scopes.pop().values():
            function.clear_cache()
        gc.collect()
