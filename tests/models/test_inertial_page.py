import pytest

from tests.test_package import examples, run

CHECKS = """
assert np.degrees(asor.rmse(found, tumble.states, rotations=[0])) < 1.5
assert asor.rmse(fused.mean[100:130], circle[100:130], imu.position) < 0.1
assert np.abs(anchor - np.array([19, 21])).max() < 0.1
assert abs(delay - 0.2) < 0.04
"""


@pytest.mark.slow
def test_the_examples_and_recipes_do_what_the_page_says(tmp_path):
    strict = "import warnings\nwarnings.simplefilter('error', RuntimeWarning)\n"
    assert run(strict + examples("docs/inertial.md") + CHECKS, tmp_path)
