import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import asor_jax as asor
from asor_jax import models
from benchmarks.inertial import simulated, walk

DENSITIES = 0.02, 0.004, 0.003, 0.0005
IMU, GRAVITY = models.Inertial(*DENSITIES), np.array([0, 0, -9.80665])
MODEL = models.tracking_model(IMU, models.Position(1.0, 3), np.zeros(15), np.eye(15))
STATE = np.array([1, 2, 3, 0.5, -1, 0.2, 0.4, -0.3, 2.9, 0.1, -0.05, 0.08, 0.01, -0.02, 0.005])
CLOCK = np.arange(101) / 100
# No row meets a sample, two rows are at one time, and one step lies between two samples.
TIMES = np.array([0.013, 0.5031, 0.5031, 0.5075, 0.996])


def signal(times):
    """A force, and a turn of about 1 rad/s about an axis that swings."""
    waves = np.sin(np.outer(times, [2, 3, 1.5, 2.5, 1, 3]) + np.arange(6))
    return waves * [2, 2, 2, 0.8, 0.8, 0.8] + [0, 0, 9.8, 0, 0, 0.5]


@pytest.fixture(scope="module")
def steps():
    return IMU.inputs(TIMES, CLOCK, *np.split(signal(CLOCK), 2, axis=1))


def row(steps, k):
    return jax.tree.map(lambda table: table[k], steps)


def fine_steps(begin, end, draws=0, count=400):
    """The state after the step, by many small ones; with `draws`, that many under noise."""
    rng, h = np.random.default_rng(0), (end - begin) / count
    position, velocity, turn, biases = np.split(np.tile(STATE, (draws or 1, 1)), [3, 6, 9], axis=1)
    attitude, (white, walking) = Rotation.from_rotvec(turn), np.repeat(DENSITIES, 3).reshape(2, 6)
    for sample in signal(begin + h * (np.arange(count) + 0.5)):
        noise, shock = bool(draws) * rng.normal(size=(2, *biases.shape))
        true = sample - biases - white * noise / h**0.5
        half = Rotation.from_rotvec(h / 2 * true[:, 3:])
        gained = h * ((attitude * half).apply(true[:, :3]) + GRAVITY)
        position, velocity = position + h * (velocity + gained / 2), velocity + gained
        attitude, biases = attitude * half * half, biases + walking * shock * h**0.5
    return np.hstack([position, velocity, attitude.as_rotvec(), biases])


def errors(states, mean):
    gaps, mean = np.array(states - mean), np.array(mean)
    gaps[:, 6:9] = (
        Rotation.from_rotvec(mean[6:9]).inv() * Rotation.from_rotvec(states[:, 6:9])
    ).as_rotvec()
    return gaps


def step_cov(step, state=STATE):
    gain = MODEL.noise_gain(state, step)
    return np.array(gain @ MODEL.dynamics_cov @ gain.T)


def whitened(cov, by):
    whiten = np.linalg.inv(np.linalg.cholesky(by))
    return np.linalg.eigvalsh(whiten @ cov @ whiten.T)


@pytest.mark.parametrize("k", [1, 3, 4])
def test_a_step_is_that_of_many_small_ones(steps, k):
    """The biases enter to first order, which leaves an error of about g · (bias · dt)² · dt."""
    found = MODEL.dynamics(STATE, row(steps, k))
    assert np.abs(errors(fine_steps(*TIMES[k - 1 : k + 1]), found)).max() < 1e-3 * steps.dt[k]


def test_a_step_of_no_length_changes_nothing(steps):
    for k in (0, 2):
        assert_allclose(MODEL.dynamics(STATE, row(steps, k)), STATE, atol=1e-14)
        assert not step_cov(row(steps, k)).any()


@pytest.mark.parametrize("k", [1, 3])
def test_its_covariance_is_that_of_many_noisy_ones(steps, k):
    """Sampling alone spreads the ratios by 2 √(15 / draws), which is 0.1."""
    draws = fine_steps(*TIMES[k - 1 : k + 1], draws=6000, count=50)
    ratios = whitened(
        np.cov(errors(draws, MODEL.dynamics(STATE, row(steps, k))).T), step_cov(row(steps, k))
    )
    assert ratios.min() > 0.87 and ratios.max() < 1.13


