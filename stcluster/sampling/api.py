"""``stc.sample``: from a NumPyro model to a fit."""

import sys
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from stcluster.description import describe
from stcluster.fits import Fit
from stcluster.precision import in_double_precision

from .chains import run_chains
from .diagnostics import SamplingWarning, diagnose
from .planning import plan
from .results import build_fit, check_names


@in_double_precision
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
    progress: bool = True,
) -> Fit:
    """Sample a NumPyro model's posterior, in double precision, and return ArviZ InferenceData.

    Args:
        model: A model from ``stc.models``, or your own, called with ``args`` and ``model_kwargs``.
        chains, warmup, draws: Chains start independently and run in parallel. Warm-up is not kept.
        seed: The same seed gives the same draws. Without one, a fresh seed is drawn and stored
            in ``fit.posterior.attrs["seed"]``.
        target_accept, max_tree_depth: For NUTS. Raise ``target_accept`` against divergences.
        kernels: ``{site: kernel}`` replaces the automatic choice. A kernel is a name such as
            ``"single_site"``, or a function from a log density to a BlackJAX algorithm.
        coords, dims: Coordinates of dimensions, and dimensions of sites. Plates name their own.
        progress: Show the chosen kernels and a progress bar.

    Warns:
        SamplingWarning: For divergences, low ESS, high R-hat and chains that disagree.
    """
    require_count("chains", chains, 1)
    require_count("warmup", warmup, 0)
    require_count("draws", draws, 1)
    require_count("max_tree_depth", max_tree_depth, 1)
    seed = checked_seed(seed)
    if not 0 < target_accept < 1:
        raise ValueError(f"target_accept={target_accept} must lie between 0 and 1. Try 0.9.")

    started = time.perf_counter()
    description = describe(model, args, model_kwargs or {}).named(coords, dims)
    with description.compilations():
        engine, sites = plan(description, kernels, float(target_accept), int(max_tree_depth))
        description = check_names(description, sites)
        if progress:
            print(f"Kernels: {engine.summary}", file=sys.stderr)
        result = run_chains(engine, seed, int(chains), int(warmup), int(draws), progress)
        attrs = {
            "kernels": engine.summary,
            "seed": seed,
            "tuning_steps": warmup,
            "sampling_time": time.perf_counter() - started,
        }
        fit = build_fit(result, description, attrs)
    for message in diagnose(fit):
        warnings.warn(message, SamplingWarning, stacklevel=3)
    return fit


def require_count(name: str, value: Any, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name}={value!r} must be a whole number, {least} or more.")


def checked_seed(seed: int | None) -> int:
    seed = int(np.random.default_rng().integers(2**31)) if seed is None else seed
    require_count("seed", seed, 0)
    return int(seed)
