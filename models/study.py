"""What the study scripts share: the command line, the data, and the test of calibration."""

import argparse
import os
import resource
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import stcluster as stc
from stcluster.posterior.convergence import rhat_and_ess

SHARED = Path(os.environ.get("STCLUSTER_DATA", Path(__file__).parents[2] / "shared"))
REPLICATES, RANKED_DRAWS, THINNING, BINS = 200, 99, 5, 10


class DataAbsent(Exception):
    pass


def data_folder(name: str) -> Path:
    if not (SHARED / name).is_dir():
        raise DataAbsent(f"Skipped: the data set {name} is absent. Set STCLUSTER_DATA.")
    return SHARED / name


def picture(name: str) -> Path:
    Path("study-output").mkdir(exist_ok=True)
    return Path("study-output", name)


@contextmanager
def measured() -> Iterator[None]:
    wall, cpu = time.perf_counter(), time.process_time()
    yield
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"{wall:.0f} s, {cpu:.0f} CPU s, {peak:.1f} GB", flush=True)


def quietly(model: Any, **settings: Any) -> Any:
    with warnings.catch_warnings(action="ignore", category=stc.SamplingWarning):
        return stc.sample(model, **settings)


def mixing(fit: Any) -> str:
    """The worst of every entry of every continuous variable."""
    rows = {}
    for name, draws in fit.posterior.drop_vars("label", errors="ignore").items():
        rhat, ess = rhat_and_ess(np.moveaxis(draws.values.reshape(*draws.shape[:2], -1), 2, 0))
        rows[name] = {"rhat": rhat.max(), "ess": ess.min()}
    rhat, ess = (column for _, column in pd.DataFrame(rows).iterrows())
    return (
        f"R-hat up to {rhat.max():.3f} ({rhat.idxmax()}); ESS from {ess.min():.0f} "
        f"({ess.idxmin()}); {int(fit.sample_stats.diverging.sum())} divergences"
    )


def with_drawn(panel: Any, **drawn: np.ndarray) -> Any:
    return panel.assign({n: panel[n].copy(data=drawn[n].reshape(panel[n].shape)) for n in drawn})


def calibration_ranks(
    build: Callable[..., Any], quantities: Callable[[Any], pd.DataFrame], seed: int
) -> pd.Series:
    """The rank of a prior draw among the posterior draws given its data must be uniform.

    ``build`` makes the model of drawn observations, which it takes by name, or given none of any.
    """
    prior, ranks = stc.prior_predictive(build(), draws=REPLICATES, seed=seed), []
    lengths = {"chains": 1, "warmup": 300, "draws": RANKED_DRAWS * THINNING}
    for index, truth in quantities(prior.prior).iterrows():
        drawn = {name: each.values[0, index] for name, each in prior.prior_predictive.items()}
        fit = quietly(build(**drawn), seed=seed + index, progress=False, **lengths)
        ranks.append((quantities(fit.posterior)[truth.index][::THINNING] < truth).sum())
    return rank_p_values(ranks)


def rank_p_values(ranks: list[pd.Series]) -> pd.Series:
    binned = pd.DataFrame(ranks) * BINS // (RANKED_DRAWS + 1)
    p_values = binned.apply(lambda bins: stats.chisquare(np.bincount(bins, minlength=BINS)).pvalue)
    print(f"Chi-square p-values of the ranks in {len(ranks)} replicates:\n{p_values.round(3)}")
    return p_values


def main(description: str | None, *parts: Callable[[int], object]) -> None:
    by_name = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", default=list(by_name), help=", ".join(by_name))
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(by_name):
        parser.error(f"unknown parts {sorted(unknown)}; choose among {list(by_name)}")
    for name in arguments.parts:
        try:
            by_name[name](arguments.seed)
        except DataAbsent as reason:
            print(reason)
