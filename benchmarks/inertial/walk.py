"""A real walk with an IMU and a UWB tag: ISAS-Walk2, by K. Li, Z. Cao and U. D. Hanebeck."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.spatial.transform import Rotation

import asor_jax as asor
from asor_jax import models

from ..recordings import data_dir

LEVER_ARM = np.array([0.1, -0.025, 0])
GRAVITY = -9.80665  # The anchors' z points down.
# First guesses, of the size that is usual for a cheap IMU and for UWB.
DENSITIES, RANGE_STD = (0.02, 2e-3, 1e-3, 1e-4), 0.1

Path = Float[np.ndarray, "time 3"]


class Walk(NamedTuple):
    times: Float[np.ndarray, " time"]
    imu: tuple[np.ndarray, np.ndarray, np.ndarray]  # its times, accel and gyro
    anchors: Float[np.ndarray, "anchor 3"]
    ranges: Float[np.ndarray, "time anchor"]
    truth: Float[np.ndarray, "sample 4"]  # a time and a place, in a clock and a frame of its own

    @property
    def middle(self) -> Float[np.ndarray, " 3"]:
        return self.anchors.mean(0)

    def without(self, rows: Bool[np.ndarray, " time"]) -> "Walk":
        return self._replace(ranges=np.where(rows[:, None], np.nan, self.ranges))

    def inertial_model(self, gravity: float = GRAVITY, **prior: Any) -> tuple[asor.Model, Any]:
        """With its inputs. It starts anywhere in the room."""
        imu = models.Inertial(*DENSITIES, lever_arm=LEVER_ARM, gravity=gravity)
        steps = imu.inputs(self.times, *self.imu)
        start = imu.prior(steps, self.middle, position_std=2.0, **prior)
        return models.tracking_model(imu, models.Range(self.anchors, RANGE_STD**2), *start), steps

    def ranges_model(self) -> tuple[asor.Model, Any]:
        motion, sensor = models.ConstantVelocity(0.5, 3), models.Range(self.anchors, RANGE_STD**2)
        start = np.kron(self.middle, [1, 0]), np.diag([4.0, 1] * 3)
        return models.tracking_model(motion, sensor, *start), np.diff(self.times, prepend=0)

    def errors(self, tag: Path) -> Float[np.ndarray, " time"]:
        """Each row's distance from the truth, after the turn, shift and lag that fit best."""

        def at(lag: float) -> Float[np.ndarray, " time"]:
            clock, *axes = self.truth.T
            truth = np.column_stack([np.interp(self.times + lag, clock, axis) for axis in axes])
            ours, theirs = tag - tag.mean(0), truth - truth.mean(0)
            return np.linalg.norm(
                Rotation.align_vectors(ours, theirs)[0].apply(theirs) - ours, axis=1
            )

        return min(map(at, np.arange(-1, 1, 0.01)), key=lambda errors: (errors**2).sum())


def load() -> Walk:
    folder = data_dir() / "imu_walk"
    if not folder.is_dir():
        raise SystemExit(f"No recording in {folder}. docs/inertial.md says where it is from.")
    imu, log, anchors, truth = (
        np.loadtxt(folder / f"{name}.csv", delimiter=",", skiprows=1)
        for name in ("imu", "log", "anchors", "truth")
    )
    times, row = np.unique(log[:, 0], return_inverse=True)
    ranges = np.full((len(times), len(anchors)), np.nan)
    ranges[row, (log[:, 1:2] == anchors[:, 0]).argmax(1)] = log[:, 2]
    return Walk(times, (imu[:, 0], imu[:, 1:4], imu[:, 4:]), anchors[:, 1:], ranges, truth)


def tag_of(states: Any, lever_arm: Any = LEVER_ARM) -> Path:
    states = np.array(states)
    return states[:, :3] + Rotation.from_rotvec(states[:, 6:9]).apply(lever_arm)
