"""Motion that an IMU measures (docs/inertial.md)."""

import math
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from asor_jax.backend import jit, matmul, own_promotion
from asor_jax.checks import bounded, check_shape, float_array, real_array
from asor_jax.linalg.dense import over, safe_sqrt
from asor_jax.linalg.rotations import cross, exp, log, right_jacobian
from asor_jax.models.imu_checks import check_samples, warn_of_samples
from asor_jax.models.preintegration import Increments, Pieces, integrate, preintegrate
from asor_jax.models.sensors import Sensor, Stack
from asor_jax.noise import Group

_DENSITIES = "accel_noise", "gyro_noise", "accel_walk", "gyro_walk"
# The first seconds, whose mean force shows which way is up.
_LEVELLING = 0.25


class Inertial(eqx.Module):
    """Position, velocity, attitude, the accelerometer's bias and the gyro's: 15 states in all.

    The attitude is a rotation vector, from the IMU's frame to the world's, whose z is up. The
    Earth is flat and does not turn. Give it to `tracking_model`, and its `inputs` to `smooth`.

    Args:
        accel_noise: the noise density in m/s²/√Hz. It and the next three are a number, or (3,).
        gyro_noise: in rad/s/√Hz.
        accel_walk: the random walk of the accelerometer's bias, in m/s³/√Hz.
        gyro_walk: that of the gyro's, in rad/s²/√Hz.
        lever_arm: (3,), where the sensor sits in the IMU's frame; or one row for each of a `Stack`.
        gravity: in m/s². Negative if z is down.

    Examples:
        ```python
        imu = models.Inertial(accel_noise=0.02, gyro_noise=2e-3, accel_walk=1e-3, gyro_walk=1e-4)
        accel, gyro = np.tile([0, 0, 9.81], (200, 1)), np.zeros((200, 3))
        steps = imu.inputs(np.arange(20) / 10, np.arange(200) / 100, accel, gyro)
        mean, cov = imu.prior(steps, position=[0, 0, 0], heading=0.5, heading_std=0.1)
        still = models.tracking_model(imu, models.Position(0.01, dim=3), mean, cov)
        print(asor.smooth(still, np.zeros((20, 3)), inputs=steps).std[-1, :3])
        ```
    """

    size: ClassVar[int] = 15
    position: ClassVar[tuple[int, ...]] = (0, 1, 2)
    rotations: ClassVar[tuple[int, ...]] = (6,)

    accel_noise: Float[Array, "*axis"]
    gyro_noise: Float[Array, "*axis"]
    accel_walk: Float[Array, "*axis"]
    gyro_walk: Float[Array, "*axis"]
    lever_arm: Float[Array, "*sensor 3"]
    gravity: Float[Array, ""]

    def __init__(
        self,
        accel_noise: Any,
        gyro_noise: Any,
        accel_walk: Any,
        gyro_walk: Any,
        *,
        lever_arm: Any = (0.0, 0.0, 0.0),
        gravity: Any = 9.80665,
    ) -> None:
        given = accel_noise, gyro_noise, accel_walk, gyro_walk
        for name, value in zip(_DENSITIES, given, strict=True):
            setattr(self, name, _sizes(name, value))
        self.lever_arm, self.gravity = bounded("lever_arm", lever_arm), bounded("gravity", gravity)
        if self.lever_arm.ndim > 2 or self.lever_arm.shape[-1:] != (3,):
            raise ValueError(
                f"lever_arm must have shape (3,) or (sensors, 3), got {self.lever_arm.shape}."
            )
        check_shape("gravity, which acts along −z,", self.gravity.shape, {"a number": ()})

    @own_promotion()
    def inputs(self, times: Any, imu_times: Any, accel: Any, gyro: Any) -> Increments:
        """The samples summed up for each row, as `smooth` takes them. Odd units give a warning.

        Args:
            times: (T,), the rows' times in seconds.
            imu_times: (N,), the samples', on the same clock. They need not meet the rows'.
            accel: (N, 3), the specific force in m/s². At rest it points up.
            gyro: (N, 3), the rate of turn in rad/s.
        """
        times, imu_times = real_array("times", times), real_array("imu_times", imu_times)
        accel, gyro = float_array("accel", accel), float_array("gyro", gyro)
        check_samples(times, imu_times, accel, gyro)
        samples = jnp.hstack([accel, gyro])
        warn_of_samples(times, imu_times, samples, self.gravity)
        return preintegrate(times, imu_times, samples)

    def prior(
        self,
        inputs: Increments,
        position: Any,
        *,
        position_std: Any = 1.0,
        velocity_std: Any = 1.0,
        heading: Any = 0.0,
        heading_std: Any = math.pi,
        tilt_std: Any = 0.1,
        accel_bias_std: Any = 0.2,
        gyro_bias_std: Any = 0.02,
    ) -> tuple[Float[Array, " state"], Float[Array, "state state"]]:
        """`initial_mean` and `initial_cov` for a start near rest, levelled by the first samples.

        Args:
            inputs: what `inputs` returned.
            position: (3,), in metres.
            position_std: a number or (3,), as are those of the velocity and the biases.
            velocity_std: in m/s, about 0.
            heading: of the IMU's x axis, in radians from the world's x toward its y.
            heading_std: by default the heading is unknown.
            tilt_std: of the roll and the pitch, in radians.
            accel_bias_std: in m/s², about 0.
            gyro_bias_std: in rad/s, about 0.
        """
        _check_inputs(inputs)
        position = bounded("position", position)
        check_shape("position", position.shape, {"(3,)": (3,)})
        angles = [
            bounded("heading", heading),
            bounded("heading_std", heading_std, 0, closed=True),
            bounded("tilt_std", tilt_std, 0, closed=True),
        ]
        for name, angle in zip(("heading", "heading_std", "tilt_std"), angles, strict=True):
            check_shape(name, angle.shape, {"a number": ()})
        stds = (
            _sizes("position_std", position_std),
            _sizes("velocity_std", velocity_std),
            _sizes("accel_bias_std", accel_bias_std),
            _sizes("gyro_bias_std", gyro_bias_std),
        )
        return _levelled_prior(inputs, self.gravity, position, stds, *angles)

    def cov(self) -> Float[Array, "noise noise"]:
        """Q, which holds the squared densities in the order of `Strapdown.blocks`."""
        each = [jnp.broadcast_to(getattr(self, name), 3) for name in _DENSITIES]
        return jnp.diag(jnp.concatenate([each[block] for block in Strapdown.blocks[::3]]) ** 2)


