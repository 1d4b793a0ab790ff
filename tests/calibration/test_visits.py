"""The count of a target's visits to a place, and the tempering that follows from it."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import asor_jax as asor
from asor_jax.calibration.visits import count_visits
from asor_jax.linalg.states import Space
from asor_jax.models import ConstantVelocity, Range, tracking_model

ROWS = 600
_count = jax.jit(count_visits)


def visits(path, noise=0.05, rows=ROWS, angular=None):
    metric = np.eye(path.shape[1]) / noise**2
    return float(_count(path, np.arange(len(path)) < rows, metric, Space(angular), asor.Priors()))


def circle(laps, rows=ROWS):
    angles = np.linspace(0, 2 * np.pi * laps, rows, endpoint=False)
    return 5 * np.column_stack([np.cos(angles), np.sin(angles)])


@pytest.mark.parametrize("laps", [3, 7, 12])
def test_each_lap_is_one_visit(laps):
    assert laps - 0.1 < visits(circle(laps)) < laps + 0.3


def test_a_straight_walk_and_a_rest_are_one_visit():
    jitter = np.random.default_rng(0).normal(0, 0.02, (ROWS, 2))
    assert visits(np.linspace([0, 0], [30, 10], ROWS) + jitter) < 1.1
    assert visits(jitter) < 2


def test_padding_units_and_the_origin_change_nothing():
    path = circle(4)
    padded = np.vstack([path, circle(9)])
    assert_allclose([visits(padded), visits(1e3 * path + 7e5, noise=50)], visits(path), rtol=1e-6)


def test_an_angle_comes_back_to_its_place():
    turning = np.linspace(0, 2 * np.pi * 5, ROWS)[:, None]
    assert 4.9 < visits(turning, angular=np.array([True])) < 5.4


def test_a_path_that_is_not_finite_counts_once():
    assert visits(np.full((ROWS, 2), np.nan)) == 1


@pytest.mark.computes
def test_laps_are_trusted_less_unless_the_model_is_said_to_be_exact():
    """In the shapes of `benchmarks.lasting.ranges`, whose program the other files compile."""
    anchors = 2.25 * circle(1, 6)
    sensor, random = Range(anchors, 0.05**2), np.random.default_rng(0)
    model = tracking_model(ConstantVelocity(1.0), sensor, [5, 0, 0, 0], 4 * np.eye(4), dt=0.2)

    def power(laps, **given):
        y = np.linalg.norm(circle(laps, 300)[:, None] - anchors, axis=2)
        y += random.normal(0, 0.05, y.shape)
        return 1 - asor.calibrate(model, y, priors=asor.Priors(**given)).calibration.discount

    assert_allclose(power(0.5, trust=0.2), 0.2, rtol=0.05)
    assert_allclose(power(6, trust=0.2, recurring=1), 1 / (1 + 4 * 6), rtol=0.1)
    assert power(6, trust=1) == 1
