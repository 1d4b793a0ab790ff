"""Motion models, discretised exactly for any time step.

A state lists each axis with its derivatives, as the paper's does: [x, ẋ, y, ẏ, …]. A model is
called as `motion(state, dt)`, `motion.cov(dt)` is that step's Q, and `motion.position` indexes the
position. `noise` is the spectral density of the white noise that drives each axis's highest
derivative: a number, or one an axis.
"""

import abc
import functools
import math
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from asor_jax.backend import own_promotion
from asor_jax.checks import bounded, check_count, check_shape


class Motion(eqx.Module):
    order: eqx.AbstractClassVar[int]  # states an axis

    noise: Float[Array, "*axis"]
    dim: int = eqx.field(static=True)

    def __init__(self, noise: Any, dim: int = 2) -> None:
        check_count("dim", dim)
        self.noise, self.dim = bounded("noise", noise, 0, closed=True), dim
        check_shape("noise", self.noise.shape, {"a number": (), "(dim,)": (dim,)})

    @property
    def size(self) -> int:
        """The number of states."""
        return self.dim * self.order

    @property
    def position(self) -> tuple[int, ...]:
        return tuple(range(0, self.dim * self.order, self.order))

    @property
    def blocks(self) -> tuple[int, ...] | None:
        """Which of its noises drives each state, if it has more than one."""
        return None

    def scaled(self, factor: Float[Array, ""]) -> Self:
        """The same motion, with its Q times the factor."""
        return eqx.tree_at(
            lambda motion: [x for name, x in vars(motion).items() if name.endswith("noise")],
            self,
            replace_fn=lambda noise: (noise * factor).astype(noise.dtype),
        )

    @abc.abstractmethod
    def __call__(self, state: Float[Array, " state"], dt: Any) -> Float[Array, " state"]: ...

    @own_promotion()
    def cov(self, dt: Any) -> Float[Array, "state state"]:
        """Q for a step of length dt: white noise, integrated once for each derivative."""
        return _integrated_noise(self.noise, 1.0 * dt, self.order, self.dim)


# Compiled whole, or each of its operations would be on its own.
@functools.partial(jax.jit, static_argnums=(2, 3))
def _integrated_noise(
    noise: Float[Array, "*axis"], dt: Float[Array, ""], order: int, dim: int
) -> Float[Array, "state state"]:
    def entry(i: int, j: int) -> Array:
        return dt ** (i + j + 1) / ((i + j + 1) * math.factorial(i) * math.factorial(j))

    depths = range(order)[::-1]
    block = jnp.array([[entry(i, j) for j in depths] for i in depths])
    return jnp.kron(jnp.diag(jnp.broadcast_to(noise, (dim,))), block)


class _Polynomial(Motion):
    def __call__(self, state: Float[Array, " state"], dt: Any) -> Float[Array, " state"]:
        axes = moved = jnp.asarray(state).reshape(self.dim, self.order)
        for depth in range(1, self.order):
            derivatives = jnp.pad(axes[:, depth:], ((0, 0), (0, depth)))
            moved = moved + derivatives * (dt**depth / math.factorial(depth))
        return moved.ravel()


class RandomWalk(_Polynomial):
    """State [x, y, …]; Q = noise · dt.

    Args:
        noise: the variance that the position gains in a unit of time: a number, or (dim,).
        dim: the number of axes.

    Examples:
        ```python
        print(models.RandomWalk(noise=0.05).cov(2.0))  # 0.1 · I
        ```
    """

    order: ClassVar[int] = 1


class ConstantVelocity(_Polynomial):
    """State [x, ẋ, y, ẏ, …], under white acceleration.

    Args:
        noise: the acceleration's spectral density, which is the variance that the velocity gains in
            a unit of time: a number, or (dim,).
        dim: the number of axes.

    Examples:
        ```python
        steady = models.ConstantVelocity(noise=0.1)
        print(steady(jnp.array([0.0, 1.0, 0.0, 2.0]), 0.5), steady.position)  # 0.5, 1, 1, 2; (0, 2)
        ```
    """

    order: ClassVar[int] = 2


class ConstantAcceleration(_Polynomial):
    """State [x, ẋ, ẍ, y, ẏ, ÿ, …], under white jerk.

    Args:
        noise: the jerk's spectral density: a number, or (dim,).
        dim: the number of axes.

    Examples:
        ```python
        falling = models.ConstantAcceleration(noise=0.01, dim=1)
        print(falling(jnp.array([100.0, 0.0, -9.8]), 1.0))  # 95.1, −9.8, −9.8
        ```
    """

    order: ClassVar[int] = 3