class Strapdown(eqx.Module):
    """f. With the increments corrected for the biases, and the attitude R at the step's start:

    p ← p + v dt + g dt² / 2 + R Δp,    v ← v + g dt + R Δv,    R ← R ΔR
    """

    # The density that each of Q's noises has: see `noise_gain`.
    blocks: ClassVar[tuple[int, ...]] = (0,) * 6 + (1,) * 6 + (2,) * 3 + (3,) * 3
    # A surprise is put down to the accelerometer. A thousand times the other noises would wipe out
    # the attitude and the biases, which no later sweep could find again.
    jolted: ClassVar[int] = 6
    likely_mistakes: ClassVar[str] = (
        " First check that the world's z points up, or else give Inertial a negative gravity."
    )

    gravity: Float[Array, ""]

    @own_promotion()
    def __call__(self, state: Float[Array, " state"], step: Any = None) -> Float[Array, " state"]:
        _check_inputs(step)
        position, velocity, attitude, biases = state[:3], state[3:6], exp(state[6:9]), state[9:]
        change = matmul(step.by_constant, biases)
        fall = jnp.pad(-self.gravity[None] * step.dt, (2, 0))
        moved = step.dt * (velocity + fall / 2) + attitude.apply(step.position + change[:3])
        gained = fall + attitude.apply(step.velocity + change[3:6])
        turned = attitude.times(exp(step.turn)).times(exp(change[6:]))
        return jnp.concatenate([position + moved, velocity + gained, log(turned), biases])

    def time_step(self, step: Increments) -> Float[Array, ""]:
        return step.dt

    def with_step(self, step: Increments, dt: Float[Array, ""]) -> Increments:
        """For `interpolate`: a step of length dt at this one's mean force and mean rate."""
        # A constant force f gives Δv = dt · J f, for the left Jacobian J of the turn.
        left = jax.vmap(right_jacobian, (None, 1), 1)(-step.turn, jnp.eye(3, dtype=dt.dtype))
        means = over(jnp.append(jnp.linalg.solve(left, step.velocity), step.turn), step.dt)
        ramp = math.sqrt(3) * jnp.array([[-1, 1]], dt.dtype)
        samples = jnp.broadcast_to(means.astype(dt.dtype), (1, 2, 6))
        piece = Pieces(dt[None], samples, ramp, jnp.ones(1, bool))
        return jax.tree.map(lambda x: x[0], integrate(piece, jnp.zeros(1, int), dt[None]))

    def describe_noise(self, stds: Float[np.ndarray, " noise"]) -> str:
        sizes = (stds[np.equal(self.blocks, block)].mean() for block in range(len(_DENSITIES)))
        return ", ".join(f"{name} {size:.3g}" for name, size in zip(_DENSITIES, sizes, strict=True))


