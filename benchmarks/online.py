"""`Online`: its accuracy beside the whole smoother's, a step's time, and a long run.

python -m benchmarks.online [accuracy] [silence] [speed] [endurance]

`speed` needs filterpy, from the dependency group `peers`.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

import asor_jax as asor
from asor_jax.models import ConstantVelocity, PaperScenario, Range, Simulation, tracking_model
from benchmarks.report import Row, run_parts, timed

RUNS = 100
ANCHORS = np.array([[0.0, 0], [30, 0], [30, 30], [0, 30]])


def _follow(online: asor.Online, measurements: Float[Array, "time sensor"]) -> Any:
    """Every row's estimate. Rows with no readings bring out the last ones."""
    padded = jnp.pad(measurements, ((0, online.lag), (0, 0)), constant_values=jnp.nan)
    estimates = lax.scan(online.step, online.init(), padded)[1]
    return jax.tree.map(lambda table: table[online.lag :], estimates)


@partial(jax.jit, static_argnames="lag")
def _errors(scenario: PaperScenario, lag: int | None) -> Float[Array, " run"]:
    def score(key: Array) -> Array:
        run: Simulation = scenario(key)
        if lag is None:
            mean = asor.smooth(run.model, run.measurements).mean
        else:
            mean = _follow(asor.Online(run.model, lag=lag), run.measurements).mean
        return asor.rmse(mean, run.states, scenario.position)

    return lax.map(score, jax.random.split(jax.random.key(0), RUNS))


def accuracy() -> Iterator[Row]:
    """Position RMSE in metres on the paper's simulation: 50 sensors, the mean of 100 runs."""
    yield "outliers", "whole smoother", "lag 10", "ratio", "lag 0"
    for rate in (0.0, 0.4, 0.8):
        whole, lagged, filtered = (
            float(_errors(PaperScenario(50, rate), lag).mean()) for lag in (None, 10, 0)
        )
        yield f"{rate:.0%}", whole, lagged, lagged / whole, filtered


def _lap(rows: int, seed: int) -> tuple[asor.Model, np.ndarray, np.ndarray]:
    """A circle among four anchors, with ranges good to 0.1 m and a fifth of them outliers."""
    rng, angle = np.random.default_rng(seed), 0.05 * np.arange(rows)
    path = 15 + 10 * np.column_stack([np.cos(angle), np.sin(angle)])
    y = np.linalg.norm(path[:, None] - ANCHORS, axis=2) + rng.normal(0, 0.1, (rows, 4))
    y += (rng.random(y.shape) < 0.2) * rng.normal(0, 5, y.shape)
    motion, sensor = ConstantVelocity(0.05), Range(ANCHORS, 0.01)
    return tracking_model(motion, sensor, [25, 0, 15, 1], np.eye(4), dt=0.5), y, path


def silence() -> Iterator[Row]:
    """Rows from a silence's end until the filter stays within 1 m for ten rows: 100 laps."""
    yield "silent rows", "median", "90th percentile", "worst", "not within 100 rows"
    online = asor.Online(_lap(1, 0)[0])
    follow = jax.jit(lambda y: _follow(online, y).mean[:, ::2])
    for rows in (10, 100, 1000):
        waits = []
        for seed in range(RUNS):
            _, y, path = _lap(1200, seed)
            y[1090 - rows : 1090] = np.nan
            near = np.linalg.norm(follow(y) - path, axis=1)[1090:] < 1
            held = np.convolve(near, np.ones(10), "valid") == 10
            waits.append(held.argmax() if held.any() else len(held))
        figures = *np.percentile(waits, [50, 90, 100]), (np.array(waits) > 100).sum()
        yield rows, *map(int, figures)


