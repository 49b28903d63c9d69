"""Effective samples of the borders on Glasgow, beside Algorithm 1 and the sampler of version 0.1.

Each runs two chains, and is charged all its CPU time. The ESS is the tenth percentile over the
borders that are in doubt in our fit. Where chains disagree, the estimate of it is no guide, so it
is bounded from above, with 95% confidence, by how far their means lie apart. No run can show less
than about two draws a chain, so Algorithm 1's is long.

Run by itself, this fits only ours, as for ``STCLUSTER_PURE_JAX=1``.
"""

import itertools
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

from common import Row, alone, compile_seconds, peak_gb

# isort: split
import numpy as np
import xarray as xr
from algorithm_1 import algorithm_1
from partition_fits import SEEDS, fitted, model_of
from release import first_release
from scipy import stats

import stcluster as stc
from stcluster.fits import make_fit
from stcluster.samplers.chains import without_weak_types
from stcluster.samplers.description import description_of
from stcluster.zoo.spanning_tree.stand_in import with_stand_in

CHAINS, LENGTH, FIRST_CLUSTERS = 2, 500, 10
BASELINE_SECONDS = 2000  # for each chain, of which the first half is warm-up
MOST_SPREAD = 1.1
SETTINGS = {"chains": CHAINS, "warmup": LENGTH, "draws": LENGTH, "seed": 0}


def baseline_chain(seed: int) -> tuple[list[np.ndarray], float, float, float]:
    description, started = description_of(model_of("glasgow")), time.process_time()
    target = without_weak_types(with_stand_in(description.sampler.args[0]))
    path = algorithm_1(target, without_weak_types(description.body.partition), seed, FIRST_CLUSTERS)
    next(path)
    end = time.process_time() + BASELINE_SECONDS
    draws = [labels for _, labels in itertools.takewhile(lambda _: time.process_time() < end, path)]
    return draws, time.process_time() - started, compile_seconds(), peak_gb()


def baseline() -> dict[str, Any]:
    """Its chains run side by side, as ours do."""
    with ThreadPoolExecutor(CHAINS) as pool:
        results = pool.map(partial(alone, baseline_chain), range(CHAINS))
    chains, *costs = zip(*results, strict=True)
    length = min(map(len, chains))
    labels = np.array([chain[length // 2 : length] for chain in chains])
    totals = zip(("seconds", "compiling", "peak_gb"), map(sum, costs), strict=True)
    return {"labels": labels, **dict(totals)}


def row_of(
    name: str, result: dict[str, Any], in_doubt: np.ndarray | None
) -> tuple[Row, np.ndarray]:
    description = description_of(model_of("glasgow"))
    constants = description.constant_data
    labels = xr.Dataset(
        {"label": (("chain", "draw", "region"), result["labels"])}, constants.region.coords
    )
    labels.attrs = description.attrs
    mixing = stc.partition_mixing(make_fit({"posterior": labels, "constant_data": constants}))
    ends = np.moveaxis(result["labels"][..., constants.edges.values], -1, 0)
    shares = (ends[0] != ends[1]).mean(axis=1)
    pooled = shares.mean(axis=0)
    in_doubt = np.abs(pooled - 0.5) < 0.45 if in_doubt is None else in_doubt
    ess = np.nan_to_num(mixing["ess"].values[in_doubt], nan=CHAINS)
    if not mixing["spread"] <= MOST_SPREAD:
        # The mean of n effective draws has a variance of p (1 - p) / n. A chain has one at least.
        limit = stats.chi2.ppf(0.95, CHAINS - 1) / (CHAINS - 1)
        implied = limit * pooled * (1 - pooled) / np.maximum(shares.var(axis=0, ddof=1), 1e-12)
        ess = CHAINS * np.maximum(implied[in_doubt], 1)
    row = Row(
        name,
        result["seconds"],
        float(np.quantile(ess, 0.1)),
        None,
        result["compiling"],
        result["peak_gb"],
    )
    print(f"{row}; spread {float(mixing['spread']):.2f}", flush=True)
    return row, in_doubt


def compare() -> list[Row]:
    """Our slowest seed comes first, and so gives the ratios."""
    ours = [
        row_of(f"stcluster, seed {seed}", fitted("glasgow", SETTINGS | {"seed": seed}), None)
        for seed in SEEDS
    ]
    ours.sort(key=lambda result: result[0].speed)
    with first_release() as folder:
        old, _ = row_of("stcluster 0.1", fitted("glasgow", SETTINGS, folder), ours[0][1])
    paper, _ = row_of("Algorithm 1", baseline(), ours[0][1])
    return [*(row for row, _ in ours), old, paper]


if __name__ == "__main__":
    row_of("stcluster", fitted("glasgow", SETTINGS), None)
