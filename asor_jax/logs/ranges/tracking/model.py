"""A window of a log as a `Model` and its recording.

All that differs between windows and motions is in the inputs, so they share one compiled program.
The state is [x, ẋ, y, ẏ, …], measured from where the tag is found at the window's start.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

import asor_jax as asor
from asor_jax.logs.ranges.reading.range_log import RangeLog
from asor_jax.logs.ranges.tracking.multilateration import multilaterate
from asor_jax.logs.ranges.tracking.scales import Scales
from asor_jax.logs.ranges.tracking.space import Space
from asor_jax.logs.ranges.tracking.windows import RangeWindow
from asor_jax.models import ConstantVelocity

# A fix is made from the readings, so it counts only loosely: to this share of the scene's size.
_LOOSE = 0.2
_MOST_FIXES = 96  # In a window, after its longest silences. Each costs a multilateration.


class RangeInputs(NamedTuple):
    seconds: Float[Array, "*row"]  # since the row before
    step: Float[Array, "*row"]  # the same, but no longer than it takes the tag to be anywhere
    slowing: Float[Array, "*row"]  # the rate at which the velocity is forgotten
    coasts: Bool[Array, "*row"]  # false for a random walk
    density: Float[Array, "*row"]
    anchors: Float[Array, "*row column 3"]
    found: Float[Array, "*row axis"]  # where the next readings put the tag after a silence
    trust: Float[Array, "*row"]  # the weight of that against the motion's prediction


class RangeData(NamedTuple):
    origin: Float[np.ndarray, " axis"]
    prior: Float[np.ndarray, "state state"]
    ranges: Float[np.ndarray, "row column"]
    inputs: RangeInputs


@dataclass(frozen=True)
class Scene:
    """A log, with all that is known of it before there is a track.

    Attributes:
        heard: At each time, how many anchors answer around it.
    """

    log: RangeLog
    space: Space
    scales: Scales
    heard: np.ndarray

    def data_of(self, window: RangeWindow, order: int, density: float) -> RangeData:
        """`order` is 1 for a random walk and 2 for constant velocity; `density` drives it."""
        log, space, scales, (length, columns) = self.log, self.space, self.scales, window.shape
        fix, loose = (
            multilaterate(log, window.reading[0], space, scales),
            (_LOOSE * scales.extent) ** 2,
        )
        origin, variance = fix.position, min(fix.variance + loose, scales.extent**2)
        if space.start is not None and window.time[0] == 0:
            # A start that the first readings plainly contradict could be a mirror image.
            late = (scales.speed * log.seconds[log.row[window.reading[0]]]) ** 2
            if np.sum((space.start - origin) ** 2) < 4 * (variance + late):
                origin, variance = space.start, (3 * scales.scatter) ** 2
        prior = np.diag(np.tile([variance, (order == 2) * scales.speed**2], space.dim))

        ranges = np.full(window.shape, np.nan)
        ranges[window.row, window.column] = log.range[window.reading]
        anchors = space.anchors[np.resize(window.anchors, columns)] - np.pad(
            origin, (0, 3 - space.dim)
        )
        seconds, blind = np.zeros((2, length))
        seconds[1 : len(window.time)] = np.diff(log.seconds[window.time])
        blind[: len(window.time)] = self.heard[window.time] < space.dim
        # Once the tag could be anywhere, a longer silence only costs digits.
        endless = ((10 * scales.extent) ** 2 / density) ** (1 / (2 * order - 1))
        steps = np.minimum(seconds, max(endless, scales.silence))
        # After a long one the prediction is too wide for a few ranges to get a grip on.
        found, trust = np.zeros((length, space.dim)), np.zeros(length)
        rows, firsts = np.unique(window.row, return_index=True)
        few = self.heard[window.time[rows]] <= space.dim + 1
        for i in np.argsort(-few.astype(int) * steps[rows], kind="stable")[:_MOST_FIXES]:
            strayed = density * steps[rows[i]] ** (2 * order - 1) / (2 * order - 1)
            if few[i] and steps[rows[i]] > scales.silence and strayed > loose:
                fix = multilaterate(log, window.reading[firsts[i]], space, scales)
                found[rows[i]], trust[rows[i]] = fix.position - origin, strayed / (strayed + loose)
        inputs: tuple = (
            seconds,
            steps,
            # While nothing checks it, a velocity carries the tag across the scene at most.
            (3 * blind + (seconds > scales.silence)) * scales.speed / scales.extent,
            np.full(length, order == 2),
            np.full(length, float(density)),
            np.broadcast_to(anchors, (length, columns, 3)),
            found,
            trust,
        )
        return RangeData(origin, prior, ranges, RangeInputs(*inputs))


def range_model(
    prior: Float[ArrayLike, "state state"], variance: Float[ArrayLike, ""]
) -> asor.Model:
    mean = np.zeros(np.shape(prior)[0])
    return asor.Model(mean, prior, _move, _move_cov, _ranges, variance, time_step=_seconds)


def part_of_step(row: RangeInputs, seconds: Float[Array, ""]) -> RangeInputs:
    """The inputs for so many seconds of the step into a row."""
    step = row.step * seconds / row.seconds
    return row._replace(seconds=seconds, step=step, trust=0 * row.trust)


def _move(state: Float[Array, " state"], row: RangeInputs) -> Float[Array, " state"]:
    position, velocity = state[::2], row.coasts * state[1::2]
    lapse = row.slowing * row.step
    travel = jnp.where(
        lapse > 0, -jnp.expm1(-lapse) / jnp.where(lapse > 0, row.slowing, 1), row.step
    )
    position += travel * velocity
    position += row.trust * (row.found - position)
    return jnp.stack([position, jnp.exp(-lapse) * velocity], axis=1).ravel()


def _move_cov(row: RangeInputs) -> Float[Array, "state state"]:
    dim = len(row.found)
    walk = jnp.diag(jnp.tile(jnp.array([1, 0]), dim) * row.density * row.step)
    # A slowing tag strays as far as a coasting one would in this shorter time.
    lapse = row.slowing * row.step
    step = row.step / jnp.cbrt(1 + 0.75 * lapse + lapse**2 / 3)
    kept = jnp.tile(jnp.stack([jnp.sqrt(1 - row.trust), 1.0]), dim)
    cov = jnp.where(row.coasts, ConstantVelocity(row.density, dim).cov(step), walk)
    return kept[:, None] * cov * kept


def _ranges(state: Float[Array, " state"], row: RangeInputs) -> Float[Array, " column"]:
    x, y, z = [here - row.anchors[:, i] for i, here in enumerate([*state[::2], 0.0][:3])]
    return jnp.sqrt(x**2 + y**2 + z**2)


def _seconds(row: RangeInputs) -> Float[Array, ""]:
    return row.seconds
