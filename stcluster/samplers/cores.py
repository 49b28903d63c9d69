"""How the chains in one process share its cores."""

import os
import re
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any
from weakref import WeakKeyDictionary

from threadpoolctl import threadpool_limits


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


# Batched LAPACK and FFT calls wait on XLA's thread pool from inside it. If every one of its
# threads does so at once, they deadlock, so the programs that make them leave a core free.
ALL_BUT_ONE_CORE = threading.Semaphore(max(core_count() - 1, 1))
_WAITS_ON_POOL = re.compile(r'num_batch_dims = "[1-9]|stablehlo\.fft')
_waits: WeakKeyDictionary[Any, bool] = WeakKeyDictionary()


def turn_for(traced: Any, platform: str) -> AbstractContextManager:
    """What a thread must hold while it runs this traced program."""
    if platform != "cpu":
        return nullcontext()
    if traced.jaxpr not in _waits:
        _waits[traced.jaxpr] = bool(_WAITS_ON_POOL.search(traced.lower().as_text()))
    return ALL_BUT_ONE_CORE if _waits[traced.jaxpr] else nullcontext()


_limits: list[threadpool_limits] = []
_limits_lock = threading.Lock()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The matrices are small: BLAS threads would only fight the chains for the cores.

    The limit is the whole process's, so it lasts until the last thread that wants it is done.
    """
    with _limits_lock:
        _limits.append(_limits[0] if _limits else threadpool_limits(1, "blas"))
    try:
        yield
    finally:
        with _limits_lock:
            limit = _limits.pop()
            if not _limits:
                limit.restore_original_limits()
