"""The wall time of two chains side by side, over that of the same two in turn.

The model is compiled before either is timed, and each time is that of the whole call. Two cores of
a shared machine may slow each other, so the ratio is also given for work that shares nothing.
"""

import time
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context
from typing import Any

import numpy as np
from common import alone
from panels import model_of

import stcluster as stc

ITERATIONS = {"spanning_tree": 150, "car": 1000, "dlnm": 1000, "dynamic_mixture": 300}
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


def arithmetic(seed: int) -> None:
    values = np.random.default_rng(seed).uniform(size=30_000)
    for _ in range(8000):
        np.sin(values, out=values)


def machine() -> tuple[float, float]:
    def seconds(processes: int) -> float:
        with ProcessPoolExecutor(processes, mp_context=get_context("spawn")) as pool:
            list(pool.map(arithmetic, range(processes)))
            started = time.perf_counter()
            list(pool.map(arithmetic, range(2)))
            return time.perf_counter() - started

    return seconds(2), seconds(1)


def main() -> None:
    print("| model | side by side, s | in turn, s | ratio |\n" + "| --- " * 4 + "|")
    for name in ITERATIONS:
        show(f"`{name}`", *alone(times_of, name))
    show("NumPy in separate processes", *machine())


def show(title: str, together: float, in_turn: float) -> None:
    print(f"| {title} | {together:.1f} | {in_turn:.1f} | {together / in_turn:.2f} |", flush=True)
