"""Rotations in space, each held as a rotation vector: its axis times its angle in radians.

Products go through unit quaternions. Unlike those of `jax.scipy.spatial.transform`, the derivatives
are finite at no turn. Reference: Solà, Deray and Atchuthan, "A micro Lie theory for state
estimation in robotics".
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from asor_jax.backend import arctan2

Vector = Float[Array, "*batch 3"]


class Quaternion(NamedTuple):
    real: Float[Array, "*batch 1"]  # cos(angle / 2)
    vector: Vector  # axis · sin(angle / 2)

    def times(self, other: "Quaternion") -> "Quaternion":
        (a, u), (b, v) = self, other
        return Quaternion(a * b - _dot(u, v), a * v + b * u + cross(u, v))

    def apply(self, vectors: Vector) -> Vector:
        twice = 2 * cross(self.vector, vectors)
        return vectors + self.real * twice + cross(self.vector, twice)


def exp(rotation: Vector) -> Quaternion:
    square = _dot(rotation, rotation)
    small, angle = _root_unless_small(square)
    # One tangent gives both. XLA would work a sine and a cosine out anew for each use.
    ratio = jnp.where(small, 1 / 4 + square / 192, jnp.tan(angle / 4) / angle)
    scale = 2 / (1 + ratio**2 * square)
    return Quaternion(scale - 1, scale * ratio * rotation)


def log(quaternion: Quaternion, least_real: float = 0.0) -> Vector:
    """The shortest rotation vector. With `least_real` below 0, it may run on past a half turn."""
    sign = jnp.where(quaternion.real < least_real, -1, 1).astype(quaternion.real.dtype)
    square = _dot(quaternion.vector, quaternion.vector)
    small, sine = _root_unless_small(square)
    ratio = jnp.where(small, 1 + square / 6, arctan2(sine, sign * quaternion.real) / sine)
    return 2 * sign * ratio * quaternion.vector


def right_jacobian(rotation: Vector, change: Vector) -> Vector:
    """J · change, for the J with which exp(rotation + change) ≈ exp(rotation) · exp(J · change)."""
    square = _dot(rotation, rotation)
    small, angle = _root_unless_small(square)
    first = jnp.where(small, 1 / 2 - square / 24, 2 * (jnp.sin(angle / 2) / angle) ** 2)
    second = jnp.where(small, 1 / 6, (angle - jnp.sin(angle)) / angle**3)
    across = cross(rotation, change)
    return change - first * across + second * cross(rotation, across)


def inverse_right_jacobian(rotation: Vector, change: Vector) -> Vector:
    """J⁻¹ · change, for less than a full turn."""
    small, angle = _root_unless_small(_dot(rotation, rotation))
    second = jnp.where(small, 1 / 12, (1 - angle / 2 / jnp.tan(angle / 2)) / angle**2)
    across = cross(rotation, change)
    return change + across / 2 + second * cross(rotation, across)


def cross(u: Vector, v: Vector) -> Vector:
    (a, b, c), (x, y, z) = jnp.unstack(u, axis=-1), jnp.unstack(v, axis=-1)
    return jnp.stack([b * z - c * y, c * x - a * z, a * y - b * x], -1)


def _dot(u: Vector, v: Vector) -> Float[Array, "*batch 1"]:
    product = u * v
    return product[..., :1] + product[..., 1:2] + product[..., 2:]


def _root_unless_small(
    square: Float[Array, "*shape"],
) -> tuple[Bool[Array, "*shape"], Float[Array, "*shape"]]:
    """Where two terms of a series are exact; and the root, with 1 in those places."""
    small = square < float(jnp.finfo(square.dtype).eps) ** 0.5
    return small, jnp.sqrt(jnp.where(small, 1, square))
