"""Keep compiled programs on disk, so that a new process need not compile them again."""

import os
import platform
import zlib
from functools import cache
from pathlib import Path

import jax
import platformdirs
from jax.experimental.compilation_cache.compilation_cache import reset_cache
from numpy._core._multiarray_umath import __cpu_features__
from numpyro.distributions import Distribution

MOST_BYTES = 2**30


def cache_compilations(folder: str | os.PathLike[str] | None = None) -> None:
    """Turn on JAX's persistent compilation cache for this process, up to 1 GB.

    Args:
        folder: By default ``JAX_COMPILATION_CACHE_DIR``, or else the user's cache folder.
    """
    folder = folder or os.environ.get("JAX_COMPILATION_CACHE_DIR")
    # Machines that share a home folder may differ in the instructions that they can run.
    kind = f"{platform.machine()}-{zlib.crc32(repr(__cpu_features__).encode()):08x}"
    place = Path(folder or platformdirs.user_cache_dir("stcluster")).expanduser() / kind
    place.mkdir(mode=0o700, parents=True, exist_ok=True)
    jax.config.update("jax_compilation_cache_dir", str(place))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    # With a limit JAX also locks the folder, so no process reads what another is writing.
    jax.config.update("jax_compilation_cache_max_size", MOST_BYTES)
    reset_cache()
    _sort_numpyros_fields()


@cache
def _sort_numpyros_fields() -> None:
    """NumPyro lists a distribution's arrays in the order of a set, which differs between
    processes. A program that takes a distribution would then seldom be found in the cache.
    """
    for name in ("gather_pytree_data_fields", "gather_pytree_aux_fields"):
        gather = getattr(Distribution, name).__func__
        setattr(Distribution, name, classmethod(lambda cls, own=gather: tuple(sorted(own(cls)))))
    jax.clear_caches()  # what was compiled expects the former order
