"""Drawn problems that no model of the library describes exactly. A seed fixes each one."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.random import Generator

ROWS, ROWS_OF_LAPS = 256, 1024
TAG_HEIGHT = 1.0  # What the model is told. The true height wobbles around it.
# Each rig's anchors. Seeds take the rigs in turn, and two sizes keep the compilations few.
RIGS = {"square": 4, "ring": 8, "quadrilateral": 4, "corridor": 8}


class RangeProblem(NamedTuple):
    rig: str
    anchors: Float[np.ndarray, "anchor 3"]
    seconds: Float[np.ndarray, " time"]
    ranges: Float[np.ndarray, "time anchor"]
    truth: Float[np.ndarray, "time 3"]
    offset: float
    gain: float


class FixProblem(NamedTuple):
    seconds: Float[np.ndarray, " time"]
    fixes: Float[np.ndarray, "time 2"]
    truth: Float[np.ndarray, "time 2"]


def draw_ranges(seed: int, laps: bool = False) -> RangeProblem:
    """A tag among anchors. Half of the kits have an offset, and half a gain; a few are large.

    With `laps` the recording is longer, and the tag goes the same way again and again.
    """
    random = np.random.default_rng([0, seed])
    rig, size = rig_of(seed), _log_uniform(random, 3, 20)
    anchors = draw_rig(random, rig, size)
    seconds = draw_times(random, _log_uniform(random, 0.1, 0.5), ROWS_OF_LAPS if laps else ROWS)
    speed = size / random.uniform(4, 18)
    reach = 0.7 * np.abs(anchors[:, :2]).max(0)
    path = (draw_laps if laps else draw_path)(random, seconds, reach, speed)
    wobble = random.uniform(0, 0.25) * np.sin(seconds * random.uniform(0.3, 3))
    truth = np.column_stack([path, TAG_HEIGHT + wobble])

    offset = random.choice([0, 0.25, 2.0], p=[0.5, 0.4, 0.1]) * random.standard_normal()
    offset = abs(offset) if offset < -0.5 else offset  # Or short ranges would be negative.
    gain = random.choice([0, 0.01, 0.05], p=[0.5, 0.4, 0.1]) * random.standard_normal()
    noise = _log_uniform(random, 0.02, 0.2)
    sight = truth[:, None] - anchors
    ranges = (1 + gain) * np.linalg.norm(sight, axis=2) + offset
    ranges += noise * random.uniform(0, 1) * antenna_pattern(random, sight)
    ranges += noise * random.uniform(0, 0.7) * random.standard_normal(len(anchors))
    ranges += noise * random.uniform(0.7, 1.4, len(anchors)) * random.standard_normal(ranges.shape)
    blocked = _bursts(random, ranges.shape, random.uniform(0, 0.2), random.choice([1, 1, 5]))
    ranges += blocked * random.exponential(_log_uniform(random, 0.5, 4), ranges.shape)
    ranges = as_logged(random, ranges, noise)
    ranges[random.random(ranges.shape) < random.uniform(0, 0.2)] = np.nan
    return RangeProblem(rig, anchors, seconds, ranges, truth, float(offset), float(gain))


def draw_fixes(seed: int) -> FixProblem:
    """A receiver that moves 1 to 1,000 times its noise in a step, with an error that wanders."""
    random = np.random.default_rng([1, seed])
    step, noise = _log_uniform(random, 1, 600), _log_uniform(random, 2, 30)
    stride = noise * _log_uniform(random, 1, 1000)
    seconds = draw_times(random, step)
    reach = np.full(2, stride * _log_uniform(random, 4, 30))
    truth = draw_path(random, seconds, reach, stride / step)
    phases = seconds[:, None] / (step * random.uniform(3, 30, 2)) + random.uniform(0, 2 * np.pi, 2)
    errors = random.standard_normal(truth.shape) + random.uniform(0, 1) * np.sin(phases)
    wild = _bursts(random, (ROWS, 1), random.choice([0, 0.03, 0.1]), random.choice([1, 1, 3]))
    jumps = (10 * noise + stride) * _log_uniform(random, 1, 30) * random.normal(size=truth.shape)
    fixes = truth + noise * errors + wild * jumps
    return FixProblem(seconds, as_logged(random, fixes, noise), truth)


def rig_of(seed: int) -> str:
    return list(RIGS)[seed % len(RIGS)]


def draw_rig(random: Generator, rig: str, size: float) -> Float[np.ndarray, "anchor 3"]:
    """Anchors around the origin, about `size` from it along x. A square's are all equally high."""
    count = RIGS[rig]
    corners = np.array([[1, 1], [-1, 1], [-1, -1], [1, -1]])
    if rig == "square":
        return np.column_stack([size * corners, np.full(count, random.uniform(1, 3))])
    if rig == "quadrilateral":
        plan = corners * random.uniform(0.5, 1.2, (count, 2))
    elif rig == "ring":
        angles = 2 * np.pi * (np.arange(count) + random.uniform(-0.4, 0.4, count)) / count
        plan = np.column_stack([np.cos(angles), np.sin(angles)])
    else:
        sides = random.uniform(0.15, 0.4) * (-1.0) ** np.arange(count)
        plan = np.column_stack([np.linspace(-1, 1, count), sides])
    return np.column_stack([size * plan, random.uniform(0.5, 3, count)])


