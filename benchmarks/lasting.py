"""Simulated recordings with errors that real ones have: lasting, sparse, or of a turning target."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.linalg import block_diag
from scipy.signal import lfilter

import asor_jax as asor
from asor_jax.models import ConstantVelocity, Range, tracking_model

RADIUS, NOISE, STEP, DENSITY, DRIFT_TIME = 40.0, 0.1, 0.2, 0.02, 10.0


class Case(NamedTuple):
    model: asor.Model  # the true Q and R, and no lasting errors
    measurements: Float[np.ndarray, "time sensor"]
    states: Float[np.ndarray, "time state"]


def coverage(posterior: asor.Posterior, states: Float[np.ndarray, "time state"]) -> float:
    """The share of the rows whose 95 % ellipse holds the true position, states 0 and 2."""
    error = np.asarray(posterior.mean[:, :3:2] - states[:, :3:2])
    whitened = np.linalg.solve(np.asarray(posterior.cov[:, :3:2, :3:2]), error[..., None])[..., 0]
    return float(np.mean((error * whitened).sum(1) < -2 * np.log(0.05)))


def _ring(anchors: int) -> asor.Model:
    angles = 2 * np.pi * np.arange(anchors) / anchors
    sensor = Range(RADIUS * np.column_stack([np.cos(angles), np.sin(angles)]), NOISE**2)
    cov = np.diag([25, 0.04, 25, 0.04])
    return tracking_model(ConstantVelocity(DENSITY), sensor, np.zeros(4), cov, dt=STEP)


def _distances(model: asor.Model, states: Float[np.ndarray, "time 4"]) -> np.ndarray:
    anchors = np.asarray(model.measurement.sensor.anchors)
    return np.linalg.norm(states[:, None, ::2] - anchors, axis=2)


def ranges(
    seed: int,
    *,
    anchors: int = 6,
    rows: int = 300,
    offset: float = 0.0,
    gain: float = 0.0,
    bias: float = 0.2,
    drift: float = 0.15,
    growth: float = 0.0,
) -> Case:
    """A target in a ring of anchors. 15 % of the ranges are too long, by 3 m on average."""
    random, model = np.random.default_rng(seed), _ring(anchors)
    states = [random.multivariate_normal(model.initial_mean, model.initial_cov)]
    move = np.kron(np.eye(2), [[1, STEP], [0, 1]])
    for shock in random.multivariate_normal(np.zeros(4), model.dynamics_cov, rows - 1):
        states.append(move @ states[-1] + shock)
    ideal, kept = _distances(model, np.array(states)), np.exp(-STEP / DRIFT_TIME)
    shocks = random.standard_normal(ideal.shape)
    shocks[1:] *= np.sqrt(1 - kept**2)
    errors = drift * lfilter([1], [1, -kept], shocks, axis=0) + random.normal(0, NOISE, ideal.shape)
    readings = (1 + gain) * ideal + offset + random.normal(0, bias, anchors)
    readings += (ideal / RADIUS) ** growth * errors
    readings += (random.random(ideal.shape) < 0.15) * random.exponential(3, ideal.shape)
    return Case(model, readings, np.array(states))


class _Linear(eqx.Module):
    matrix: Float[Array, "state state"]

    def __call__(self, state: Float[Array, " state"]) -> Float[Array, " state"]:
        return self.matrix @ state


class _WithErrors(eqx.Module):
    ideal: eqx.Module

    def __call__(self, state: Float[Array, " state"]) -> Float[Array, " sensor"]:
        return self.ideal(state[:4]) + state[4:].reshape(2, -1).sum(0)


def informed(case: Case, bias: float = 0.2, drift: float = 0.15) -> asor.Posterior:
    """The default, with each anchor's bias and drift in its state, and told their sizes."""
    model, identity = case.model, np.eye(case.measurements.shape[1])
    kept, move = np.exp(-STEP / DRIFT_TIME), np.kron(np.eye(2), [[1, STEP], [0, 1]])
    augmented = asor.Model(
        np.zeros(4 + 2 * len(identity)),
        block_diag(model.initial_cov, bias**2 * identity, drift**2 * identity),
        _Linear(jnp.array(block_diag(move, identity, kept * identity))),
        block_diag(model.dynamics_cov, 0 * identity, drift**2 * (1 - kept**2) * identity),
        _WithErrors(model.measurement),
        model.measurement_var,
    )
    return asor.smooth(augmented, case.measurements)


def manoeuvring(seed: int, rows: int = 300) -> Case:
    """Straight legs at a steady speed, with a turn of a right angle in a second between them."""
    random, model = np.random.default_rng(seed), _ring(6)
    turning = (np.arange(rows) + random.integers(50)) % 50 < 5
    heading = random.uniform(0, 2 * np.pi) + np.cumsum(turning) * np.pi / 10
    velocity = 2 * np.column_stack([np.cos(heading), np.sin(heading)])
    position = STEP * (np.cumsum(velocity, 0) - (velocity + velocity[0]) / 2)
    states = np.stack([position, velocity], 2).reshape(rows, 4)
    ideal = _distances(model, states)
    outliers = (random.random(ideal.shape) < 0.15) * random.exponential(3, ideal.shape)
    model = model.replace(initial_cov=np.diag([25, 4, 25, 4]))
    return Case(model, ideal + random.normal(0, NOISE, ideal.shape) + outliers, states)


_RECEIVERS = np.random.default_rng(11).uniform(-100, 100, (16, 2))


def _next_ping(state: Float[Array, " 3"]) -> Float[Array, " 3"]:
    return state.at[2].set(0)


def _arrivals(state: Float[Array, " 3"]) -> Float[Array, " receiver"]:
    return state[2] + jnp.linalg.norm(_RECEIVERS - state[:2], axis=1)


def pings(seed: int, heard: float, outlier_rate: float = 0.0) -> Case:
    """Arrivals, in metres, of pings sent at unknown times. The model omits the biases."""
    random, rows = np.random.default_rng(seed), 120
    steps = np.diag([150, 150, 200**2])
    model = asor.Model(np.zeros(3), np.diag([1e4, 1e4, 4e4]), _next_ping, steps, _arrivals, 1.0)
    states = np.column_stack(
        [random.normal(0, 5, (rows, 2)).cumsum(0), random.normal(0, 100, rows)]
    )
    readings = states[:, 2:] + np.linalg.norm(states[:, None, :2] - _RECEIVERS, axis=2)
    readings += random.normal(0, 1, 16) + random.normal(0, 0.5, readings.shape)
    readings += (random.random(readings.shape) < outlier_rate) * random.exponential(20, (rows, 16))
    return Case(model, np.where(random.random(readings.shape) < heard, readings, np.nan), states)
