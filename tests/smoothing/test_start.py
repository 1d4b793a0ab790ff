"""A plain path as `start`."""

import numpy as np
import pytest

import asor_jax as asor
from asor_jax import models

ANCHORS = np.array([[0.0, 0], [5, 0], [10, 0], [15, 0]])
SENSOR = models.Range(ANCHORS, 0.01)
MODEL = models.tracking_model(models.RandomWalk(0.05), SENSOR, [7, 0], 100 * np.eye(2), dt=1.0)
PATH = np.column_stack([np.linspace(3, 9, 30), np.full(30, 6.0)])


def readings():
    rng, exact = np.random.default_rng(0), np.linalg.norm(PATH[:, None] - ANCHORS, axis=2)
    return exact + rng.normal(0, np.where(rng.random(exact.shape) < 0.15, 10, 0.1))


@pytest.mark.parametrize("side", [1, -1])
def test_a_rough_path_picks_the_mirror_image(side):
    found = asor.smooth(MODEL, readings(), start=[[6, 4 * side]] * 30)
    assert found.converged and asor.rmse(found, PATH * [1, side]) < 0.2


def test_each_run_of_a_batch_has_its_own():
    truths = np.stack([PATH, PATH * [1, -1]])
    found = asor.smooth_batch(MODEL, np.stack([readings()] * 2), start=truths + 1)
    assert asor.rmse(found, truths).max() < 0.2


@pytest.mark.parametrize(
    ("start", "message"),
    [
        (PATH.T, r"start, as a plain path, must have shape \(T, n\) = \(30, 2\)"),
        (PATH * [1, np.nan], "start must be finite"),
        ("best", "start, unless it is what smooth returns, must hold real numbers"),
    ],
)
def test_a_wrong_path_is_named(start, message):
    with pytest.raises((TypeError, ValueError), match=message):
        asor.smooth(MODEL, readings(), start=start)
