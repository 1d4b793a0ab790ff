"""Simulated range logs, and the track that the library gives when it is told their true model."""

from typing import NamedTuple

import equinox as eqx
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int
from scipy.linalg import expm

import asor_jax as asor
from asor_jax.models import Range

HEIGHT = 1.0
RANGE_STD = 0.1
OUTLIER_RATE = 0.1


class Mover(NamedTuple):
    """On each axis a damped spring, driven by white noise, so that the tag stays on its site."""

    site: float  # Metres from the middle to the anchors.
    speed: float  # Metres a second on each axis, while it moves.
    memory: float  # Seconds for which it keeps a velocity.
    drift: float = 0.0  # The density of a random walk on top, in m²/s.
    moving: float = 1.0  # The share of each minute in which it moves.


MOVERS = {
    "walker": Mover(site=15.0, speed=1.0, memory=5.0),
    "car": Mover(site=150.0, speed=8.0, memory=30.0),
    "still": Mover(site=10.0, speed=0.0, memory=1.0, drift=1e-4, moving=0.0),
    "stop-and-go": Mover(site=10.0, speed=0.7, memory=3.0, drift=1e-4, moving=0.15),
}


class SimulatedLog(NamedTuple):
    """One reading a row. A state is [x, ẋ, y, ẏ], and entry k of a matrix the step into row k."""

    positions: Float[np.ndarray, "anchor 3"]
    seconds: Float[np.ndarray, " time"]
    anchor: Int[np.ndarray, " time"]
    ranges: Float[np.ndarray, " time"]
    states: Float[np.ndarray, "time 4"]
    transitions: Float[np.ndarray, "time 2 2"]
    covs: Float[np.ndarray, "time 2 2"]

    @property
    def anchors(self) -> pd.DataFrame:
        return pd.DataFrame(self.positions, columns=[*"xyz"]).rename_axis("id").reset_index()

    @property
    def log(self) -> pd.DataFrame:
        return pd.DataFrame({"time (s)": self.seconds, "anchor": self.anchor, "range": self.ranges})

    @property
    def truth(self) -> pd.DataFrame:
        x, y = self.states[:, ::2].T
        return pd.DataFrame({"time (s)": self.seconds, "x": x, "y": y})

    def informed_rmse(self) -> float:
        return float(asor.rmse(self.informed_posterior(), self.states, (0, 2)))

    def informed_posterior(self) -> asor.Posterior:
        """That of `smooth` given the true start, dynamics and noise, and when the tag moves."""
        sensor = Range(self.positions, RANGE_STD**2, height=HEIGHT)
        model = asor.Model(
            self.states[0],
            0.01 * np.eye(4),
            _move,
            np.kron(np.eye(2), self.covs),
            _Watch(sensor),
            sensor.variance,
        )
        readings = np.full((len(self.seconds), len(self.positions)), np.nan)
        readings[np.arange(len(readings)), self.anchor] = self.ranges
        return asor.smooth(model, readings, inputs=self.transitions)


def _move(state: Float[Array, " 4"], transition: Float[Array, "2 2"]) -> Float[Array, " 4"]:
    return (state.reshape(2, 2) @ transition.T).ravel()


class _Watch(eqx.Module):
    sensor: Range

    def __call__(self, state: Float[Array, " 4"], _: Array) -> Float[Array, " anchor"]:
        return self.sensor(state[::2])


def simulate_log(
    mover: Mover, rate: float, readings: int, seed: int, anchors: int = 6
) -> SimulatedLog:
    """The anchors answer in turn, `rate` times a second in all, but for three silences of 30 s.

    An outlier is a blocked path, too long by 3 m on average.
    """
    random = np.random.default_rng(seed)
    angles = 2 * np.pi * (np.arange(anchors) + random.uniform(-0.3, 0.3, anchors)) / anchors
    ring = mover.site * np.column_stack([np.cos(angles), np.sin(angles)])
    positions = np.column_stack([ring, random.uniform(2, 3, anchors)])

    steps = random.integers(5, 16, readings) / (10 * rate)
    steps[random.integers(readings // 10, readings, 3)] = 30.0
    seconds = np.cumsum(steps).round(6)
    moving = (seconds + random.uniform(0, 60)) % 60 < 60 * mover.moving
    kinds, kind = np.unique(np.column_stack([steps, moving]), axis=0, return_inverse=True)
    transitions, covs = map(np.array, zip(*(_step(mover, *pair) for pair in kinds), strict=True))
    factors = np.linalg.cholesky(covs + 1e-20 * np.eye(2))
    shocks = factors[kind] @ random.standard_normal((readings, 2, 2))

    states = np.empty((readings, 2, 2))
    state = np.array([[mover.site / 4], [mover.speed * moving[0]]]) * random.standard_normal((2, 2))
    for k in range(readings):
        states[k] = state = transitions[kind[k]] @ state + shocks[k]

    anchor = np.arange(readings) % anchors
    tag = np.column_stack([states[:, 0], np.full(readings, HEIGHT)])
    ranges = np.linalg.norm(tag - positions[anchor], axis=1) + random.normal(0, RANGE_STD, readings)
    ranges += (random.random(readings) < OUTLIER_RATE) * random.exponential(3.0, readings)
    path = states.swapaxes(1, 2).reshape(readings, 4)
    return SimulatedLog(positions, seconds, anchor, ranges, path, transitions[kind], covs[kind])


def _step(
    mover: Mover, dt: float, moving: bool
) -> tuple[Float[np.ndarray, "2 2"], Float[np.ndarray, "2 2"]]:
    """One axis's exact transition and noise, from its stationary covariance."""
    drift = np.diag([mover.drift * dt, 0])
    if not moving:
        return np.diag([1.0, 0.0]), drift
    stationary = np.diag([mover.site / 3, mover.speed]) ** 2
    spring = np.array([[0, 1], [-stationary[1, 1] / stationary[0, 0], -1 / mover.memory]])
    transition = expm(dt * spring)
    cov = stationary - transition @ stationary @ transition.T
    return transition, (cov + cov.T) / 2 + drift
