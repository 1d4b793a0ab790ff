"""The figures of docs/inertial.md: `python -m benchmarks.inertial [part ...]`."""

import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import asor_jax as asor
from asor_jax import models

from ..report import Row
from . import simulated, walk

HEADINGS = np.arange(8) * np.pi / 4


def _rms(errors: Any) -> float:
    return float(np.sqrt(np.mean(np.square(errors))))


def _span(values: Any) -> str:
    return f"{np.min(values):.3f} to {np.max(values):.3f}"


def tumbling() -> Iterator[Row]:
    """100 tumbling bodies of unknown attitude that read two directions, with 20 % outliers"""
    gyro, readings, truth = map(np.array, zip(*map(simulated.tumble, range(100)), strict=True))
    yield "type", "error (°)", "worst run (°)", "NEES / n", "converged"
    for dtype in (np.float64, np.float32):
        with jax.enable_x64(dtype is np.float64):
            model = simulated.tumbling_model()
            found = asor.smooth_batch(model, readings, inputs=gyro, batched_inputs=True)
            errors = np.degrees(asor.rmse(found, truth, rotations=[0]))
            nees = float(asor.nees(found, truth, rotations=[0]).mean()) / 3
            yield (
                found.mean.dtype.name,
                _rms(errors),
                errors.max(),
                nees,
                int(found.converged.sum()),
            )


def flights() -> Iterator[Row]:
    """Five flights from each heading, which is unknown. Errors are in metres, inside the gaps"""
    yield (
        "heading (°)",
        "IMU",
        "worst run",
        "ranges alone",
        "NEES / 3 there",
        "NEES / 15",
        "doubted",
    )
    sensor = models.Range(simulated.ANCHORS, simulated.RANGE_STD**2)
    # Ranges alone get whichever of these suits each run's truth best.
    rivals = [
        models.tracking_model(
            motion(noise, 3),
            sensor,
            np.kron([0, 0, 3], np.eye(motion.order)[0]),
            np.eye(3 * motion.order),
            dt=0.1,
        )
        for motion in (models.ConstantVelocity, models.ConstantAcceleration)
        for noise in (0.1, 0.3, 1, 3)
    ]

    def scores(run: simulated.Flight) -> tuple[float, ...]:
        model, steps = simulated.flight_model(run)
        with warnings.catch_warnings(record=True) as doubts:
            warnings.simplefilter("always")
            found = asor.smooth(model, run.ranges, inputs=steps)
        with warnings.catch_warnings(action="ignore"):
            alone = [
                asor.smooth(each, run.ranges).mean[:, :: len(each.initial_mean) // 3]
                for each in rivals
            ]
        tags = walk.tag_of(found.mean, simulated.LEVER_ARM), *alone
        errors = [_rms(np.linalg.norm((tag - run.tag)[run.gaps], axis=1)) for tag in tags]
        inside = jax.tree.map(lambda x: x[run.gaps] if x.shape[:1] == run.gaps.shape else x, found)
        nees = (
            asor.nees(inside, run.states[run.gaps], range(3)) / 3,
            asor.nees(found, run.states, rotations=[6]) / 15,
        )
        return errors[0], min(errors[1:]), *nees, bool(doubts)

    for index, heading in enumerate(HEADINGS):
        runs = [simulated.flight(100 + 5 * index + k, heading) for k in range(5)]
        ours, alone, inside, whole, doubted = np.array(list(map(scores, runs))).T
        yield (
            round(np.degrees(heading)),
            _rms(ours),
            ours.max(),
            _rms(alone),
            inside.mean(),
            whole.mean(),
            int(doubted.sum()),
        )
