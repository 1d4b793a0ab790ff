"""What a command needs of the machine: optional packages, its CPU, and room for compiled code."""

import atexit
import gc
import importlib.util
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

from asor_jax.logs.problems import LogError


def require(*packages: str) -> None:
    for package in packages:
        if importlib.util.find_spec(package) is None:
            raise LogError(
                f'this needs {package}; in a clone of asor-jax, run: pip install ".[cli]"'
            )


def use_cpu() -> None:
    """A GPU is slower on single recordings, and so is never started. JAX reads this on import."""
    if "jax" not in sys.modules:
        os.environ["JAX_PLATFORMS"] = "cpu"
        os.environ.setdefault("ASOR_JAX_SHORTCUTS", "cpu")


@contextmanager
def compiling(no_cache: bool) -> Iterator[None]:
    """The process as it suits tracing, with compiled code kept in the user's cache folder.

    If JAX has been told of a folder, its own cache does the keeping.
    """
    from platformdirs import user_cache_path

    from asor_jax.logs.running.cache import caching_in

    if "jax" not in sys.modules:  # Or else the process is a caller's, and not the command's own.
        atexit.register(gc.freeze)  # Spares the exit a last collection.
        # JAX reads this on import. Only a debugger reads the source lines in a program.
        os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
        # On some processors XLA logs a false error for each program that it loads from a cache.
        # Its real errors are raised.
        os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    ours = not (no_cache or "JAX_COMPILATION_CACHE_DIR" in os.environ)
    with _rare_collections(), caching_in(user_cache_path("asor-jax")) if ours else nullcontext():
        yield


@contextmanager
def _rare_collections() -> Iterator[None]:
    """Importing and tracing make a million objects that stay, which the collector walks in vain."""
    before = gc.get_threshold()
    gc.set_threshold(100_000, *before[1:])
    try:
        yield
    finally:
        gc.set_threshold(*before)
