"""The steps from models to fits, ordered so that whatever will be refused is refused early."""

import os
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from typing import NamedTuple

from stcluster.fits import Fit, group
from stcluster.posterior.checks import Check, Problem, find_problems, has_converged
from stcluster.samplers.cores import one_blas_thread
from stcluster.samplers.wrapping import describe
from stcluster.util.compilation import TRACING
from stcluster.util.messages import warn_user
from stcluster.util.precision import in_double_precision

from .checkpoint import Checkpoint
from .diagnostics import SamplingWarning
from .executors import check_executor, is_local
from .interrupts import counted_interrupts
from .memory import require_memory
from .run import Run
from .scheduler import Scheduler
from .settings import Settings

_UNCHECKED = Problem(
    Check.RHAT,
    "The checks of convergence were interrupted. To run them, call "
    "stcluster.sampling.diagnostics.diagnose(fit).",
)


class Request(NamedTuple):
    model: Callable
    args: tuple
    checkpoint: str | os.PathLike[str] | None
    title: str = ""  # begins each message about this model

    def about(self, message: str) -> str:
        return f"{self.title}: {message}" if self.title else message


class Outcome(NamedTuple):
    fit: Fit  # None if it was interrupted before its first draw
    problems: list[str]
    converged: bool

    def warn(self) -> None:
        for message in self.problems:
            warn_user(message, SamplingWarning)


@in_double_precision
def fit_all(requests: Sequence[Request], settings: Settings) -> list[Outcome]:
    check_executor(settings.executor)
    with ExitStack() as held:
        runs = [_inspect(request, settings, held) for request in requests]
        sizes = [(run.footprint, run.thinning) for run in runs]
        require_memory(sizes, settings.chains, settings.draws, is_local(settings.executor))
        held.enter_context(one_blas_thread())
        for request, run in zip(requests, runs, strict=True):
            with _naming(request):
                with TRACING:
                    run.prepare()
                run.resume()
            _announce(request, run)
        with counted_interrupts() as interrupts:
            Scheduler(runs, interrupts).run()
            fits = [run.fit() for run in runs]
    advice = "To be able to resume, set checkpoint."
    if requests[0].checkpoint is not None:
        advice = "The same call resumes from the checkpoint."
    if all(fit is None for fit in fits):
        stop = KeyboardInterrupt()
        stop.add_note(f"Sampling was stopped before the first draw. {advice}")
        raise stop
    for request, run, fit in zip(requests, runs, fits, strict=True):
        if thinned := run.thinning_notice(has_run=True):
            warn_user(request.about(thinned))
        kept = "no draws" if fit is None else group(fit, "posterior").attrs.get("interrupted")
        if kept:
            message = f"Sampling was interrupted with {kept}. {advice}"
            warn_user(request.about(message))
    return [
        Outcome(fit, [request.about(each.message) for each in problems], has_converged(problems))
        for request, fit, problems in zip(requests, fits, _diagnosed(fits), strict=True)
    ]


def _inspect(request: Request, settings: Settings, held: ExitStack) -> Run:
    with _naming(request), TRACING:
        description = describe(request.model, request.args, settings.model_kwargs or {})
        description = description.named(settings.coords, settings.dims)
        held.enter_context(description.compilations())
        checkpoint = None
        if request.checkpoint is not None:
            checkpoint = held.enter_context(closing(Checkpoint(request.checkpoint)))
        return Run(description, settings, checkpoint)


@contextmanager
def _naming(request: Request) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if request.title:
            error.add_note(f"{request.title}.")
        raise


def _announce(request: Request, run: Run) -> None:
    if run.settings.progress:
        print(request.about(f"Kernels: {run.chain_plan.sampler.summary}"), file=sys.stderr)
    if run.wrong_model:
        notice = f"These draws are of a model that stcluster 0.1 built wrongly: {run.wrong_model}."
        warn_user(request.about(f"{notice} Fit it again with a new checkpoint."))
    if thinned := run.thinning_notice(has_run=False):
        warn_user(request.about(thinned))


def _diagnosed(fits: Sequence[Fit]) -> list[list[Problem]]:
    found: list[list[Problem]] = []
    try:
        for fit in fits:
            found.append([] if fit is None else find_problems(fit))
    except KeyboardInterrupt:
        pass  # the fits are worth more than their checks
    return found + [[] if fit is None else [_UNCHECKED] for fit in fits[len(found) :]]
