import gc
import os
import sys
from pathlib import Path

import jax
import matplotlib
import pytest

import stcluster as stc
from stcluster.kernels import routines

matplotlib.use("Agg")

REPOSITORY = Path(__file__).resolve().parents[1]

# Workers, child processes and later runs share what has been compiled.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(REPOSITORY / ".jax_cache"))
stc.cache_compilations()
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


@pytest.fixture(scope="session", autouse=True)
def child_processes_find_the_tests():
    os.environ["PYTHONPATH"] = os.pathsep.join(sys.path)


@pytest.fixture(scope="session")
def shared() -> Path:
    """The folder that holds `data/` and `reference/`, which are kept outside the repository."""
    folder = Path(os.environ.get("STCLUSTER_DATA", REPOSITORY.parent / "shared"))
    if not (folder / "data").is_dir():
        pytest.skip(f"no data sets in {folder}; set STCLUSTER_DATA to the folder that holds data/")
    return folder


@pytest.fixture
def double_precision():
    with jax.enable_x64(True):
        yield


def pytest_collection_finish():
    gc.freeze()  # or each full collection walks through every imported library


@pytest.fixture
def recompiled(monkeypatch):
    """For patches to code that is compiled: no program from before is reused, and none after."""

    def forget():
        jax.clear_caches()
        routines._native_form.cache_clear()

    forget()
    yield monkeypatch
    forget()
