"""The wall time of two chains side by side, over that of the same two in turn.

The model is compiled before either is timed, and each time is that of the whole call.
"""

import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from common import alone
from panels import model_of

import stcluster as stc

ITERATIONS = {"spanning_tree": 150, "car": 500, "dlnm": 300, "dynamic_mixture": 300}
REGIONS, PERIODS = 100, 30


def wall_seconds(model: Any, iterations: int, threads: int) -> float:
    started = time.perf_counter()
    with ThreadPoolExecutor(threads) as pool:
        lengths = {"chains": 2, "warmup": iterations, "draws": iterations}
        stc.sample(model, executor=pool, seed=0, progress=False, **lengths)
    return time.perf_counter() - started


def times_of(name: str) -> tuple[float, float]:
    warnings.simplefilter("ignore")
    model = model_of(name, REGIONS, PERIODS)[0]
    wall_seconds(model, 5, 2)
    return wall_seconds(model, ITERATIONS[name], 2), wall_seconds(model, ITERATIONS[name], 1)


def main() -> None:
    print("| model | side by side, s | in turn, s | ratio |\n" + "| --- " * 4 + "|")
    for name in ITERATIONS:
        together, in_turn = alone(times_of, name)
        print(
            f"| `{name}` | {together:.1f} | {in_turn:.1f} | {together / in_turn:.2f} |", flush=True
        )
