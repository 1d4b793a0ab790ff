"""A tumbling body and a flight, drawn with SciPy's rotations and none of the library's code."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.spatial.transform import Rotation

import asor_jax as asor
from asor_jax import models

OUTLIERS = 0.2

DIRECTIONS = np.array([[0, 0, 1.0], [0.6, 0, 0.8]])  # as of gravity and a magnetic field
TUMBLE_STEP, DIRECTION_STD, RATE_STD = 0.05, 0.05, 0.05

ANCHORS = np.array(
    [[-10, -10, 0], [10, -10, 6], [10, 10, 0], [-10, 10, 6], [0, -12, 0], [0, 12, 6.0]]
)
RANGE_STD, IMU_RATE, ROW_RATE, GRAVITY = 0.1, 100, 10, 9.80665
DENSITIES = 0.01, 1e-3, 1e-3, 1e-4
LEVER_ARM, BIAS_STDS = np.array([0.2, 0, 0.1]), (0.1, 0.01)


class Tumble(NamedTuple):
    gyro: Float[np.ndarray, "time 3"]
    readings: Float[np.ndarray, "time 6"]
    attitude: Float[np.ndarray, "time 3"]


def turn(attitude: Any, rate: Any) -> Any:
    return models.compose(attitude, TUMBLE_STEP * rate)


def directions(attitude: Any, _: Any) -> Any:
    return models.rotate(-attitude, DIRECTIONS).ravel()


def tumbling_model(dtype: Any = float) -> asor.Model:
    """Its attitude at the start is unknown."""
    identity = np.eye(3, dtype=dtype)
    Q = (RATE_STD * TUMBLE_STEP) ** 2 * identity
    prior = 0 * identity[0], np.pi**2 * identity
    return asor.Model(*prior, turn, Q, directions, DIRECTION_STD**2, rotations=[0])


def tumble(seed: int, rows: int = 200) -> Tumble:
    """From a uniformly random attitude, at about 2 rad/s about an axis that wanders."""
    random = np.random.default_rng(seed)
    rates = random.normal(0, 1, 3) + random.normal(0, 0.1, (rows, 3)).cumsum(0)
    attitudes = [Rotation.from_quat(random.normal(size=4))]
    for rate in rates[1:]:
        attitudes.append(attitudes[-1] * Rotation.from_rotvec(TUMBLE_STEP * rate))
    truth = Rotation.concatenate(attitudes)
    exact = np.hstack([truth.inv().apply(direction) for direction in DIRECTIONS])
    gyro = rates + random.normal(0, RATE_STD, rates.shape)
    return Tumble(gyro, _corrupted(random, exact, DIRECTION_STD, 1.0), truth.as_rotvec())


class Flight(NamedTuple):
    times: Float[np.ndarray, " time"]
    imu: tuple[np.ndarray, np.ndarray, np.ndarray]  # its times, accel and gyro
    ranges: Float[np.ndarray, "time anchor"]
    gaps: Bool[np.ndarray, " time"]
    states: Float[np.ndarray, "time 15"]
    tag: Float[np.ndarray, "time 3"]


def flight(seed: int, heading: float, seconds: int = 60) -> Flight:
    """From rest, through swings of a few metres on each axis, while the body rocks and turns."""
    random = np.random.default_rng(seed)
    rates = random.uniform(0.3, 1.2, (3, 6))
    reach = np.array([1.5, 1.5, 0.4, 0.08, 0.08, 0.6]) * random.normal(size=rates.shape)

    def pose(times: np.ndarray) -> tuple[np.ndarray, Rotation]:
        swings = (reach * np.sin(rates * times[:, None, None])).sum(1)
        x, y, z, roll, pitch, yaw = (np.tanh(times[:, None] / 3) ** 2 * swings).T
        angles = np.column_stack([heading + yaw, pitch, roll])
        return np.column_stack([x, y, z + 3]), Rotation.from_euler("ZYX", angles)

    clock, h = np.arange(seconds * IMU_RATE + 1) / IMU_RATE, 1e-3
    (before, early), (position, attitude), (after, late) = (pose(clock + d) for d in (-h, 0, h))
    force = attitude.inv().apply((after - 2 * position + before) / h**2 + [0, 0, GRAVITY])
    exact = np.hstack([force, (early.inv() * late).as_rotvec() / (2 * h)])
    white, walk = np.repeat(DENSITIES, 3).reshape(2, 1, 6) * random.normal(size=(2, *exact.shape))
    biases = random.normal(0, np.repeat(BIAS_STDS, 3)) + walk.cumsum(0) / IMU_RATE**0.5
    samples = exact + biases + white * IMU_RATE**0.5

    rows = slice(0, -1, IMU_RATE // ROW_RATE)
    states = np.hstack([position, (after - before) / (2 * h), attitude.as_rotvec(), biases])[rows]
    tag, times = (position + attitude.apply(LEVER_ARM))[rows], clock[rows]
    ranges = _corrupted(random, np.linalg.norm(tag[:, None] - ANCHORS, axis=2), RANGE_STD, 3.0)
    gaps = gaps_in(times)
    ranges[gaps] = np.nan
    return Flight(times, (clock, samples[:, :3], samples[:, 3:]), ranges, gaps, states, tag)


def gaps_in(times: Float[np.ndarray, " time"]) -> Bool[np.ndarray, " time"]:
    """Three seconds in every twelve, from the tenth second on, but none at the end."""
    return ((times - 10) % 12 < 3) & (times >= 10) & (times < 10 + (times[-1] - 3) // 12 * 12)


def flight_model(run: Flight, **prior: Any) -> tuple[asor.Model, Any]:
    """With its inputs. Unless `prior` says otherwise, the heading is unknown."""
    imu = models.Inertial(*DENSITIES, lever_arm=LEVER_ARM)
    steps = imu.inputs(run.times, *run.imu)
    prior |= {"accel_bias_std": BIAS_STDS[0], "gyro_bias_std": BIAS_STDS[1]}
    ranges = models.Range(ANCHORS, RANGE_STD**2)
    return models.tracking_model(imu, ranges, *imu.prior(steps, [0, 0, 3], **prior)), steps


def _corrupted(random: np.random.Generator, exact: np.ndarray, std: float, size: float) -> Any:
    bad = random.random(exact.shape) < OUTLIERS
    return exact + random.normal(0, std, exact.shape) + bad * random.normal(0, size, exact.shape)