def test_both_are_gtsams(steps):
    gtsam = pytest.importorskip("gtsam")
    from benchmarks.inertial.peer import preintegrated

    fine = np.linspace(0, 1, 2001)
    theirs = preintegrated(DENSITIES, (fine, *np.split(signal(fine), 2, axis=1)), *TIMES[:2])
    start = gtsam.NavState(gtsam.Rot3.Expmap(STATE[6:9]), STATE[:3], STATE[3:6])
    end = theirs.predict(start, gtsam.imuBias.ConstantBias(STATE[9:12], STATE[12:]))
    expected = np.r_[end.position(), end.velocity(), gtsam.Rot3.Logmap(end.attitude()), STATE[9:]]
    assert np.abs(errors(expected[None], MODEL.dynamics(STATE, row(steps, 1)))).max() < 2e-3
    # GTSAM lists the turn first, and holds it as a change of the step's rotation vector.
    ours, order = step_cov(row(steps, 1), np.zeros(15)), [3, 4, 5, 6, 7, 8, 0, 1, 2]
    frame = np.eye(9)
    frame[6:, 6:] = gtsam.Rot3.ExpmapDerivative(np.array(steps.turn[1]))
    cov = frame @ theirs.preintMeasCov()[order][:, order] @ frame.T
    # Two terms of Legendre's series hold 35/36 of what the gyro's noise does to the position.
    assert_allclose(whitened(cov, ours[:9, :9]), 1.02, atol=0.021)


def test_the_inputs_can_be_traced_and_differentiated(steps):
    @jax.jit
    @jax.value_and_grad
    def climb(scale, times):
        accel, gyro = np.split(signal(CLOCK), 2, axis=1)
        return IMU.inputs(times, CLOCK, scale * accel, gyro).velocity[1, 2]

    assert_allclose(climb(1.0, TIMES), steps.velocity[1, 2])


def test_each_sensor_reads_its_own_point_of_the_body(steps):
    arms = np.array([[0.3, 0, 0.1], [0, -0.5, 0.2]])
    sensors = models.Stack(models.Position(1.0, 3), models.Velocity(1.0, 3))
    imu = models.Inertial(*DENSITIES, lever_arm=arms)
    found = models.tracking_model(imu, sensors, np.zeros(15), np.eye(15)).measurement(
        STATE, row(steps, 1)
    )
    later = fine_steps(TIMES[1], TIMES[1] + 1e-5, count=1)
    velocity = (walk.tag_of(later, arms[1]) - walk.tag_of(STATE[None], arms[1])) / 1e-5
    assert_allclose(found, np.r_[walk.tag_of(STATE[None], arms[0])[0], velocity[0]], atol=2e-4)


@pytest.mark.parametrize("gravity", [9.8, -9.8])
def test_the_prior_is_level_and_wide_about_the_vertical_alone(gravity):
    attitude = Rotation.from_euler("ZYX", [2.0, 0.4, -2.5])
    imu, up = models.Inertial(*DENSITIES, gravity=gravity), attitude.inv().apply([0, 0, 1])
    steps = imu.inputs(TIMES, CLOCK, np.tile(gravity * up, (101, 1)), np.zeros((101, 3)))
    mean, cov = imu.prior(steps, [1, 2, 3], heading=2.0)
    assert_allclose(mean[6:9], attitude.as_rotvec(), atol=1e-12)
    assert_allclose(cov[6:9, 6:9] @ up, np.pi**2 * up)
    assert_allclose(np.trace(cov[6:9, 6:9]), np.pi**2 + 2 * 0.1**2)


