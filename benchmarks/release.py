"""Version 0.1, taken from git, as a baseline."""

import io
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from common import alone

ROOT, FIRST_RELEASE = Path(__file__).parents[1], "cd29c89"


@contextmanager
def first_release() -> Iterator[Path]:
    command = ["git", "-C", ROOT, "archive", FIRST_RELEASE, "stcluster"]
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(subprocess.check_output(command))) as archive:
            archive.extractall(folder, filter="data")
        yield Path(folder)


def in_first_release(function: Callable, *arguments: Any) -> Any:
    """As `alone`. The function's module may import only what that version has."""
    with first_release() as folder:
        sys.path.insert(0, str(folder))  # which the new process inherits
        try:
            return alone(function, *arguments)
        finally:
            sys.path.remove(str(folder))
