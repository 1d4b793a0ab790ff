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


def real_walk() -> Iterator[Row]:
    """The walk, calibrated anew from each of four headings, which are unknown. Errors in metres"""
    from . import peer

    whole, headings = walk.load(), np.radians(112.5) * np.arange(4)
    gaps = simulated.gaps_in(whole.times)
    yield "ranges", "smoother", "all rows", "the gaps' rows"
    for name, run in ("all", whole), ("with gaps", whole.without(gaps)):
        guess, steps = run.ranges_model()
        learned = asor.calibrate(guess, run.ranges, inputs=steps)
        alone = np.array(asor.smooth(learned, run.ranges, inputs=steps).mean[:, ::2])
        tags: dict[str, list] = {"ranges alone": [alone]}
        for heading in headings:
            guess, steps = run.inertial_model(heading=heading)
            learned = asor.calibrate(guess, run.ranges, inputs=steps)
            for label, model in ("guessed", guess), ("calibrated", learned):
                ours = walk.tag_of(asor.smooth(model, run.ranges, inputs=steps).mean)
                tags.setdefault(f"Inertial, {label}", []).append(ours)
                tags.setdefault(f"GTSAM, {label}", []).append(peer.problem(run, model, alone)())
        for label, each in sorted(tags.items()):
            errors = list(map(run.errors, each))
            yield name, label, *(_span([_rms(x[at]) for x in errors]) for at in (slice(None), gaps))


def speed() -> Iterator[Row]:
    """One compiled solve of the walk under the guessed noise, beside GTSAM's optimisation alone"""
    from . import peer

    run = walk.load()
    unknown, steps = run.inertial_model()
    solve = jax.jit(
        lambda model, *rest: asor.smooth(model, run.ranges, rest[0], inputs=steps, start=rest[1])
    )
    found = solve(unknown, None, None)
    forward = models.rotate(found.mean[0, 6:9], [1, 0, 0])
    known, _ = run.inertial_model(heading=np.arctan2(forward[1], forward[0]), heading_std=0.3)
    guess, dts = run.ranges_model()
    with warnings.catch_warnings(action="ignore"):
        places = np.array(asor.smooth(guess, run.ranges, inputs=dts).mean[:, ::2])
    theirs = timed(peer.problem(run, known, places))
    start = np.hstack([places, 0 * places, peer.attitudes(run, known), 0 * places, 0 * places])
    yield "solve", "sweeps", "ms", "GTSAM's time over it", "error (m)"
    yield "GTSAM", "", round(1e3 * theirs.seconds), 1.0, _rms(run.errors(theirs.result))
    for name, given in {
        "Huber, from GTSAM's start": (known, asor.Huber(), start),
        "the default, from that start": (known, None, start),
        "the default, with no start or heading": (unknown, None, None),
    }.items():
        ours = timed(solve, *given)
        error, ratio = (
            _rms(run.errors(walk.tag_of(ours.result.mean))),
            theirs.seconds / ours.seconds,
        )
        yield name, int(ours.result.iterations), round(1e3 * ours.seconds), ratio, error


def growth() -> Iterator[Row]:
    """A flight of unknown heading at ten times the rows, in six sweeps"""
    yield "rows", "ms", "ratio", "MB", "ratio"
    costs = []
    for seconds in (60, 600):
        run = simulated.flight(0, 1.0, seconds)
        model, steps = simulated.flight_model(run)
        solve = jax.jit(lambda m, y, u: asor.smooth(m, y, inputs=u, tol=0.0, max_iters=6))
        compiled = solve.lower(model, run.ranges, steps).compile()
        ms = 1e3 * timed(compiled, model, run.ranges, steps).seconds
        costs.append((ms, size := peak_bytes(compiled.memory_analysis()) / 1e6))
        yield len(run.times), round(ms), ms / costs[0][0], size, size / costs[0][1]


if __name__ == "__main__":
    run_parts(__doc__, [tumbling, flights, real_walk, speed, growth])
