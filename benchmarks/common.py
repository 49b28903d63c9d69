"""What the benchmarks share: where the data are, and a CPU clock."""

import os
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

DATA = Path(os.environ.get("STCLUSTER_DATA", Path(__file__).parents[2] / "shared")) / "data"


def data_folder(name: str) -> Path:
    if not (DATA / name).is_dir():
        print(f"Skipped: the data set {name} is absent. Set STCLUSTER_DATA.")
        sys.exit(0)
    return DATA / name


def cpu_seconds(function: Callable, *arguments: Any, **keywords: Any) -> tuple[float, Any]:
    """CPU time over all threads, and the result."""
    started = time.process_time()
    result = function(*arguments, **keywords)
    return time.process_time() - started, result