class DampedVelocity(Motion):
    """State [x, ẋ, y, ẏ, …], with a velocity that is forgotten over `time`: dẋ = −ẋ dt / time + dW.

    This is the integrated Ornstein-Uhlenbeck process. Over steps much shorter than `time` it is
    `ConstantVelocity(noise)`, and over much longer ones `RandomWalk(noise · time²)`. So it does not
    overshoot across a gap, as a constant velocity does. `calibrate` learns `time`.

    Args:
        noise: the spectral density of dW: a number, or (dim,). The velocity's variance settles at
            noise · time / 2.
        time: the time in which the velocity's correlation falls to 1/e.
        dim: the number of axes.

    Examples:
        ```python
        bus = models.DampedVelocity(noise=0.5, time=30.0)
        print(bus(jnp.array([0.0, 10.0, 0.0, 0.0]), 600.0))  # It coasts 300 m, not 6 km.
        ```
    """

    order: ClassVar[int] = 2

    time: Float[Array, ""]

    def __init__(self, noise: Any, time: Any, dim: int = 2) -> None:
        super().__init__(noise, dim)
        self.time = bounded("time", time, 0)
        check_shape("time", self.time.shape, {"a number": ()})

    @own_promotion()
    def __call__(self, state: Float[Array, " state"], dt: Any) -> Float[Array, " state"]:
        position, velocity = jnp.asarray(state).reshape(self.dim, 2).T
        lapse = dt / self.time
        moved = position + dt * _mean_decay(lapse) * velocity, jnp.exp(-lapse) * velocity
        return jnp.stack(moved, axis=1).ravel()

    @own_promotion()
    def cov(self, dt: Any) -> Float[Array, "state state"]:
        """With u = dt / time and g(u) = (1 − e⁻ᵘ) / u, each axis has `noise` times

        Var x = dt³ (1 − 2 g(u) + g(2u)) / u²,  Cov(x, ẋ) = dt² g(u)² / 2,  Var ẋ = dt g(2u).
        """
        lapse = dt / self.time
        once, twice = _mean_decay(lapse), _mean_decay(2 * lapse)
        # The closed form cancels for a short step, which takes its Taylor series instead.
        short = lapse < 0.5
        u, long = jnp.where(short, lapse, 0), jnp.where(short, 1, lapse)
        terms = [(2 ** (k + 2) - 2) / math.factorial(k + 3) for k in range(16)]
        series = functools.reduce(lambda total, term: term - u * total, reversed(terms))
        own = jnp.where(short, series, (1 - 2 * once + twice) / long**2)
        cross = (dt * once) ** 2 / 2
        block = jnp.array([[dt**3 * own, cross], [cross, dt * twice]])
        return jnp.kron(jnp.diag(jnp.broadcast_to(self.noise, (self.dim,))), block)


def _mean_decay(lapse: Float[Array, ""]) -> Float[Array, ""]:
    """(1 − e⁻ᵘ) / u, with the right value and derivative near 0."""
    short = jnp.abs(lapse) < 1e-2
    u, long = jnp.where(short, lapse, 0), jnp.where(short, 1, lapse)
    series = 1 - u / 2 * (1 - u / 3 * (1 - u / 4 * (1 - u / 5 * (1 - u / 6))))
    return jnp.where(short, series, -jnp.expm1(-long) / long)


class CoordinatedTurn(Motion):
    """State [x, ẋ, y, ẏ, ω], or [x, ẋ, y, ẏ, z, ż, ω] with a constant rate of climb.

    The turn rate ω, in radians a unit of time, is a random walk of density `turn_noise`.
    `calibrate` learns the two noises apart.

    Args:
        noise: the acceleration's spectral density: a number, or (dim,).
        turn_noise: the variance that ω gains in a unit of time.
        dim: 2 or 3.

    Examples:
        ```python
        turning = models.CoordinatedTurn(noise=0.1, turn_noise=1e-4)
        print(turning(jnp.array([0.0, 1.0, 0.0, 0.0, np.pi / 2]), 1.0))  # a quarter turn left
        ```
    """

    order: ClassVar[int] = 2

    turn_noise: Float[Array, ""]

    def __init__(self, noise: Any, turn_noise: Any, dim: int = 2) -> None:
        if dim not in (2, 3):
            raise ValueError(f"dim must be 2 or 3 for a coordinated turn, got {dim!r}.")
        super().__init__(noise, dim)
        self.turn_noise = bounded("turn_noise", turn_noise, 0, closed=True)
        check_shape("turn_noise", self.turn_noise.shape, {"a number": ()})

    @property
    def size(self) -> int:
        return 2 * self.dim + 1

    @property
    def blocks(self) -> tuple[int, ...]:
        return (0,) * 2 * self.dim + (1,)

    def __call__(self, state: Float[Array, " state"], dt: Any) -> Float[Array, " state"]:
        x, vx, y, vy, *climb, rate = state
        half = rate * dt / 2
        # One tangent gives both. XLA would work a sine and a cosine out anew for each use.
        tan = jnp.tan(half / 2)
        sin, cos = 2 * tan / (1 + tan**2), (1 - tan**2) / (1 + tan**2)
        # The chord of the arc points halfway through the turn. Near ω = 0, sin(half) / half
        # is taken from its series, which keeps the derivative exact as well as finite.
        small = jnp.abs(half) < 0.02
        series = 1 - half**2 / 6 * (1 - half**2 / 20 * (1 - half**2 / 42))
        chord = dt * jnp.where(small, series, sin / jnp.where(small, 1, half))
        mid_x, mid_y = cos * vx - sin * vy, sin * vx + cos * vy
        end_x, end_y = cos * mid_x - sin * mid_y, sin * mid_x + cos * mid_y
        if climb:
            climb = [climb[0] + dt * climb[1], climb[1]]
        return jnp.stack([x + chord * mid_x, end_x, y + chord * mid_y, end_y, *climb, rate])

    @own_promotion()
    def cov(self, dt: Any) -> Float[Array, "state state"]:
        return jnp.pad(super().cov(dt), (0, 1)).at[-1, -1].set(self.turn_noise * dt)
