"""A window as a `Model`: learn its parameters, smooth it, and estimate between its fixes.

The state is [x, ẋ, y, ẏ] on the window's chart. All arrays are padded with empty rows of no
duration, and all numbers are arguments, so one compilation serves every window. Under `jit` the
library gives no warnings; `findings.py` puts the doubts in a track's own terms.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

import asor_jax as asor
from asor_jax import models
from asor_jax.logs.fixes.globe import clockwise, times
from asor_jax.logs.fixes.tracking.odds import outlier_odds
from asor_jax.logs.fixes.tracking.parameters import TrackParameters, first_guess, wide_prior
from asor_jax.logs.fixes.tracking.series import ProjectedWindow, marginal_variances
from asor_jax.logs.running.programs import Program

_MOTION = ("dynamics_scale", "damping_time", "manoeuvres", "repeats")
# While the noise is still too wide no jump is gross, and jumps would be learned as manoeuvres.
_LEARNING, _SMOOTHING = asor.Adaptive(together=2), asor.Adaptive(together=2, gross=True)
_LEVEL = 1  # Even a small file is padded to too many rows for code that is not optimised.
_TOL = 0.05
_LEARNING_TOL, _MOST_ROUNDS = 0.3, 40


class FixInputs(NamedTuple):
    """The model's inputs."""

    step: Float[np.ndarray, "*row"]  # Seconds since the row before.
    axes: Float[np.ndarray, "*row 2 2"]  # Takes the position to the axes of the error ellipse.


class FixData(NamedTuple):
    initial_mean: Float[np.ndarray, " 4"]
    initial_cov: Float[np.ndarray, "4 4"]
    readings: Float[np.ndarray, "row sensor"]
    variances: Float[np.ndarray, "row sensor"]  # Before the factors in `TrackParameters`.
    odds: Float[np.ndarray, "row sensor"]
    inputs: FixInputs


class States(NamedTuple):
    mean: Float[np.ndarray, "row 4"]
    cov: Float[np.ndarray, "row 4 4"]


def learn(
    projected: ProjectedWindow, guess: TrackParameters, rows: int, with_noise: bool
) -> TrackParameters:
    arguments = _learning_arguments(projected, guess, rows, with_noise)
    return TrackParameters(*map(float, _learn(*arguments, level=_LEVEL)))


def smooth(projected: ProjectedWindow, parameters: TrackParameters, rows: int) -> asor.Posterior:
    """The posterior of the padded rows, in NumPy's arrays."""
    return _smooth(_data(projected, rows), _traced(parameters), level=_LEVEL)


def prepare(projected: ProjectedWindow, rows: int, with_noise: bool, between: bool) -> None:
    """Compile side by side what `learn`, `smooth` and, if `between`, `states_at` will need."""
    guess, data = _traced(first_guess(projected)), _data(projected, rows)
    _learn.prepare(*_learning_arguments(projected, guess, rows, with_noise), level=_LEVEL)
    found = _smooth.prepare(data, guess, level=_LEVEL)
    if between:
        _interpolate.prepare(data, guess, found, *np.zeros((2, rows)), level=_LEVEL)


def states_at(
    seconds: Float[np.ndarray, " time"],
    projected: ProjectedWindow,
    parameters: TrackParameters,
    found: asor.Posterior,
) -> States:
    """The states at other times, none of them before the first fix."""
    rows = len(found.mean)
    given = _data(projected, rows), _traced(parameters), found
    times = np.pad(projected.seconds, (0, rows - len(projected.seconds)), "edge")
    chunks = np.pad(seconds, (0, -len(seconds) % rows), "edge").reshape(-1, rows)
    parts = [_interpolate(*given, times, chunk, level=_LEVEL) for chunk in chunks]
    return States(*(np.concatenate(each)[: len(seconds)] for each in zip(*parts, strict=True)))


def _learning_arguments(
    projected: ProjectedWindow, guess: TrackParameters, rows: int, with_noise: bool
) -> tuple[FixData, TrackParameters, tuple[str, ...]]:
    """`calibrate` learns a damping time only for a ready model, whose axes are the chart's."""
    level = projected._replace(stds=np.sqrt(marginal_variances(projected)), tilt=0 * projected.tilt)
    names = (*_MOTION, "measurement_scale") if with_noise else _MOTION
    return _data(level, rows), _traced(guess), names


def _data(projected: ProjectedWindow, rows: int) -> FixData:
    axes, readings = clockwise(-projected.tilt), projected.readings.copy()
    tilted = projected.tilt != 0  # The others may have a NaN, which a product would spread.
    readings[tilted, :2] = times(axes[tilted], readings[tilted, :2])
    steps = np.diff(projected.seconds, prepend=projected.seconds[0])
    odds = np.ones_like(readings)  # A velocity is an average reading.
    odds[:, :2] = outlier_odds(projected)[:, None]
    data = FixData(
        *wide_prior(projected), readings, projected.stds**2, odds, FixInputs(steps, axes)
    )
    return _padded(data, rows)


