"""The odds that each fix gets before it is smoothed."""

import numpy as np
import pytest

from asor_jax.logs.fixes.tracking.odds import outlier_odds
from asor_jax.logs.fixes.tracking.series import ProjectedWindow

ROWS = 60


def odds(moved, step, speed=0.0):
    seconds = step * np.arange(ROWS)
    points = speed * seconds[:, None] * [0.6, 0.8] + np.random.default_rng(0).normal(
        0, 3, (ROWS, 2)
    )
    points[[*moved]] += [*moved.values()]
    return outlier_odds(ProjectedWindow(seconds, points, np.ones((ROWS, 2)), np.zeros(ROWS)))


def test_a_trip_is_no_suspect_and_jumps_beside_it_are():
    trip = {20: (0, 600), 21: (0, 1200), 22: (50, 600)}
    found = odds(trip | {8: (900, 0), 40: (-400, 0), 41: (0, 700)}, step=60)
    assert np.flatnonzero(found >= 1).tolist() == [8, 40, 41] and (found[[8, 40, 41]] > 1).all()


def test_a_jump_that_is_shorter_than_a_step_stands_out_from_the_course():
    found = odds({30: (400, -300)}, step=20, speed=250)
    assert np.flatnonzero(found >= 1).tolist() == [30]


@pytest.mark.parametrize("row", [0, ROWS - 1])
def test_a_move_at_an_end_stands_if_there_was_time_for_it(row):
    assert odds({row: (0, 600)}, step=60)[row] < 1 < odds({row: (0, 600)}, step=1)[row]


def test_jumps_on_end_that_no_vehicle_could_make_do_not_hide_each_other():
    jumps = {30: (500, 0), 31: (300, 400), 32: (-400, 300), 33: (0, 500)}
    assert np.flatnonzero(odds(jumps, step=1, speed=10) > 1).tolist() == [*jumps]


@pytest.mark.parametrize(("in_port", "suspected"), [(3000, True), (300, False), (30_000, False)])
def test_jumps_in_port_make_a_swerve_of_their_size_suspect_at_sea(in_port, suspected):
    """At sea the ship wanders so that a jump of 3 km does not stand out from its steps."""
    random, seconds = np.random.default_rng(0), 900.0 * np.arange(2 * ROWS)
    steps = np.repeat([0, 1], ROWS)[:, None] * random.normal([4000, 0], 4000, (2 * ROWS, 2))
    points = np.cumsum(steps, axis=0) + random.normal(0, 3, steps.shape)
    points[5:50:6, 1] += in_port
    points[90] = (points[89] + points[91]) / 2 + [3000, 0]
    found = outlier_odds(ProjectedWindow(seconds, points, np.ones_like(points), 0 * seconds))
    assert (found[5:50:6] >= 10).all() and (found[90] > 0.5) == suspected
