"""How the tests compile. Most programs run once on small data, so quick code is not worth its wait.

The settings go into the environment, which workers, subprocesses and notebook kernels inherit.
"""

import atexit
import os
import shutil
import tempfile
from contextlib import contextmanager
from unittest.mock import patch

import jaxlib.version

_UNOPTIMIZED = "JAX_DISABLE_MOST_OPTIMIZATIONS"

# Each option of XLA's: its value in the tests, and its default.
_OPTIONS = {
    "xla_backend_optimization_level": (1, 3),
    "xla_disable_hlo_passes": ("while-loop-invariant-code-motion,while-loop-constant-sinking", ""),
}
if jaxlib.version.__version__.startswith("0.10."):  # XLA aborts on an option that it has dropped.
    _OPTIONS["xla_cpu_use_fusion_emitters"] = (False, True)
    _OPTIONS["xla_cpu_parallel_codegen_split_count"] = (1, 32)
if jaxlib.version.__version__ == "0.10.2":
    _OPTIONS["xla_cpu_scheduler_type"] = (
        "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
        "CPU_SCHEDULER_TYPE_DEFAULT",
    )

_FLAGS = " ".join(
    f"--{name}={str(quick).lower() if isinstance(quick, bool) else quick}"
    for name, (quick, _) in _OPTIONS.items()
)

# Tracing makes millions of objects that stay, and the collector would walk them again and again.
COLLECT_SELDOM = "import gc; gc.set_threshold(100_000, 20, 100)\n"

# For `jax.jit(..., compiler_options=AS_FOR_USERS)`.
AS_FOR_USERS = {name: default for name, (_, default) in _OPTIONS.items()}


def compile_quickly():
    """Call before JAX is imported. ASOR_TEST_OPTIMIZED=1 leaves the compiler as users have it."""
    flags = os.environ.get("XLA_FLAGS", "")
    if os.environ.get("ASOR_TEST_OPTIMIZED") != "1" and _FLAGS not in flags:
        os.environ["XLA_FLAGS"] = f"{_FLAGS} {flags}".strip()
        os.environ[_UNOPTIMIZED] = "1"
    # A program that one process has compiled, the others load. Each run starts with none.
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(prefix="asor-tests-")
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
    # Each core has a worker, and BLAS's threads would spin while they wait for a turn.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@contextmanager
def quick_code():
    """Code that takes twice as long to compile and a tenth as long to run, in subprocesses too.

    With no level in its environment, the library chooses one by the size of the job.
    """
    import jax

    jax.devices()  # XLA reads its flags once, and so keeps the level for all other programs.
    before = os.environ.get(_UNOPTIMIZED) == "1"
    flags = os.environ.get("XLA_FLAGS", "").replace("--xla_backend_optimization_level=1", "")
    jax.config.update(_UNOPTIMIZED.lower(), False)
    with patch.dict(os.environ, {_UNOPTIMIZED: "0", "XLA_FLAGS": flags}):
        yield
    jax.config.update(_UNOPTIMIZED.lower(), before)


def users_environment():
    """For a subprocess that compiles with XLA's defaults."""
    ours = _FLAGS.split()
    flags = " ".join(flag for flag in os.environ.get("XLA_FLAGS", "").split() if flag not in ours)
    return {**os.environ, "XLA_FLAGS": flags, _UNOPTIMIZED: "0"}