def draw_times(random: Generator, step: float, rows: int = ROWS) -> Float[np.ndarray, " time"]:
    """Uneven steps, with up to three gaps of 5 to 20 steps."""
    steps = step * (1 + random.uniform(0, 0.5) * random.uniform(-1, 1, rows))
    steps[random.integers(10, rows, random.integers(4))] *= random.uniform(5, 20)
    return np.cumsum(steps) - steps[0]


def draw_path(
    random: Generator,
    seconds: Float[np.ndarray, " time"],
    reach: Float[np.ndarray, " 2"],
    speed: float,
) -> Float[np.ndarray, "time 2"]:
    """Straight legs at up to `speed`, within ± `reach`, with rests. Turns are sharp or rounded."""
    crossing, restful = np.linalg.norm(reach) / speed, random.choice([0, 0.3, 0.9])
    times, places = [-crossing], [reach * random.uniform(-1, 1, 2)]
    while times[-1] < seconds[-1] + crossing:
        places.append(reach * random.uniform(-1, 1, 2))
        length = np.linalg.norm(places[-1] - places[-2])
        times.append(times[-1] + length / (speed * random.uniform(0.5, 1)))
        if random.random() < restful:
            places.append(places[-1])
            times.append(times[-1] + seconds[-1] * random.uniform(0.03, 0.3))
    # A mean over nearby times rounds the corners, and leaves legs straight and rests still.
    nearby = seconds[:, None] + crossing * _log_uniform(random, 0.01, 0.5) * np.linspace(-1, 1, 101)
    return np.column_stack([np.interp(nearby, times, each).mean(1) for each in np.array(places).T])


def draw_laps(
    random: Generator,
    seconds: Float[np.ndarray, " time"],
    reach: Float[np.ndarray, " 2"],
    speed: float,
) -> Float[np.ndarray, "time 2"]:
    """A circuit through two to four places within ± `reach`, with rounded turns."""
    places = reach * random.uniform(-1, 1, (random.integers(2, 5), 2))
    places = np.vstack([places, places[:1]])
    times = np.r_[0, np.cumsum(np.linalg.norm(np.diff(places, axis=0), axis=1) / speed + 1)]
    nearby = seconds[:, None] + times[-1] * random.uniform(0.02, 0.1) * np.linspace(-1, 1, 101)
    return np.column_stack([np.interp(nearby % times[-1], times, x).mean(1) for x in places.T])


def antenna_pattern(
    random: Generator, sight: Float[np.ndarray, "time anchor 3"]
) -> Float[np.ndarray, "time anchor"]:
    """An error that depends on the bearing, with a mean of 0 and a variance of 1 over a circle."""
    bearing, count = np.arctan2(sight[..., 1], sight[..., 0]), sight.shape[1]
    lobes, phases = random.integers(2, 7, count), random.uniform(0, 2 * np.pi, count)
    return np.sqrt(2) * np.cos(lobes * bearing + phases)


def as_logged(
    random: Generator, readings: Float[np.ndarray, "time sensor"], noise: float
) -> Float[np.ndarray, "time sensor"]:
    """What a logger may do: round to as much as twice the noise, and repeat a stale row."""
    quantum = noise * random.choice([0.01, 0.5, 2])
    stale = random.random(len(readings)) < random.choice([0, 0, 0.05, 0.2])
    latest = np.maximum.accumulate(np.where(stale, 0, np.arange(len(readings))))
    return quantum * np.round(readings[latest] / quantum)


def _bursts(
    random: Generator, shape: tuple[int, int], share: float, length: int
) -> Float[np.ndarray, "time sensor"]:
    """1 in about `share` of the entries, in runs of `length` rows, and 0 elsewhere."""
    blocks = random.random((shape[0] // length + 1, shape[1])) < share
    return np.repeat(blocks, length, axis=0)[: shape[0]].astype(float)


def _log_uniform(random: Generator, low: float, high: float) -> float:
    return float(np.exp(random.uniform(np.log(low), np.log(high))))
