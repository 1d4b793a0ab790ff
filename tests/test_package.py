"""The package as a newcomer meets it."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.compiler import COLLECT_SELDOM, users_environment

ROOT = Path(__file__).parents[1]


def run(code, folder, env=None):
    command = [sys.executable, "-c", COLLECT_SELDOM + code]
    done = subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def blocks(page):
    return re.findall(r"```python\n(.*?)```", (ROOT / page).read_text("utf-8"), re.S)


def examples(page):
    return "\n".join(blocks(page))


def test_the_readmes_three_uses_run(tmp_path):
    uses, _ = blocks("README.md")
    checks = "assert paths.shape == (8, 100, 2) and -0.11 < log_r < -0.09"
    assert run(uses + checks, tmp_path).count("0 of 50") == 4


def test_the_readme_example_runs_in_float32_and_does_what_it_says(tmp_path):
    checks = """
import jax
assert posterior.mean.dtype == "float32" and not jax.config.jax_enable_x64
assert posterior.converged and asor.rmse(posterior, run.states, (0, 2)) < 0.3
"""
    printed = run(blocks("README.md")[1] + checks, tmp_path, users_environment())
    assert len(printed.splitlines()) == 1


@pytest.mark.parametrize(
    "page",
    [
        "docs/guide.md",
        "docs/monte-carlo.md",
        pytest.param("docs/fitting.md", marks=pytest.mark.computes),
    ],
)
def test_the_examples_in_the_docs_run(page, tmp_path):
    assert run(examples(page), tmp_path)


def test_importing_is_silent_lazy_and_needs_no_extra(tmp_path):
    code = """
import sys, asor_jax as asor
assert "jax" not in sys.modules
import asor_jax.fit
from asor_jax import *
assert callable(asor.fit) and fit is asor.fit and "smooth" in dir(asor)
assert not {"pandas", "matplotlib"} & set(sys.modules)
"""
    assert run(code, tmp_path) == ""
