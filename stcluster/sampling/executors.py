"""Where legs run: on this process's threads, or on the workers of an executor."""

import pickle
import sys
import threading
import time
import uuid
import warnings
from collections.abc import Callable
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextvars import Context, copy_context
from typing import Any, NamedTuple

import cloudpickle
import jax

from stcluster.util.compilation import separate_compilations

from .legs import Group, Leg, Runner
from .run import Run

LEG_SECONDS, REMOTE_LEG_SECONDS = 2.0, 10.0
MOVED_BYTES_A_SECOND = 10**7  # legs that have more to copy or send are longer
IDLE_SECONDS, MOST_COMPILED = 600.0, 32  # for a worker to forget a user's model


def check_executor(executor: Any) -> None:
    if executor is None or _is_dask(executor):
        return
    if not isinstance(executor, Executor):
        raise TypeError(
            f"executor must be a dask.distributed.Client or a concurrent.futures executor, not "
            f"{type(executor).__name__}. Of a Dask cluster, pass Client(cluster)."
        )
    processes = getattr(executor, "_mp_context", None)
    if processes is not None and processes.get_start_method() == "fork":
        raise ValueError(
            "This executor forks its workers, and a fork of a process that uses JAX can deadlock. "
            'Use ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")).'
        )


def is_local(executor: Any) -> bool:
    return executor is None or isinstance(executor, ThreadPoolExecutor)


def _is_dask(executor: Any) -> bool:
    dask = sys.modules.get("distributed")
    return dask is not None and isinstance(executor, dask.Client)


class Threads:
    """Compiled code releases the GIL, so threads fill the cores and share one compilation."""

    def __init__(self, pool: ThreadPoolExecutor) -> None:
        self._pool = pool

    def submit(self, run: Run, group: Group, go_on: Callable[[int], bool]) -> Future:
        size = sum(chain.state_bytes for chain in group.chains)
        seconds = max(LEG_SECONDS, size / MOVED_BYTES_A_SECOND)
        return self._pool.submit(copy_context().run, run.runner.run, group, seconds, go_on)

    def collect(self, run: Run, future: Future) -> Leg:
        return future.result()


class Processes:
    """Each leg carries all that it needs, so any worker can run it, or run it again.

    Only bytes are sent: JAX's arrays must be unpickled in double precision, and Dask would look
    through anything else for tasks.
    """

    def __init__(self, executor: Any) -> None:
        self._executor = executor
        self._plans: dict[Run, tuple[str | None, bytes]] = {}
        self._workers: dict[tuple[Run, int], str | None] = {}

    def submit(self, run: Run, group: Group, go_on: Callable[[int], bool]) -> Future:
        if run not in self._plans:
            is_users = isinstance(run.description.body, jax.tree_util.Partial)
            self._plans[run] = (uuid.uuid4().hex if is_users else None, _pickled(run))
        (token, chain_plan), chains = self._plans[run], pickle.dumps(group)
        seconds = max(REMOTE_LEG_SECONDS, (len(chain_plan) + len(chains)) / MOVED_BYTES_A_SECOND)
        executor = self._executor
        if _is_dask(executor):
            # The worker of a chain's last leg has its model compiled.
            last = self._workers.get((run, group.chains[0].number))
            wishes = {"workers": [last], "allow_other_workers": True} if last else {}
            executor = executor.get_executor(pure=False, **wishes)
        with warnings.catch_warnings():
            # Dask would have large data scattered, but scattered data die with their worker.
            warnings.filterwarnings("ignore", "Sending large graph")
            return executor.submit(run_leg, token, chain_plan, chains, seconds)

    def collect(self, run: Run, future: Future) -> Leg:
        worker, leg = pickle.loads(future.result())
        self._workers[run, leg.group.chains[0].number] = worker
        return leg


def _pickled(run: Run) -> bytes:
    try:
        return cloudpickle.dumps(run.chain_plan)
    except (TypeError, pickle.PicklingError) as error:
        raise TypeError(
            f"The model cannot be sent to the executor's workers: {error}. Let it use only "
            "arrays and functions, not open files, locks or connections; or leave out executor."
        ) from error


class _Compiled(NamedTuple):
    runner: Runner
    context: Context
    last_used: float


# In a worker. A user's model is a new function each time it is unpickled, and would compile again.
_users_models: dict[str, _Compiled] = {}
_users_models_lock = threading.Lock()


def run_leg(token: str | None, chain_plan: bytes, group: bytes, seconds: float) -> bytes:
    """The task that a worker runs."""
    with jax.enable_x64(True):
        runner, context = _runner(token, chain_plan)
    leg = context.copy().run(runner.run, pickle.loads(group), seconds)
    return pickle.dumps((_dask_worker(), leg))


def _runner(token: str | None, chain_plan: bytes) -> tuple[Runner, Context]:
    if token is None:
        return Runner(pickle.loads(chain_plan)), Context()
    with _users_models_lock:
        now, known = time.monotonic(), _users_models.pop(token, None)
        for old, entry in list(_users_models.items()):
            if now - entry.last_used > IDLE_SECONDS or len(_users_models) >= MOST_COMPILED:
                del _users_models[old]
        known = known or _Compiled(Runner(pickle.loads(chain_plan)), separate_compilations(), now)
        _users_models[token] = known._replace(last_used=now)
        return known.runner, known.context


def _dask_worker() -> str | None:
    try:
        return sys.modules["distributed"].get_worker().address
    except (KeyError, ValueError):
        return None
