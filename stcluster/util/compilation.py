"""``jax.jit`` that any thread may call, with XLA options that suit long loops on a CPU."""

import gc
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import Context, ContextVar
from functools import cache, partial, wraps
from typing import Any

import jax

# The first four halve compile time. Chains already fill the cores, so no operation is split up.
CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 1,
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    "xla_cpu_prefer_vector_width": 512,
    "xla_backend_optimization_level": 3,  # the default, whatever XLA_FLAGS says
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}

# NumPyro's handlers share one stack, so a thread holds this while it runs or traces a model.
TRACING = threading.RLock()


class _TracingElsewhere(Exception):
    pass


def compiler_options() -> dict[str, Any]:
    return _accepted_cpu_options() if jax.default_backend() == "cpu" else {}


@cache
def _accepted_cpu_options() -> dict[str, Any]:
    """XLA's options come and go between releases, and none of these changes a result."""
    accepted = {}
    for name, value in CPU_OPTIONS.items():
        try:
            jax.jit(lambda: 0).lower().compile({name: value})
        except jax.errors.JaxRuntimeError:
            continue
        accepted[name] = value
    return accepted


# The compiled functions that are in use. Outside any scope, they last as long as the process.
_lasting: dict[Callable, Any] = {}
_scope = ContextVar("compiled functions", default=_lasting)


def compiled(function: Callable, **jit_arguments: Any) -> Callable:
    """For calls from Python only: JAX accepts compiler options on the outermost jit alone."""

    def traced_alone(*arguments: Any) -> Any:
        # To wait here could deadlock: the lock's holder may be waiting, inside JAX, for this trace.
        if not TRACING.acquire(blocking=False):
            raise _TracingElsewhere
        try:
            return function(*arguments)
        finally:
            TRACING.release()

    def use(method: str, *arguments: Any) -> Any:
        scope = _scope.get()
        if call not in scope:
            # JAX files its traces under the function, so each scope has a copy of its own.
            own = wraps(function)(lambda *arguments: traced_alone(*arguments))
            jitted = jax.jit(own, compiler_options=compiler_options(), **jit_arguments)
            scope.setdefault(call, jitted)
        try:
            return getattr(scope[call], method)(*arguments)
        except _TracingElsewhere:
            pass
        with TRACING:
            return getattr(scope[call], method)(*arguments)

    @wraps(function)
    def call(*arguments: Any) -> Any:
        return use("__call__", *arguments)

    vars(call)["trace"] = partial(use, "trace")
    return call


@contextmanager
def forgetting_compilations() -> Iterator[None]:
    """For a model whose data are compiled in: nothing could be reused, and it would be kept."""
    scope: dict[Callable, Any] = {}
    token = _scope.set(scope)
    try:
        yield
    finally:
        _scope.reset(token)
        while scope:
            scope.popitem()[1].clear_cache()
        gc.collect()


def separate_compilations() -> Context:
    """A context whose compiled functions last only as long as it does."""
    context = Context()
    context.run(_scope.set, {})
    return context
