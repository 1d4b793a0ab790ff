"""The default's promises, in small. benchmarks/accuracy.py has them at full size."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import asor_jax as asor
from asor_jax.models import PaperScenario, Range, simulate
from benchmarks import accuracy, hard_cases, recordings
from benchmarks.simulated_logs import MOVERS, simulate_log
from tests.problems import Linear, cast, draw, walk


@pytest.mark.computes
@pytest.mark.parametrize(("rate", "limit"), accuracy.LIMITS.items())
def test_near_the_limit_with_honest_uncertainty(rate, limit):
    result = accuracy.near_the_limit(rate, runs=60)
    assert result.ratio <= limit and result.worst < 3
    assert 0.85 < result.nees < 1.2
    assert abs(result.learned_rate - rate) < 0.06


def test_outlier_probabilities_are_calibrated():
    for _, count, said, was in accuracy.reliability(0.4, runs=30):
        assert count > 200 and abs(said - was) < 0.06


@pytest.mark.parametrize("number", [1, 2, 3])
@pytest.mark.usefixtures("data_dir")
def test_recordings_with_their_zeros_left_in(number):
    recording = recordings.indoor(number)
    posterior = recording.from_drawn_starts(None)
    assert (asor.rmse(posterior, recording.path) < 0.47).mean() >= 0.9
    assert np.median(posterior.learned["one_sidedness"]) > 0.8


@pytest.mark.computes
@pytest.mark.parametrize("kind", hard_cases.CORRUPTIONS)
def test_no_other_method_is_much_better_with_four_sensors(kind):
    errors = accuracy.compare_methods(hard_cases.yard(4), kind, runs=50)
    assert errors.pop("Adaptive") <= 1.05 * min(errors.values())


@pytest.mark.parametrize("start_error", [0.0, 100.0])
def test_finds_the_track_after_a_silence_and_from_a_wrong_start(start_error):
    before, after = accuracy.recovery(runs=12, start_error=start_error)
    assert before.max() < 0.15 and after.max() < 0.15


def test_readings_that_decide_their_own_row_are_still_judged():
    """A walker ranged once a second, one anchor at a time."""
    log = simulate_log(MOVERS["walker"], 1, 300, seed=0)
    posterior = log.informed_posterior()
    assert posterior.converged and asor.nees(posterior, log.states) / 4 < 1.5


def test_reports_which_sensor_fails_and_how_far():
    model = hard_cases.yard(4)
    run = simulate(jax.random.key(0), model, 100, outlier_rate=[0, 0.6, 0, 0.1], outlier_scale=60)
    learned = asor.smooth(model, run.measurements).learned
    assert_allclose(learned["sensor_outlier_rate"], run.outliers.mean(0), atol=0.05)
    assert 20 < learned["outlier_scale"] < 60 and learned["one_sidedness"] < 0.2


def test_late_arrivals_are_learned_to_lie_on_one_side():
    run = hard_cases.corrupted(jax.random.key(0), hard_cases.yard(4), "one-sided")
    assert asor.smooth(run.model, run.measurements).learned["skew"] > 0.9


def test_clean_data_takes_no_more_sweeps_than_data_with_outliers():
    assert accuracy.near_the_limit(0.0, 60).sweeps <= accuracy.near_the_limit(0.4, 60).sweeps


def float32_error(runs, y):
    model = cast(PaperScenario().model, np.float32)
    posterior = asor.smooth_batch(model, y.astype(np.float32))
    assert posterior.mean.dtype == np.float32 and posterior.converged.all()
    assert np.linalg.eigvalsh(np.asarray(posterior.cov, float)).min() > 0
    return asor.rmse(posterior, runs.states, PaperScenario.position).mean()


def test_float32_is_as_accurate_as_float64():
    runs = draw(PaperScenario(), 8)
    posterior = asor.smooth_batch(PaperScenario().model, runs.measurements)
    exact = asor.rmse(posterior, runs.states, PaperScenario.position).mean()
    assert_allclose(float32_error(runs, runs.measurements), exact, rtol=0.01)


@pytest.mark.parametrize(
    ("where", "value"),
    [
        *((np.s_[:, [0, 40], ::2], value) for value in (1e6, -1e9, 3e38, np.inf, -np.inf)),
        (np.s_[:, [0, 40], 25:], 3e38),
        (np.s_[:, :, 26], 65535),
    ],
)
def test_absurd_readings_cost_little_in_float32(where, value):
    runs = draw(PaperScenario(), 8)
    y = np.array(runs.measurements)
    y[where] = value
    assert float32_error(runs, y) < 1.1 * float32_error(runs, runs.measurements)


def test_100_000_rows_with_a_constant_bias_stay_sound_in_float32():
    H = Linear(jnp.array([[1.0, 0], [1, 1], [1, 0]]))
    model = walk(initial_mean=[0, 3], dynamics_cov=np.diag([0.01, 0]), measurement=H)
    run = simulate(jax.random.key(0), model, 100_000, outlier_rate=0.2)
    posterior = asor.smooth(*cast((model, run.measurements), np.float32))
    assert posterior.converged and np.linalg.eigvalsh(np.asarray(posterior.cov, float)).min() > 0
    assert 0.85 < asor.nees(posterior, run.states, [0]) < 1.2
    assert np.abs(posterior.mean[:, 1] - run.states[:, 1]).max() < 4 * posterior.std[0, 1] < 0.02


class Gauges(eqx.Module):
    """Ranges in units of each sensor's own."""

    ranges: Range
    units: jax.Array

    def __call__(self, x):
        return self.ranges(x) * self.units


def track(anchors, units, y):
    gauges = Gauges(Range(anchors, 1.0), jnp.array(units))
    return asor.smooth(walk(measurement=gauges, measurement_var=0.04 * units**2), y * units).mean


@settings(max_examples=20)
@given(st.integers(0, 2**31), st.permutations(range(5)), st.floats(0, 0.7), st.integers(0, 5))
def test_order_units_and_silent_sensors_leave_the_track_unchanged(seed, order, rate, place):
    rng = np.random.default_rng(seed)
    anchors, ones = rng.uniform(-10, 10, (5, 2)), np.ones(5)
    model = walk(measurement=Range(anchors, 1.0), measurement_var=0.04)
    run = simulate(jax.random.key(seed), model, 30, outlier_rate=rate, missing_rate=0.1)
    y = np.asarray(run.measurements)
    expected = track(anchors, ones, y)
    units = 10 ** rng.uniform(-4, 4, 5) * rng.choice([-1, 1], 5)
    silent = np.insert(anchors, place, 1, axis=0), np.ones(6), np.insert(y, place, np.nan, axis=1)
    assert_allclose(track(anchors[order], ones, y[:, order]), expected, atol=1e-7)
    assert_allclose(track(anchors, units, y), expected, atol=1e-7)
    assert_allclose(track(*silent), expected, atol=1e-7)
