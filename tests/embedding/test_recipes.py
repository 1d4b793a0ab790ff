"""docs/embedding.md. Run it with `pytest -m recipes`, as `.ci/run` does."""

import importlib.util

import pytest

from tests.test_package import examples, run

CHECKS = """
assert jax.device_count() == 2
assert estimate.row == 34 and abs(estimate.mean - run.states[34]).max() < 0.3
assert abs(lengths.mean() / np.linalg.norm(np.diff(run.states, axis=0), axis=1).sum() - 1) < 0.15
assert 0.05 < np.exp(np.asarray(log_noise)) < 0.25
assert abs(noises.mean() - 0.1) < 0.03 and 0.003 < noises.std() < 0.03
assert slopes[0] < 0 < slopes[1]
"""


@pytest.mark.recipes
def test_the_recipes_do_what_the_page_says(tmp_path):
    assert all(map(importlib.util.find_spec, ["diffrax", "numpyro"])), "install the group recipes"
    two_devices = "import jax\njax.config.update('jax_num_cpu_devices', 2)\n"
    assert run(two_devices + examples("docs/embedding.md") + CHECKS, tmp_path)
