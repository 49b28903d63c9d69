"""Keep the chains of some runs going, leg after leg, until they end or the user stops them.

Each leg joins the back of the queue, so chains keep pace even when they outnumber the workers.
Only the calling thread stores draws and writes checkpoints: workers need no shared disk.
"""

import threading
from collections.abc import Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, ThreadPoolExecutor, wait

import jax
from tqdm.auto import tqdm

from stcluster.samplers.cores import core_count
from stcluster.util.messages import warn_user

from .executors import Processes, Threads, is_local
from .interrupts import Interrupts
from .legs import Group
from .run import Run

POLL_SECONDS = 0.1


class Scheduler:
    def __init__(self, runs: Sequence[Run], interrupts: Interrupts) -> None:
        self._runs, self._interrupts = runs, interrupts
        settings = runs[0].settings
        # Its threads begin only when it is given work.
        self._pool = ThreadPoolExecutor(max(2 * core_count(), _devices(settings.method)))
        executor = self._pool if settings.executor is None else settings.executor
        self._workers = Threads(executor) if is_local(executor) else Processes(executor)
        self._pending: dict[Future, tuple[Run, Group, Threads | Processes]] = {}
        self._stopping, self._bar_lock = False, threading.Lock()
        self._has_advanced = False
        self._bar = tqdm(
            total=sum(settings.chains * run.chain_plan.iterations for run in runs),
            initial=sum(run.iterations_done for run in runs),
            desc="starting",
            disable=not settings.progress,
        )

    def run(self) -> None:
        with self._bar:
            try:
                for run in self._runs:
                    self._submit_next(run)
                while self._pending and not self._interrupts.count:
                    for run in self._collect():
                        self._submit_next(run)
            finally:
                self._stop()
        for run in self._runs:
            run.save()

    def _stop(self) -> None:
        """Threads end their legs early and are waited for, unless Ctrl-C comes again."""
        self._stopping = True
        for future, (_, _, workers) in list(self._pending.items()):
            if future.cancel() or isinstance(workers, Processes):
                del self._pending[future]
        if self._pending:
            self._bar.set_description("stopping")
        while self._interrupts.count < 2 and wait(self._pending, POLL_SECONDS).not_done:
            pass
        self._pool.shutdown(wait=False)
        if self._interrupts.count:
            self._collect()

    def _submit_next(self, run: Run) -> None:
        for group in run.next_groups():
            self._submit(run, group)

    def _submit(self, run: Run, group: Group) -> None:
        try:
            future = self._workers.submit(run, group, self._go_on)
        except BrokenExecutor:
            self._fall_back()
            future = self._workers.submit(run, group, self._go_on)
        self._pending[future] = (run, group, self._workers)

    def _collect(self) -> list[Run]:
        """Take in the legs that have ended, and return their runs."""
        runs = []
        for future in wait(self._pending, POLL_SECONDS, FIRST_COMPLETED).done:
            run, group, workers = self._pending.pop(future)
            is_remote = isinstance(workers, Processes)
            if is_remote and self._interrupts.count and future.exception():
                continue  # a terminal's Ctrl-C reaches local worker processes too
            if is_remote and isinstance(future.exception(), BrokenExecutor):
                self._submit(run, group)
                continue
            leg = workers.collect(run, future)
            run.take(leg)
            runs.append(run)
            first, last = group.chains[0].iteration, leg.group.chains[0].iteration
            phase = "warm-up" if last < run.chain_plan.warmup else "sampling"
            if last or not self._has_advanced:
                self._bar.set_description(phase if last else "compiling", refresh=False)
            self._go_on(is_remote * (last - first) * len(group.chains))
        return runs

    def _fall_back(self) -> None:
        """Dask replaces a worker that dies, but a process pool is then broken for good."""
        self._workers = Threads(self._pool)
        warn_user(
            "A worker of the executor died and the executor takes no more work, so the chains go "
            "on in this process. Nothing was lost. Look for a lack of memory; and in a script, "
            'sample under `if __name__ == "__main__":`.',
            RuntimeWarning,
        )

    def _go_on(self, iterations: int) -> bool:
        with self._bar_lock:
            if iterations and not self._has_advanced and not self._stopping:
                self._has_advanced = True
                is_warm = all(
                    run.iterations_done >= run.settings.chains * run.chain_plan.warmup
                    for run in self._runs
                )
                self._bar.set_description("sampling" if is_warm else "warm-up", refresh=False)
            self._bar.update(iterations)
        return not (self._stopping or self._interrupts.count)


def _devices(method: str) -> int:
    return jax.local_device_count() if method == "sharded" else 0
