"""`calibrate` on an f and an h that a user wrote, and that say nothing of themselves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import asor_jax as asor
from asor_jax.calibration.driven import batch_fit, batch_ratio, is_driven
from asor_jax.calibration.kinds import are_distances, sort_into_kinds
from asor_jax.calibration.sizes import chosen_names
from asor_jax.smoothing.prepare import build_system
from benchmarks.scoreboard import receivers, robots
from benchmarks.scoreboard.own_models import solve


@pytest.mark.parametrize(
    ("noise", "angular", "kinds"),
    [
        ([1, 1, 1], [0, 0, 0], [0, 0, 0]),
        ([1, 1, 1], [1, 1, 1], [0, 0, 0]),
        ([1, 1, 1, 1], [1, 0, 1, 0], [1, 0, 1, 0]),
        ([5, 0.1, 5, 0.1, 2], [0, 0, 0, 0, 0], [0, 1, 0, 1, 2]),
        ([1, 2, 3, 4, 5, 6], [1, 0, 0, 0, 0, 1], [1, 0, 0, 0, 0, 1]),
    ],
)
def test_angles_and_guessed_variances_tell_kinds_apart(noise, angular, kinds):
    found = jax.jit(sort_into_kinds)(np.array(noise, float), np.array(angular, bool))
    assert_array_equal(found, np.eye(found.shape[1])[kinds])


ANCHORS = np.array([[0.0, 9], [9, 0], [-6, -6]])


def _ranges(x):
    return jnp.linalg.norm(ANCHORS - x, axis=1)


@pytest.mark.parametrize(
    ("h", "expected"),
    [
        (_ranges, True),
        (lambda x: jnp.hypot(_ranges(x), 2), True),
        (lambda x: ANCHORS @ x + 5e6, False),
        (lambda x: jnp.exp(ANCHORS @ x / 20), False),
        (lambda x: 1 / _ranges(x), False),
    ],
)
def test_distances_are_known_by_their_slopes(h, expected):
    places = np.random.default_rng(0).uniform(-3, 3, (200, 2))
    verdict = jax.jit(
        lambda x: are_distances(jax.vmap(jax.jacfwd(h))(x).mT, np.ones((200, 3), bool))
    )
    assert verdict(places) == expected


@pytest.mark.parametrize(
    ("f", "expected"), [(robots.drive, True), (lambda x, u: x.at[0].add(u[1] * x[2]), False)]
)
def test_odometry_drives_f_and_a_time_step_does_not(f, expected):
    guess, _, inputs, _ = robots.draw(0, rows=10, count=2)
    model, readings, rule = guess.replace(dynamics=f), np.ones((10, 4)), asor.Unscented()
    assert jax.jit(lambda: is_driven(build_system(model, readings, inputs, rule)))() == expected


def test_batches_show_an_error_that_lasts_and_not_a_white_one():
    white = np.random.default_rng(0).normal(size=(50, 2600, 3))
    ratios = jax.jit(jax.vmap(lambda w: batch_ratio(batch_fit(w, np.arange(2600) < 2500))))
    assert np.mean(ratios(white) > 1) < 0.15
    # A mean of 0.3 adds 0.3² for each of a batch's 50 steps, and two standard errors are 0.4.
    assert_allclose(ratios(white + np.array([0, 0.3, 0])).mean(), 1 + 4.5 - 0.4, rtol=0.05)


@pytest.mark.computes
def test_a_robot_is_better_than_guessed_and_knows_how_good_or_warns():
    """The first camera gives true ranges, and the others do not."""
    cases = [robots.draw(seed) for seed in range(3)]
    exact, *bent = scores = [solve("", case)[0] for case in cases]
    assert all(each.ratio < 1 and (each.inside >= 0.7 or each.warned) for each in scores)
    assert not exact.warned and "h probably leaves something out" in bent[1].warned[0]
    case = cases[0]
    model = asor.calibrate(case.guess, case.readings, inputs=case.inputs)
    assert model.manoeuvres.spread == 0 and model.errors.growth[0] > 0
    assert model.calibration.gain[0] > 0 and "gain" in str(model)
    assert chosen_names(None, model) == chosen_names(None, case.guess)


@pytest.mark.computes
@pytest.mark.parametrize("orbiting", [False, True])
def test_so_is_a_receiver_whose_low_satellites_are_delayed(orbiting):
    """A gain whose size was learned would chase the delay, and put this orbit 10 m too low."""
    ours, guessed = solve("", receivers.draw(7, orbiting))
    assert ours.ratio < 1 and ours.inside >= 0.7 > guessed.inside