def _filterpy(model: asor.Model) -> Callable[[np.ndarray], Any]:
    """Its unscented filter on the paper's simulation, with f and h in NumPy."""
    from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter

    angular, m = np.asarray(model.angular), len(model.measurement_var)
    j = np.arange(1, m // 2 + 1)
    bearings, ranges = (350.0 * np.stack([j - 1, (j + side) % 2]) for side in (0, 1))

    def move(x: np.ndarray, _dt: float) -> np.ndarray:
        velocity, turn = complex(x[1], x[3]), np.exp(1j * x[4])
        gone, velocity = velocity * (turn - 1) / (1j * x[4]), velocity * turn
        return np.array([x[0] + gone.real, velocity.real, x[2] + gone.imag, velocity.imag, x[4]])

    def read(x: np.ndarray) -> np.ndarray:
        angles = np.arctan2(x[2] - bearings[1], x[0] - bearings[0])
        return np.concatenate([angles, np.hypot(x[0] - ranges[0], x[2] - ranges[1])])

    def gap(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.where(angular, (a - b + np.pi) % (2 * np.pi) - np.pi, a - b)

    start = np.array(model.initial_mean)
    assert np.allclose(move(start, 1), model.dynamics(start))
    assert np.allclose(read(start), model.measurement(start))

    def run(measurements: np.ndarray) -> np.ndarray:
        points = MerweScaledSigmaPoints(5, alpha=1.0, beta=2.0, kappa=0.0)
        ukf = UnscentedKalmanFilter(5, m, 1.0, read, move, points, residual_z=gap)
        ukf.x, ukf.P = start.copy(), np.array(model.initial_cov)
        ukf.Q, ukf.R = np.array(model.dynamics_cov), np.diag(model.measurement_var)
        for readings in measurements:
            ukf.predict()
            ukf.update(readings)
        return ukf.x

    return run


def speed() -> Iterator[Row]:
    """Milliseconds a step on the paper's simulation, 50 sensors; plain filters get no outliers."""
    yield "filter", "in a Python loop", "in lax.scan"
    clean, spoiled = (PaperScenario(50, rate)(jax.random.key(0)) for rate in (0.0, 0.4))
    each = 1e3 / len(clean.measurements)
    theirs = timed(_filterpy(clean.model), np.asarray(clean.measurements))
    yield "filterpy's unscented filter", each * theirs.seconds, ""
    for name, run, method, lag in [
        ("Gaussian(), lag 0", clean, asor.Gaussian(), 0),
        ("default, lag 0", spoiled, None, 0),
        ("default, lag 10", spoiled, None, 10),
    ]:
        online, y = asor.Online(run.model, method, lag=lag), np.asarray(run.measurements)
        looped = timed(partial(_loop, jax.jit(online.step)), online.init(), y)
        scanned = timed(jax.jit(partial(lax.scan, online.step)), online.init(), y)
        yield name, each * looped.seconds, each * scanned.seconds


def _loop(step: Callable, state: Any, measurements: np.ndarray) -> None:
    for readings in measurements:
        state, estimate = step(state, readings)
        np.asarray(estimate.mean)  # A live loop waits for each answer.


def endurance() -> Iterator[Row]:
    """A million steps of the lap in float32, with lag 2."""
    yield "steps", "RMSE", "least eigenvalue × 1000", "outlier rate", "bytes of state"
    model, y, path = _lap(1_000_000, 0)
    model = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.float32), model)
    online, part = asor.Online(model, lag=2), 250_000
    state, run = online.init(), jax.jit(partial(lax.scan, online.step))
    for end in range(part, len(y) + 1, part):
        state, got = run(state, y[end - part : end])
        error = np.asarray(got.mean)[:, ::2] - path[np.maximum(got.row, 0)]
        yield (
            end,
            np.sqrt((error**2).sum(1).mean()),
            1e3 * np.linalg.eigvalsh(np.asarray(got.cov)).min(),
            float(got.learned["outlier_rate"].mean()),
            sum(leaf.nbytes for leaf in jax.tree.leaves(state)),
        )


if __name__ == "__main__":
    run_parts(__doc__, [accuracy, silence, speed, endurance])