@own_promotion()
def noise_gain(state: Float[Array, " state"], step: Any = None) -> Float[Array, "state noise"]:
    """G. Over one step, white noise of density σ is a constant plus a ramp, each of standard
    deviation σ / √dt, plus faster terms of Legendre's series that all but integrate to nothing:
    they hold 1/36 of the variance that the gyro's noise gives the position. A bias that walks by
    σ √dt is taken to do so evenly, which is a constant and a ramp too."""
    _check_inputs(step)
    root, attitude = safe_sqrt(step.dt), exp(state[6:9])
    constant, ramp = step.by_constant, step.by_ramp
    white = jnp.hstack([constant[:, :3], ramp[:, :3], constant[:, 3:], ramp[:, 3:]])
    gain = jnp.hstack([over(white, root), root * (constant + ramp / math.sqrt(3)) / 2])
    in_world = [attitude.apply(rows.T).T for rows in (gain[:3], gain[3:6])]
    return jnp.vstack([*in_world, gain[6:], root * jnp.eye(6, 18, 12, dtype=gain.dtype)])


class OnLeverArm(eqx.Module):
    """h: each sensor reads the position and the velocity of its own point of the body."""

    reads_inputs: ClassVar[bool] = False  # none that could be NaN

    sensor: Sensor
    lever_arm: Float[Array, "*sensor 3"]

    def __check_init__(self) -> None:
        forms = {"(3,)": (3,), "(sensors in the Stack, 3)": (len(self._parts), 3)}
        check_shape("lever_arm", self.lever_arm.shape, forms)

    @property
    def groups(self) -> tuple[Group, ...]:
        return self.sensor.groups

    @property
    def _parts(self) -> tuple[Sensor, ...]:
        return self.sensor.sensors if isinstance(self.sensor, Stack) else (self.sensor,)

    @own_promotion()
    def __call__(self, state: Float[Array, " state"], step: Any = None) -> Float[Array, " sensor"]:
        _check_inputs(step)
        attitude, rate = exp(state[6:9]), step.rate - state[12:]

        def read(sensor: Sensor, arm: Float[Array, " 3"]) -> Float[Array, " reading"]:
            velocity = state[3:6] + attitude.apply(cross(rate, arm))
            return sensor.read(state[:3] + attitude.apply(arm), velocity)

        if self.lever_arm.ndim == 1:
            return read(self.sensor, self.lever_arm)
        return jnp.concatenate(list(map(read, self._parts, self.lever_arm)))


@jit
def _levelled_prior(
    steps: Increments,
    gravity: Float[Array, ""],
    position: Float[Array, " 3"],
    stds: tuple[Float[Array, "*axis"], ...],
    heading: Float[Array, ""],
    heading_std: Float[Array, ""],
    tilt_std: Float[Array, ""],
) -> tuple[Float[Array, " state"], Float[Array, "state state"]]:
    early = jnp.cumsum(steps.dt) - steps.dt < _LEVELLING
    x, y, z = jnp.where(gravity < 0, -1, 1) * jnp.where(early[:, None], steps.velocity, 0).sum(0)
    angles = jnp.stack([jnp.arctan2(y, z), jnp.arctan2(-x, jnp.hypot(y, z)), heading])
    roll, pitch, yaw = map(exp, jnp.diag(angles))
    attitude = yaw.times(pitch).times(roll)
    up = attitude.inverse.apply(jnp.eye(3, dtype=angles.dtype)[2])
    about_up = jnp.outer(up, up)
    turns = heading_std**2 * about_up + tilt_std**2 * (jnp.eye(3, dtype=up.dtype) - about_up)
    blocks = [jnp.diag(jnp.broadcast_to(std**2, 3)) for std in stds]
    mean = jnp.concatenate([jnp.pad(position, (0, 3)), jnp.pad(log(attitude), (0, 6))])
    return mean, jax.scipy.linalg.block_diag(*blocks[:2], turns, *blocks[2:])


def _sizes(name: str, value: Any) -> Float[Array, "*axis"]:
    sizes = bounded(name, value, 0, closed=True)
    check_shape(name, sizes.shape, {"a number": (), "(3,)": (3,)})
    return sizes


def _check_inputs(step: Any) -> None:
    if not isinstance(step, Increments):
        raise TypeError(
            "an Inertial model needs inputs=imu.inputs(times, imu_times, accel, gyro), got "
            f"{'none' if step is None else 'other inputs'}."
        )
