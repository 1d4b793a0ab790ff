"""A motion model and a sensor, put together as a `Model`."""

from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from asor_jax.checks import bounded, check_shape, float_array
from asor_jax.model import Model
from asor_jax.models.inertial import Inertial, OnLeverArm, Strapdown, noise_gain
from asor_jax.models.motion import Motion
from asor_jax.models.sensors import Sensor
from asor_jax.noise import Group, Manoeuvres, SensorErrors
from asor_jax.summary import numbers


def tracking_model(
    motion: Motion | Inertial,
    sensor: Sensor,
    initial_mean: Any,
    initial_cov: Any,
    *,
    dt: Any = None,
    errors: SensorErrors | None = None,
    manoeuvres: Manoeuvres | None = None,
) -> Model:
    """The model of a target that moves by `motion` and is watched by `sensor`.

    Args:
        motion: a ready motion, such as `ConstantVelocity(0.1)`, or an `Inertial`.
        sensor: a ready sensor, or a `Stack` of several.
        initial_mean: (n,), the prior mean of the first row, in the motion's order of states.
        initial_cov: (n, n), its covariance.
        dt: the length of every step. Without it the steps are the model's inputs: pass
            `inputs=np.diff(times, prepend=times[0])` to `smooth`. An `Inertial` makes its own.
        errors: the sizes of the sensors' lasting errors, as for `Model`.
        manoeuvres: how Q varies along the path, as for `Model`.

    Examples:
        ```python
        uneven = models.tracking_model(motion, sensor, [10, 10], np.eye(2))
        times = np.array([0.0, 0.4, 1.5, 1.6])
        short = models.simulate(key, uneven, rows=4, inputs=np.diff(times, prepend=times[0]))
        ```
    """
    if not isinstance(motion, Motion | Inertial):
        raise TypeError(f"motion must be a model such as ConstantVelocity(0.1), got {motion!r}.")
    if not isinstance(sensor, Sensor):
        raise TypeError(f"sensor must be a model such as Range(anchors, 0.01), got {sensor!r}.")
    initial_mean = float_array("initial_mean", initial_mean)
    check_shape("initial_mean", initial_mean.shape, {"(motion.size,)": (motion.size,)})
    if dt is not None:
        if isinstance(motion, Inertial):
            raise ValueError("dt must be left out for an Inertial, whose inputs hold the steps.")
        dt = bounded("dt", dt, 0, closed=True)
        check_shape("dt (uneven steps go to inputs instead)", dt.shape, {"a number": ()})
    parts: dict[str, Any]
    if isinstance(motion, Inertial):
        parts = {
            "dynamics": Strapdown(motion.gravity),
            "dynamics_cov": motion.cov(),
            "noise_gain": noise_gain,
            "rotations": motion.rotations,
            "measurement": OnLeverArm(sensor, motion.lever_arm),
        }
    else:
        parts = {
            "dynamics": _Step(motion, dt),
            "dynamics_cov": StepCov(motion) if dt is None else motion.cov(dt),
            "measurement": _Watch(sensor, motion.position),
        }
    return Model(
        initial_mean=initial_mean,
        initial_cov=initial_cov,
        **parts,
        measurement_var=sensor.variance,
        angular=sensor.angular if sensor.angular.any() else None,
        errors=errors,
        manoeuvres=manoeuvres,
    )


class _Step(eqx.Module):
    motion: Motion
    dt: Float[Array, ""] | None

    def __call__(self, state: Float[Array, " state"], dt: Any = None) -> Float[Array, " state"]:
        if (dt is None) == (self.dt is None):
            raise ValueError("give the time step once: as tracking_model's dt, or as inputs.")
        return self.motion(state, self.time_step(dt))

    @property
    def blocks(self) -> tuple[int, ...] | None:
        return self.motion.blocks

    def time_step(self, dt: Any) -> Float[Array, ""]:
        return self.dt if dt is None else dt  # type: ignore[return-value]


class StepCov(eqx.Module):
    """Q as a function of the time step."""

    motion: Motion

    def __call__(self, dt: Any) -> Float[Array, "state state"]:
        if not eqx.is_array_like(dt) or jnp.ndim(dt):
            raise ValueError("inputs must be the time steps, of shape (T,), for a tracking_model.")
        return self.motion.cov(dt)

    def __str__(self) -> str:
        return f"{type(self.motion).__name__} of density {numbers(self.motion.noise)}"


class _Watch(eqx.Module):
    reads_inputs: ClassVar[bool] = False

    sensor: Sensor
    position: tuple[int, ...] = eqx.field(static=True)

    @property
    def groups(self) -> tuple[Group, ...]:
        return self.sensor.groups

    def __call__(self, state: Float[Array, " state"], _dt: Any = None) -> Float[Array, " sensor"]:
        def along(depth: int) -> Float[Array, " axis"]:
            return jnp.stack([state[index + depth] for index in self.position])

        # Each axis lists its position and then its derivatives.
        return self.sensor.read(along(0), along(1) if len(state) > len(self.position) else None)
