"""Smooth one window. The noise is traced, so every motion model shares one compiled function."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from asor_jax.gaussian.linalg import safe_sqrt
from asor_jax.logs.tracking.guided import Guided
from asor_jax.logs.tracking.skewed import Skewed
from asor_jax.logs.tracking.windows import Window
from asor_jax.model import Model
from asor_jax.models import ConstantVelocity
from asor_jax.outliers.adaptive import Adaptive
from asor_jax.outliers.method import Method
from asor_jax.posterior import Posterior
from asor_jax.smoothing.smoother import smooth

_ROUGH_TOL = 0.5
_LEASH = 0.2  # Of the scene's size: the standard deviation with which a fix holds the path.


class Noise(NamedTuple):
    """What drives the motion, and what blurs the ranges.

    Attributes:
        order: 2 if white noise drives the velocity, and 1 if the position, as in a random walk.
        density: That noise's spectral density.
        range_std: The standard deviation of a good reading.
        skew: The share of the outliers that are too long, less the share that are too short.
        resting: The steps in which the tag has no velocity, and only walks at random.
        drift: The spectral density of that walk.
    """

    order: int
    density: Float[np.ndarray, "*row axis"]
    range_std: float
    skew: float = 0.0
    resting: Bool[np.ndarray, "*row"] = np.zeros((), bool)
    drift: float = 0.0


class Pass(NamedTuple):
    """A smoothed window, without its padding.

    Attributes:
        steps: The seconds into each row, as the model saw them.
        residual: The range less the distance to the path.
        spread: The path's variance along the line to the anchor, split by axis.
    """

    noise: Noise
    steps: Float[np.ndarray, " row"]
    position: Float[np.ndarray, "row axis"]
    velocity: Float[np.ndarray, "row axis"]
    cov: Float[np.ndarray, "row axis axis"]
    velocity_var: Float[np.ndarray, "row axis"]
    residual: Float[np.ndarray, " reading"]
    spread: Float[np.ndarray, "reading axis"]
    weight: Float[np.ndarray, " reading"]
    outlier_prob: Float[np.ndarray, " reading"]
    converged: bool


class _Row(NamedTuple):
    step: Float[Array, "*row"]
    coasts: Bool[Array, "*row"]
    walk: Float[Array, "*row axis"]
    acceleration: Float[Array, "*row axis"]
    anchors: Float[Array, "*row slot 3"]


def smooth_window(
    window: Window,
    noise: Noise,
    method: Method | None = None,
    tol: float = _ROUGH_TOL,
    *,
    guide: Float[np.ndarray, "row axis"] | None = None,
    hidden: Bool[np.ndarray, " reading"] | None = None,
) -> Pass:
    """The defaults are for judging the noise, which other methods' weights would bias.

    The sweeps start from `guide` if there is one, and do without the `hidden` readings.
    """
    log, pace, dim, rows = window.log, window.pace, window.space.dim, len(window.time)
    length, slots = window.shape
    place = window.row, window.slot
    anchors = np.zeros((length, slots, 3))
    anchors[place] = window.space.anchors[log.anchor[window.reading]]
    readings = np.full((length, slots + dim), np.nan)
    readings[place] = log.range[window.reading]
    variances = np.full(readings.shape, noise.range_std**2)
    for row, fix in window.fixes.items():
        readings[row, slots:], variances[row, slots:] = fix.position, fix.variance
    if guide is not None:
        readings[:rows, slots:], variances[:rows, slots:] = guide, noise.range_std**2 / 4
    # A few readings between silences leave the path so wide that it would lose them again.
    lasting = np.isin(np.arange(length), list(window.fixes)) * variances[:, -1]
    lasting /= (_LEASH * pace.reach) ** 2
    if hidden is not None:
        readings[window.row[hidden], window.slot[hidden]] = np.nan

    density = np.zeros((length, dim))
    density[:rows] = noise.density
    # A silence tells nothing once the tag could be anywhere, and a longer one only costs digits.
    endless = ((100 * pace.reach) ** 2 / density[:rows].max(axis=1)) ** (1 / (2 * noise.order - 1))
    steps = np.zeros(length)
    steps[1:rows] = np.minimum(np.diff(window.seconds), endless[1:])
    broken = window.row[list(window.restarts)]
    steps[broken] = endless[broken]

    coasts = np.zeros(length, bool)
    coasts[:rows] = (noise.order == 2) & ~noise.resting
    density[:rows] = np.where(noise.resting[..., None], noise.drift, density[:rows])

    fix = window.fixes[window.row[0]]
    position, position_std = fix.position, pace.reach
    if window.space.start is not None and window.time[0] == 0:
        position, position_std = window.space.start, 3 * noise.range_std
        readings[window.row[0], slots:] = np.nan
    mean = np.column_stack([position, coasts[0] * fix.velocity]).ravel()
    cov = np.diag(np.tile([position_std, coasts[0] * pace.speed], dim) ** 2)
    walk, acceleration = density * ~coasts[:, None], density * coasts[:, None]
    inputs = _Row(*map(jax.device_put, (steps, coasts, walk, acceleration, anchors)))
    arrays = map(jax.device_put, (mean, cov, readings, variances, lasting, np.float64(tol)))
    if method is None or type(method) is Adaptive:
        method = Skewed(jax.device_put(np.float64(noise.skew)))
    posterior = _smooth(method, inputs, *arrays)

    states, covs = np.asarray(posterior.mean)[:rows], np.asarray(posterior.cov)[:rows, ::2, ::2]
    offsets = np.pad(states[window.row, ::2], ((0, 0), (0, 3 - dim))) - anchors[place]
    distances = np.linalg.norm(offsets, axis=1)
    toward = offsets[:, :dim] / (distances[:, None] + 1e-12 * pace.reach)
    return Pass(
        noise=noise,
        steps=steps[:rows],
        position=states[:, ::2],
        velocity=states[:, 1::2],
        cov=covs,
        velocity_var=np.asarray(posterior.cov).diagonal(0, 1, 2)[:rows, 1::2],
        residual=log.range[window.reading] - distances,
        spread=toward * np.einsum("rij,rj->ri", covs[window.row], toward),
        weight=np.asarray(posterior.weights)[place],
        outlier_prob=np.asarray(posterior.outlier_prob)[place],
        converged=bool(posterior.converged),
    )


@eqx.filter_jit
def _smooth(
    method: Method,
    inputs: _Row,
    mean: Float[Array, " state"],
    cov: Float[Array, "state state"],
    readings: Float[Array, "row sensor"],
    variances: Float[Array, "row sensor"],
    lasting: Float[Array, " row"],
    tol: Float[Array, ""],
) -> Posterior:
    dim = len(mean) // 2

    def move(state: Array, row: _Row) -> Array:
        state = jnp.where(row.coasts | (jnp.arange(2 * dim) % 2 == 0), state, 0)
        return ConstantVelocity(row.acceleration, dim)(state, row.step)

    def move_cov(row: _Row) -> Array:
        walk = jnp.diag(jnp.kron(row.walk * row.step, jnp.array([1, 0])))
        return ConstantVelocity(row.acceleration, dim).cov(row.step) + walk

    def measure(state: Array, row: _Row) -> Array:
        x, y, z = [here - row.anchors[:, i] for i, here in enumerate([*state[::2], 0.0][:3])]
        return jnp.concatenate([safe_sqrt(x**2 + y**2 + z**2), state[::2]])

    model = Model(mean, cov, move, move_cov, measure, variances)
    return smooth(model, readings, Guided(method, dim, lasting), inputs=inputs, tol=tol)