@pytest.mark.parametrize(
    ("clock", "accel", "gyro", "message"),
    [
        (1, 1 / 9.8, 1, "If it is in g"),
        (1, 1, 180 / np.pi, "If it is in degrees"),
        (1, 1, 500, "past the range of most"),
        (1000, 1, 1, "must be in seconds"),
    ],
)
def test_a_wrong_unit_is_named(clock, accel, gyro, message):
    times, forces, rates = (table[::5] for table in simulated.flight(0, 0.0).imu)
    with pytest.warns(asor.DoubtfulResult, match=message):
        IMU.inputs(clock * TIMES, clock * times, accel * forces, gyro * rates)


def test_lost_samples_are_named():
    clock = np.where(CLOCK > 0.3, CLOCK + 0.2, CLOCK)
    with pytest.warns(asor.DoubtfulResult, match="no sample for 0.21 s after 0.3"):
        IMU.inputs(TIMES, clock, *np.split(signal(clock), 2, axis=1))


LEVEL = np.split(signal(CLOCK), 2, axis=1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: IMU.inputs(TIMES, CLOCK, LEVEL[0].T, LEVEL[1]),
            r"accel must have shape .* \(101, 3\)",
        ),
        (lambda: IMU.inputs(TIMES, CLOCK, LEVEL[0], LEVEL[1] * np.nan), "gyro .* must be finite"),
        (lambda: IMU.inputs(TIMES, CLOCK[::-1], *LEVEL), "imu_times must be in order"),
        (lambda: IMU.inputs(TIMES + 5, CLOCK, *LEVEL), "on one clock"),
        (lambda: models.Inertial(-1, 1, 1, 1), "accel_noise must be finite and at least 0"),
        (lambda: models.Inertial(*DENSITIES, lever_arm=[1, 2]), "lever_arm must have shape"),
        (lambda: asor.smooth(MODEL, np.zeros((5, 3))), r"needs inputs=imu.inputs\("),
        (lambda: asor.smooth(MODEL, np.zeros((5, 3)), inputs=TIMES), r"needs inputs=imu.inputs\("),
    ],
)
def test_wrong_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.slow
@pytest.mark.computes
@pytest.mark.filterwarnings("error")
def test_flights_from_any_heading_are_followed_through_gaps_and_between_rows():
    scores = []
    for seed in range(8):
        run = simulated.flight(seed, seed * np.pi / 4, seconds=30)
        model, steps = simulated.flight_model(run)
        found = asor.smooth(model, run.ranges, inputs=steps)
        assert asor.rmse(found.mean[run.gaps], run.states[run.gaps], range(3)) < 0.15
        scores.append(asor.nees(found, run.states, rotations=[6]) / 15)
    assert 0.7 < np.mean(scores) < 1.4

    mean, cov = asor.interpolate(model, found, run.times, run.times[:-1] + 0.05, inputs=steps)
    middles = (found.mean[1:] + found.mean[:-1]) / 2
    assert_allclose(mean[:, :3], middles[:, :3], atol=0.01)
    assert_allclose(
        np.diagonal(cov, 0, 1, 2), (found.std[1:] ** 2 + found.std[:-1] ** 2) / 2, rtol=0.1
    )


def mean_error(run):
    model, steps = simulated.flight_model(run)
    found = asor.smooth(model, run.ranges, inputs=steps)
    return np.linalg.norm(found.mean[:, :3] - run.states[:, :3], axis=1).mean()


@pytest.mark.slow
@pytest.mark.computes
def test_an_outlier_after_a_gap_does_not_pick_the_heading():
    assert mean_error(simulated.flight(106, np.pi / 4)) < 0.06


@pytest.mark.slow
@pytest.mark.computes
@pytest.mark.filterwarnings("ignore::asor_jax.DoubtfulResult")
@pytest.mark.parametrize("seed", range(8, 12))
def test_an_accelerometer_fifteen_times_as_noisy_as_stated_does_not_lose_the_flight(seed):
    run = simulated.flight(seed, 0.7 * seed)
    clock, accel, gyro = run.imu
    shaken = np.random.default_rng(seed).normal(accel, 1.5)
    assert mean_error(run._replace(imu=(clock, shaken, gyro))) < 0.5
