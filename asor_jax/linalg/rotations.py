"""Rotations in space, each held as a rotation vector: its axis times its angle in radians.

Products go through unit quaternions, entry by entry, which XLA compiles and runs best. Unlike those
of `jax.scipy.spatial.transform`, the derivatives are finite at no turn. Reference: Solà, Deray and
Atchuthan, "A micro Lie theory for state estimation in robotics".
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

Entry = Float[Array, "*batch"]
Vector = Float[Array, "*batch 3"]


class Quaternion(NamedTuple):
    """cos(angle / 2), and then the axis times sin(angle / 2)."""

    w: Entry
    x: Entry
    y: Entry
    z: Entry

    @property
    def inverse(self) -> "Quaternion":
        return Quaternion(self.w, -self.x, -self.y, -self.z)

    def times(self, other: "Quaternion") -> "Quaternion":
        (a, b, c, d), (w, x, y, z) = self, other
        return Quaternion(
            a * w - b * x - c * y - d * z,
            a * x + b * w + c * z - d * y,
            a * y - b * z + c * w + d * x,
            a * z + b * y - c * x + d * w,
        )

    def apply(self, vectors: Vector) -> Vector:
        return _series(self[1:], 2 * self.w, 2.0, vectors)


def exp(rotation: Vector) -> Quaternion:
    axis = _entries(rotation)
    square, small, angle = _length(axis)
    # One tangent gives both. XLA would work a sine and a cosine out anew for each use.
    ratio = jnp.where(small, 1 / 4 + square / 192, jnp.tan(angle / 4) / angle)
    scale = 2 / (1 + ratio**2 * square)
    along = scale * ratio
    return Quaternion(scale - 1, *(along * entry for entry in axis))


def log(quaternion: Quaternion, least_w: float = 0.0) -> Vector:
    """The shortest rotation vector. With `least_w` below 0, it may run on past a half turn."""
    w, *axis = quaternion
    sign = jnp.where(w < least_w, -1, 1).astype(w.dtype)
    square, small, sine = _length(axis)
    ratio = 2 * sign * jnp.where(small, 1 + square / 6, jnp.arctan2(sine, sign * w) / sine)
    return jnp.stack([ratio * entry for entry in axis], -1)


def right_jacobian(rotation: Vector, change: Vector) -> Vector:
    """J · change, for the J with which exp(rotation + change) ≈ exp(rotation) · exp(J · change)."""
    square, small, angle = _length(axis := _entries(rotation))
    first = jnp.where(small, 1 / 2 - square / 24, 2 * (jnp.sin(angle / 2) / angle) ** 2)
    second = jnp.where(small, 1 / 6, (angle - jnp.sin(angle)) / angle**3)
    return _series(axis, -first, second, change)


def inverse_right_jacobian(rotation: Vector, change: Vector) -> Vector:
    """J⁻¹ · change, for less than a full turn."""
    _, small, angle = _length(axis := _entries(rotation))
    second = jnp.where(small, 1 / 12, (1 - angle / 2 / jnp.tan(angle / 2)) / angle**2)
    return _series(axis, 0.5, second, change)


def cross(u: Vector, v: Vector) -> Vector:
    return jnp.stack(_cross(_entries(u), _entries(v)), -1)


def _series(u: Sequence[Entry], first: Entry | float, second: Entry | float, v: Vector) -> Vector:
    """v + first · u × v + second · u × (u × v)"""
    once = _cross(u, entries := _entries(v))
    terms = zip(entries, once, _cross(u, once), strict=True)
    return jnp.stack([a + first * b + second * c for a, b, c in terms], -1)


def _cross(u: Sequence[Entry], v: Sequence[Entry]) -> Sequence[Entry]:
    (a, b, c), (x, y, z) = u, v
    return b * z - c * y, c * x - a * z, a * y - b * x


def _entries(vector: Vector) -> Sequence[Entry]:
    return jnp.unstack(vector, axis=-1)


def _length(entries: Sequence[Entry]) -> tuple[Entry, Bool[Array, "*batch"], Entry]:
    """The square; where two terms of a series in it are exact; and its root, or 1 in those."""
    x, y, z = entries
    square = x * x + y * y + z * z
    small = square < float(jnp.finfo(square.dtype).eps) ** 0.5
    return square, small, jnp.sqrt(jnp.where(small, 1, square))
