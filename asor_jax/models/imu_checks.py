"""Check an IMU's samples against the rows' times, and against gravity for their units."""

import warnings
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from asor_jax.backend import jit
from asor_jax.checks import check_range, is_traced, under_transformation
from asor_jax.linalg.rotations import Quaternion, exp
from asor_jax.smoothing.doubts import DoubtfulResult

# A common gyro's full scale, 2,000°/s, in radians a second.
_FASTEST = 35.0
# Over half of so many seconds, a change of velocity is small beside what gravity would add.
_STRETCH, _STRETCHES, _BINS = 10.0, 15, 200
# More samples than this in a row may not be missing without a word.
_DROPOUT = 10


def check_samples(times: Any, imu_times: Any, accel: Any, gyro: Any) -> None:
    for name, clock, least in (("times", times, 1), ("imu_times", imu_times, 2)):
        if clock.ndim != 1 or len(clock) < least:
            raise ValueError(f"{name} must list at least {least} times, got shape {clock.shape}.")
        check_range(name, clock)
        if not is_traced(clock) and (back := np.diff(np.asarray(clock, float)) < 0).any():
            raise ValueError(f"{name} must be in order, but entry {back.argmax() + 1} goes back.")
    for name, table in (("accel", accel), ("gyro", gyro)):
        if table.shape != (len(imu_times), 3):
            raise ValueError(
                f"{name} must have shape (len(imu_times), 3) = ({len(imu_times)}, 3), a row for "
                f"each sample, got {table.shape}."
            )
        check_range(f"{name} (leave out the samples that were lost)", table)
    if is_traced((times, imu_times)):
        return
    times, imu_times = np.asarray(times, float), np.asarray(imu_times, float)
    allowed = _DROPOUT * (imu_times[-1] - imu_times[0]) / (len(imu_times) - 1)
    if times[0] < imu_times[0] - allowed or times[-1] > imu_times[-1] + allowed:
        raise ValueError(
            f"The IMU's samples run from {imu_times[0]:.10g} to {imu_times[-1]:.10g}, but the rows "
            f"from {times[0]:.10g} to {times[-1]:.10g}. Give both in seconds on one clock, and "
            "leave out the rows that the IMU does not cover."
        )


def warn_of_samples(times: Any, imu_times: Any, samples: Any, gravity: Any) -> None:
    """These are no errors, since a body may really fall or spin."""
    if under_transformation():
        return
    times, imu_times = np.asarray(times, float), np.asarray(imu_times, float)
    findings = (
        _dropout(times, imu_times),
        _units(imu_times, np.asarray(samples), abs(float(gravity))),
    )
    for finding in filter(None, findings):
        warnings.warn(finding, DoubtfulResult, stacklevel=4)


def _dropout(times: Float[np.ndarray, " time"], imu_times: Float[np.ndarray, " sample"]) -> str:
    gaps = np.diff(imu_times.clip(times[0], times[-1]))
    if gaps.max() <= _DROPOUT * np.ptp(imu_times) / len(gaps):
        return ""
    return (
        f"The IMU has no sample for {gaps.max():.3g} s after {imu_times[gaps.argmax()]:.10g}. A "
        "straight line stands in for them, so the path is too sure there. Smooth the two parts "
        "apart, or give the model manoeuvres."
    )


def _units(
    imu_times: Float[np.ndarray, " sample"], samples: Float[np.ndarray, "sample 6"], gravity: float
) -> str:
    force = np.median(np.linalg.norm(samples[:, :3], axis=1))
    if gravity and not 1 / 3 < force / gravity < 3:
        return (
            f"accel is usually {force:.3g}, but an IMU that is not falling reads gravity, "
            f"{gravity:.3g}. It must be in m/s², with gravity left in. If it is in g, multiply it "
            "by 9.80665."
        )
    in_degrees = "gyro must be in radians a second. If it is in degrees, pass np.radians(gyro)."
    if (fastest := np.abs(samples[:, 3:]).max()) > _FASTEST:
        return f"The gyro reads up to {fastest:.3g}, past the range of most. {in_degrees}"
    if (spacing := np.ptp(imu_times) / (len(imu_times) - 1)) > 1:
        return (
            f"The IMU's samples are {spacing:.3g} apart. times and imu_times must be in seconds, "
            "not in milliseconds or ticks."
        )
    if gravity:
        as_given, if_degrees = _wander(_in_bins(imu_times, samples), np.array([1, np.pi / 180]))
        if as_given > gravity / 2 and as_given > 2 * if_degrees:
            return f"By the gyro's turns, gravity does not keep its direction. {in_degrees}"
    return ""


def _in_bins(
    imu_times: Float[np.ndarray, " sample"], samples: Float[np.ndarray, "sample 6"]
) -> Float[np.ndarray, "bin stretch 6"]:
    """Stretches from all over the recording, each in bins: the mean force, and the whole turn."""
    length = min(_STRETCH, np.ptp(imu_times))
    starts = np.linspace(imu_times[0], imu_times[-1] - length, _STRETCHES)
    edges = starts + np.linspace(0, length, _BINS + 1)[:, None]
    sums = np.cumsum(samples * np.diff(imu_times, prepend=imu_times[0])[:, None], axis=0)
    bins = np.diff(np.stack([np.interp(edges, imu_times, each) for each in sums.T], -1), axis=0)
    return bins / np.repeat([max(length, 1e-9) / _BINS, 1], 3)


@partial(jit, level=lambda *_: 0)
def _wander(bins: Float[Any, "bin stretch 6"], units: Float[Any, " unit"]) -> Float[Array, " unit"]:
    """How far the mean force usually differs between a stretch's halves, in a frame that the gyro
    holds still; for each unit that the gyro might have."""

    def step(attitude: Quaternion, one: Float[Array, "stretch 6"]) -> tuple[Quaternion, Array]:
        return attitude.times(exp(units[:, None, None] * one[None, :, 3:])), attitude.apply(
            one[None, :, :3]
        )

    start = exp(jnp.zeros((len(units), _STRETCHES, 3), bins.dtype))
    early, late = (half.mean(0) for half in jnp.split(lax.scan(step, start, bins)[1], 2))
    return jnp.median(jnp.linalg.norm(late - early, axis=-1), axis=1)
