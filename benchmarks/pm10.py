"""The default fit of the dynamic mixture to airbase_pm10, by this version and by version 0.1."""

from pathlib import Path
from typing import Any

import jax
from common import Row, alone, cpu_seconds, data_folder, row_of
from release import ROOT, in_first_release

import stcluster as stc

CLUSTERS, SEEDS = 3, (0, 1)
HEADLINE = ["level", "sigma2", "intercept", "beta"]


def read() -> tuple[Any, Any]:
    folder = data_folder("airbase_pm10")
    return stc.read_panel(folder / "panel.csv"), stc.read_sites(folder / "sites.csv")


def model_of(panel: Any, sites: Any) -> Any:
    return stc.models.dynamic_mixture("pm10 ~ elevation", panel, sites, clusters=CLUSTERS)


def default_fit(seed: int) -> Row:
    jax.config.update("jax_enable_compilation_cache", False)
    inputs, is_current = read(), Path(stc.__file__).is_relative_to(ROOT)
    seconds, fit = cpu_seconds(lambda: stc.sample(model_of(*inputs), seed=seed, progress=False))
    name = f"stcluster, seed {seed}" if is_current else "version 0.1"
    return row_of(name, seconds, fit.posterior[HEADLINE], fit.sample_stats.diverging)


def compare() -> list[Row]:
    read()
    ours = sorted((alone(default_fit, seed) for seed in SEEDS), key=lambda row: row.speed)
    return [*ours, in_first_release(default_fit, SEEDS[0])]
