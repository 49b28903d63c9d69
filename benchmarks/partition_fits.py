"""Default fits of the spanning-tree model to real data, by this version and by version 0.1.

Each has a process of its own, and no cache of compiled programs. Version 0.1 is taken from git.
"""

import os
import pickle
import subprocess
import sys
import warnings
from pathlib import Path
from typing import Any

from common import compile_seconds, cpu_seconds, data_folder, peak_gb
from release import ROOT, first_release

import stcluster as stc

SEEDS = 0, 1, 2
POISSON = {"family": "poisson", "expected": "expected"}
MODELS: dict[str, tuple[str, str, dict[str, Any]]] = {
    "glasgow": ("glasgow_respiratory", "observed ~ time", POISSON),
    "covid": ("us_covid", "cases ~ poly(time, 3)", {**POISSON, "latent": "ar1"}),
    "binomial": (
        "sfclust_binomial",
        "cases ~ poly(time, 2)",
        {"family": "binomial", "trials": "population"},
    ),
}


def model_of(name: str) -> Any:
    folder, (_, formula, settings) = data_folder(MODELS[name][0]), MODELS[name]
    panel, graph = stc.read_panel(folder / "panel.csv"), stc.read_graph(folder / "edges.csv")
    with warnings.catch_warnings(action="ignore"):
        return stc.models.spanning_tree(formula, panel, graph, **settings)


def fitted(name: str, settings: dict[str, Any], source: Path = ROOT) -> dict[str, Any]:
    data_folder(MODELS[name][0])
    environment = os.environ | {"PYTHONPATH": str(source), "JAX_ENABLE_COMPILATION_CACHE": "0"}
    given = pickle.dumps((name, settings))
    return pickle.loads(
        subprocess.check_output([sys.executable, __file__], input=given, env=environment)
    )


def _fit(name: str, settings: dict[str, Any]) -> dict[str, Any]:
    seconds, fit = cpu_seconds(lambda: stc.sample(model_of(name), progress=False, **settings))
    costs = {"seconds": seconds, "compiling": compile_seconds(), "peak_gb": peak_gb()}
    return {"labels": fit.posterior.label.values, "estimate": stc.partition(fit).values, **costs}


def main() -> None:
    print("| data | seed | CPU s | version 0.1, seed 0 | ratio | ARI between the estimates |")
    print("| --- " * 6 + "|")
    with first_release() as folder:
        for name in ("covid", "binomial"):
            old = fitted(name, {"seed": 0}, folder)
            for seed in SEEDS:
                new = fitted(name, {"seed": seed})
                ours, theirs = new["seconds"], old["seconds"]
                times = f"{ours:.0f} | {theirs:.0f} | {ours / theirs:.2f}"
                agreement = stc.ari(new["estimate"], old["estimate"])
                print(f"| {name} | {seed} | {times} | {agreement:.2f} |", flush=True)


if __name__ == "__main__":
    sys.stdout.buffer.write(pickle.dumps(_fit(*pickle.loads(sys.stdin.buffer.read()))))
