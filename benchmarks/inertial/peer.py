"""The walk as a factor graph in GTSAM: combined IMU factors, and ranges with a Huber loss."""

import itertools
from collections.abc import Callable
from typing import Any

import gtsam
import numpy as np
from gtsam.symbol_shorthand import B, L, V, X
from jaxtyping import Float

import asor_jax as asor

from .walk import LEVER_ARM, Path, Walk


def preintegrated(
    densities: Any, imu: tuple, begin: float, end: float, gravity: Any = 9.80665
) -> Any:
    """GTSAM holds a sample over its interval, so each gets the value at its middle."""
    settings = gtsam.PreintegrationCombinedParams.MakeSharedU(float(gravity))
    accel, gyro, accel_walk, gyro_walk = (density**2 * np.eye(3) for density in densities)
    settings.setAccelerometerCovariance(accel)
    settings.setGyroscopeCovariance(gyro)
    settings.setBiasAccCovariance(accel_walk)
    settings.setBiasOmegaCovariance(gyro_walk)
    settings.setIntegrationCovariance(1e-10 * np.eye(3))
    summed = gtsam.PreintegratedCombinedMeasurements(settings, gtsam.imuBias.ConstantBias())
    clock, samples = imu[0], np.hstack(imu[1:])
    cuts = np.r_[begin, clock[(clock > begin) & (clock < end)], end]
    middles = np.column_stack([np.interp((cuts[1:] + cuts[:-1]) / 2, clock, x) for x in samples.T])
    for sample, dt in zip(middles, np.diff(cuts), strict=True):
        summed.integrateMeasurement(sample[:3], sample[3:], dt)
    return summed


def attitudes(walk: Walk, model: asor.Model) -> Float[np.ndarray, "time 3"]:
    """Those that the gyro alone gives, from the prior's."""
    each = [gtsam.Rot3.Expmap(np.array(model.initial_mean[6:9]))]
    for begin, end in itertools.pairwise(walk.times):
        each.append(each[-1].compose(preintegrated(np.ones(4), walk.imu, begin, end).deltaRij()))
    return np.array(list(map(gtsam.Rot3.Logmap, each)))


def problem(walk: Walk, model: asor.Model, guess: Path) -> Callable[[], Path]:
    """The optimisation, ready to run, with the model's prior and noise. It gives the tag's path.

    It starts at the guessed positions, and at `attitudes`.
    """
    densities = np.sqrt(np.diag(model.dynamics_cov))[[0, 6, 12, 15]]
    gravity = model.dynamics.gravity  # type: ignore[attr-defined]
    mean, cov = np.array(model.initial_mean), np.array(model.initial_cov)
    graph, start, noise = gtsam.NonlinearFactorGraph(), gtsam.Values(), gtsam.noiseModel
    turns, no_bias, pose = attitudes(walk, model), gtsam.imuBias.ConstantBias(), [6, 7, 8, 0, 1, 2]
    first = gtsam.Pose3(gtsam.Rot3.Expmap(turns[0]), mean[:3])
    graph.addPriorPose3(X(0), first, noise.Gaussian.Covariance(cov[pose][:, pose]))
    graph.addPriorVector(V(0), mean[3:6], noise.Gaussian.Covariance(cov[3:6, 3:6]))
    graph.addPriorConstantBias(B(0), no_bias, noise.Gaussian.Covariance(cov[9:, 9:]))
    for index, anchor in enumerate(walk.anchors):
        start.insert(L(index), anchor)
        graph.addPriorPoint3(L(index), anchor, noise.Isotropic.Sigma(3, 1e-5))
    huber, arm = noise.mEstimator.Huber.Create(1.345), gtsam.Pose3(gtsam.Rot3(), LEVER_ARM)
    robust = [
        noise.Robust.Create(huber, noise.Isotropic.Variance(1, variance))
        for variance in np.array(model.measurement_var)
    ]
    for k, ranges in enumerate(walk.ranges):
        if k:
            summed = preintegrated(densities, walk.imu, *walk.times[k - 1 : k + 1], gravity)
            graph.add(
                gtsam.CombinedImuFactor(X(k - 1), V(k - 1), X(k), V(k), B(k - 1), B(k), summed)
            )
        start.insert(X(k), gtsam.Pose3(gtsam.Rot3.Expmap(turns[k]), guess[k]))
        start.insert(V(k), np.zeros(3))
        start.insert(B(k), no_bias)
        for index in np.flatnonzero(np.isfinite(ranges)):
            graph.add(
                gtsam.RangeFactorWithTransform3D(X(k), L(index), ranges[index], robust[index], arm)
            )

    def optimise() -> Path:
        found = gtsam.LevenbergMarquardtOptimizer(graph, start).optimize()
        return np.array([found.atPose3(X(k)).transformFrom(LEVER_ARM) for k in range(len(guess))])

    return optimise