def _padded(data: FixData, rows: int) -> FixData:
    def pad(table: np.ndarray, fill: float) -> np.ndarray:
        return np.concatenate([table, np.full((rows - len(table), *table.shape[1:]), fill)])

    step, axes = data.inputs
    return data._replace(
        readings=pad(data.readings, np.nan),
        variances=pad(data.variances, np.median(data.variances)),
        odds=pad(data.odds, 1),
        inputs=FixInputs(pad(step, 0), pad(axes, 0)),
    )


def _traced(parameters: TrackParameters) -> TrackParameters:
    """A Python float would be compiled in."""
    return jax.tree.map(lambda size: np.asarray(size, float), parameters)


def _variances(data: FixData, parameters: TrackParameters) -> Float[Array, "row sensor"]:
    factors = jnp.array([parameters.noise, parameters.velocity_noise]).repeat(2)
    return data.variances * factors[: data.variances.shape[1]] ** 2


@Program
def _learn(data: FixData, guess: TrackParameters, names: tuple[str, ...]) -> tuple[Array, ...]:
    model = _ready_model(data, guess)
    found = asor.calibrate(
        model,
        data.readings,
        _LEARNING,
        inputs=data.inputs.step,
        learn=names,
        # A rule of thumb made the guess, so it must not stay. Its noise is the limit.
        priors=asor.Priors(odds_guess=0.0, most_noise=1.0),
        tol=_LEARNING_TOL,
        max_iters=_MOST_ROUNDS,
    )
    return _read_off(found, model, guess)


def _ready_model(data: FixData, guess: TrackParameters) -> asor.Model:
    sensor: models.Position | models.Stack = models.Position(1.0)
    if data.readings.shape[1] > 2:
        sensor = models.Stack(sensor, models.Velocity(1.0))
    motion = models.DampedVelocity(guess.density, guess.damping_time)
    model = models.tracking_model(motion, sensor, *data[:2])
    return model.replace(measurement_var=_variances(data, guess), outlier_odds=data.odds)


def _read_off(found: Any, model: asor.Model, guess: TrackParameters) -> tuple[Array, ...]:
    """The parameters, from f and Q: over a step dt, a velocity falls by exp(−dt / time)."""
    step = guess.damping_time / 1000
    time = -step / jnp.log(found.dynamics(jnp.ones(4), step)[1])
    density = found.dynamics_cov(step)[1, 1] / models.DampedVelocity(1.0, time).cov(step)[1, 1]
    factors = jnp.sqrt(found.measurement_var[0] / model.measurement_var[0])
    noises = guess.noise * factors[0], guess.velocity_noise * factors[-1]
    return density, time, found.manoeuvres.spread, found.manoeuvres.time, *noises


class _Dynamics(eqx.Module):
    motion: models.DampedVelocity

    def __call__(self, state: Float[Array, " 4"], row: FixInputs) -> Float[Array, " 4"]:
        return self.motion(state, row.step)


class _DynamicsCov(eqx.Module):
    """Not a method of `_Dynamics`, as the cache could not pickle that."""

    motion: models.DampedVelocity

    def __call__(self, row: FixInputs) -> Float[Array, "4 4"]:
        return self.motion.cov(row.step)


def _read_place(state: Float[Array, " 4"], row: FixInputs) -> Float[Array, " 2"]:
    return row.axes[:, 0] * state[0] + row.axes[:, 1] * state[2]


def _read_both(state: Float[Array, " 4"], row: FixInputs) -> Float[Array, " 4"]:
    return jnp.concatenate([_read_place(state, row), state[1::2]])


def _step_of(row: FixInputs) -> Float[np.ndarray, ""]:
    return row.step


def _model(data: FixData, parameters: TrackParameters) -> asor.Model:
    manoeuvres = asor.Manoeuvres(parameters.spread, parameters.manoeuvre_time)
    motion = models.DampedVelocity(parameters.density, parameters.damping_time)
    return asor.Model(
        data.initial_mean,
        data.initial_cov,
        _Dynamics(motion),
        _DynamicsCov(motion),
        _read_both if data.readings.shape[1] > 2 else _read_place,
        _variances(data, parameters),
        errors=asor.SensorErrors(repeats=1.0),
        manoeuvres=manoeuvres,
        time_step=_step_of,
        outlier_odds=data.odds,
    )


@Program
def _smooth(data: FixData, parameters: TrackParameters) -> asor.Posterior:
    model = _model(data, parameters)
    return asor.smooth(model, data.readings, _SMOOTHING, inputs=data.inputs, tol=_TOL)


@Program
def _interpolate(
    data: FixData, parameters: TrackParameters, found: asor.Posterior, times: Array, at: Array
) -> tuple[Array, Array]:
    model, part = _model(data, parameters), lambda row, step: row._replace(step=step)
    return asor.interpolate(model, found, times, at, inputs=data.inputs, with_step=part)
