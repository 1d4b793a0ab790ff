import os
from contextlib import nullcontext
from pathlib import Path

import pytest
from hypothesis import settings

from tests.compiler import COLLECT_SELDOM, compile_quickly, quick_code

compile_quickly()

import jax  # noqa: E402

from benchmarks import recordings  # noqa: E402

jax.config.update("jax_enable_x64", True)
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
os.environ.setdefault("MPLBACKEND", "Agg")
exec(COLLECT_SELDOM)

# Under tests/. A file's tests share their compiled programs, so they are slow or quick together.
SLOW = (
    "backend/test_accelerator.py",
    "backend/test_lanes.py",
    "batch/test_batch.py",
    "benchmarks/test_paper_studies.py",
    "calibration/",
    "embedding/",
    "fitting/",
    "logs/fixes/test_smooth_fixes.py",
    "logs/ranges/tracking/test_smooth_log.py",
    "outliers/",
    "smoothing/test_errors.py",
    "smoothing/test_gradients.py",
    "smoothing/test_samples.py",
    "smoothing/test_slots.py",
    "study/test_checkpoints.py",
    "test_cli.py",
    "test_notebooks.py",
    "test_package.py",
)


def _in_slow_file(item):
    return item.nodeid.removeprefix("tests/").startswith(SLOW)


def pytest_itemcollected(item):
    if _in_slow_file(item):
        item.add_marker("slow")


def pytest_collection_modifyitems(items):
    """A worker takes a file at a time. With the slow ones first, all finish about together."""
    items.sort(key=lambda item: not _in_slow_file(item))


@pytest.fixture(scope="session")
def data_dir():
    if not recordings.available():
        pytest.skip("the public recordings are absent: see docs/paper.md, and set ASOR_DATA")
    return recordings.data_dir()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    marker = item.get_closest_marker("computes")
    with quick_code() if marker and marker.args != (False,) else nullcontext():
        return (yield)


@pytest.fixture(autouse=True, scope="module")
def _free_compiled_code():
    """Compiled programs hold memory maps, and Linux allows a process 65,530 of them by default."""
    yield
    maps = Path("/proc/self/maps")
    if not maps.exists() or maps.read_bytes().count(b"\n") > 25_000:
        jax.clear_caches()
