"""``stc.sample`` and ``stc.sample_many``: from NumPyro models to fits."""

import os
from collections.abc import Callable, Hashable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import quote

from stcluster.fits import Fit
from stcluster.util.messages import unknown_name

from .fitting import Outcome, Request, fit_all
from .settings import Settings

Name = TypeVar("Name", bound=Hashable)


def sample(
    model: Callable,
    *args: Any,
    chains: int = 4,
    warmup: int = 1000,
    draws: int = 1000,
    seed: int | None = None,
    target_accept: float = 0.9,
    max_tree_depth: int = 10,
    kernels: Mapping[str, Any] | None = None,
    model_kwargs: Mapping[str, Any] | None = None,
    coords: Mapping[str, Any] | None = None,
    dims: Mapping[str, Sequence[str]] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    memory_gb: float = 1.0,
    chain_method: str | None = None,
    executor: Any = None,
    progress: bool = True,
) -> Fit:
    """Sample a NumPyro model's posterior, in double precision, and return ArviZ InferenceData.

    Ctrl-C stops the chains and returns the draws so far, if there are any.

    Args:
        model: A model from ``stc.models``, or your own, called with ``args`` and ``model_kwargs``.
        chains, warmup, draws: Chains start independently and run in parallel. Warm-up is not kept.
        seed: The same seed gives the same draws. Without one, the checkpoint's is used or a fresh
            one is drawn, and stored in ``fit.posterior.attrs["seed"]``.
        target_accept, max_tree_depth: For NUTS. Raise ``target_accept`` against divergences.
        kernels: ``{site: kernel}`` replaces the automatic choice. A kernel is a name such as
            ``"single_site"``, or a function from a log density to a BlackJAX algorithm.
        coords, dims: Coordinates of dimensions, and dimensions of sites. Plates name their own.
        checkpoint: A file that the chains are saved to as they run. The same call resumes from
            it, and one with more ``draws`` extends it.
        memory_gb: The gigabytes for the pointwise log likelihood and for large fields such as
            ``curve``. Past it, a spanning-tree model's are stored by cluster. If that is not
            enough, and in other models, they keep every k-th draw; ``stc.waic`` still counts all.
        chain_method: ``"threads"`` (the default on a CPU), ``"vectorized"`` (on one accelerator)
            or ``"sharded"`` (on several).
        executor: A Dask client or a ``concurrent.futures`` executor to run the chains on.
        progress: Show the chosen kernels and a progress bar.

    Raises:
        MemoryError: Before any sampling, if the fit cannot fit in memory.

    Warns:
        SamplingWarning: For divergences, low ESS, high R-hat and chains that disagree.
    """
    given = {name: value for name, value in locals().items() if name in Settings.__annotations__}
    (outcome,) = fit_all([Request(model, args, checkpoint)], Settings(**given))
    outcome.warn()
    return outcome.fit


def sample_many(models: Mapping[Name, Callable], **settings: Any) -> dict[Name, Fit]:
    """Fit several models at once, with all their chains sharing the cores or the ``executor``.

    Each fit is the one that `sample` gives with the same settings. After Ctrl-C, the result
    lacks the models that have no draws yet.

    Args:
        models: By name. Give your own model its data with ``functools.partial``.
        settings: Those of `sample`, for every model. ``checkpoint`` is a folder, which gets a
            file for each name, and ``memory_gb`` is for each fit.
    """
    outcomes = sample_named(models, settings)
    for outcome in outcomes.values():
        outcome.warn()
    return {name: outcome.fit for name, outcome in outcomes.items() if outcome.fit is not None}


def sample_named(
    models: Mapping[Name, Callable],
    settings: Mapping[str, Any],
    title: Callable[[Name], str] = lambda name: f"In {name!r}",
    keeps_log_likelihood: bool = True,
) -> dict[Name, Outcome]:
    """`sample_many` with the warnings returned, each beginning with its model's ``title``."""
    if not isinstance(models, Mapping) or not models:
        raise TypeError('Pass the models by name, as in stc.sample_many({"car": model}).')
    defaults = sample.__kwdefaults__ or {}
    for name in settings.keys() - defaults.keys():
        raise TypeError(unknown_name(f"stc.sample has no setting {name!r}", name, defaults))
    given = {**defaults, **settings}
    folder = given.pop("checkpoint")
    checked = Settings(**given, keeps_log_likelihood=keeps_log_likelihood)
    paths = dict.fromkeys(models) if folder is None else _checkpoint_paths(folder, list(models))
    requests = [Request(model, (), paths[name], title(name)) for name, model in models.items()]
    return dict(zip(models, fit_all(requests, checked), strict=True))


def _checkpoint_paths(folder: str | os.PathLike[str], names: list[Name]) -> dict[Name, Path]:
    place = Path(folder).expanduser()
    if place.is_file():
        raise NotADirectoryError(f"{place} is a file. For several models, name a folder.")
    stems = ["-".join(map(str, name)) if isinstance(name, tuple) else str(name) for name in names]
    if len({stem.casefold() for stem in stems}) < len(names):
        raise ValueError(f"Some of the names {names} would share a file. Make them differ as text.")
    place.mkdir(parents=True, exist_ok=True)
    files = (place / f"{quote(stem, safe=' =,')}.checkpoint" for stem in stems)
    return dict(zip(names, files, strict=True))
