"""An atan2 made of plain arithmetic.

XLA's CPU back end calls the C library for each atan2, one number at a time, and in a sweep over
bearings those calls cost more than all the rest. This one vectorises, and agrees to rounding.
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float
from numpy.polynomial import Polynomial


def _continued_fraction(depth: int) -> tuple[list[float], list[float]]:
    """atan(t) / t = 1 / (1 + t² / (3 + 4t² / (5 + …))), as two polynomials in t²."""
    top, bottom = Polynomial([1.0]), Polynomial([2.0 * depth + 1])
    for k in range(depth, 0, -1):
        top, bottom = bottom, (2 * k - 1) * bottom + Polynomial([0, k * k]) * top
    return (top.coef / top.coef[0]).tolist(), (bottom.coef / top.coef[0]).tolist()


# Each level gains a factor of 25 for |t| ≤ tan(π/8), so this is past float64's precision.
_TOP, _BOTTOM = _continued_fraction(11)


@jax.custom_jvp
def arctan2(rise: Float[Array, "*shape"], run: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """What `jnp.arctan2` gives, but that at the origin the derivative is 0."""
    small = jnp.minimum(jnp.abs(rise), jnp.abs(run))
    large = jnp.maximum(jnp.abs(rise), jnp.abs(run))
    folded = small > math.tan(math.pi / 8) * large
    below = jnp.where(folded, small + large, jnp.where(large == 0, 1, large))
    t = jnp.where(folded, small - large, small) / below
    angle = t * _horner(_TOP, t * t) / _horner(_BOTTOM, t * t)
    angle = jnp.where(folded, math.pi / 4 + angle, angle)
    angle = jnp.where(jnp.abs(rise) > jnp.abs(run), math.pi / 2 - angle, angle)
    angle = jnp.where(jnp.signbit(run), math.pi - angle, angle)
    return jnp.where(jnp.signbit(rise), -angle, angle)


@arctan2.defjvp
def _arctan2_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    rise, run = primals
    square = rise**2 + run**2
    scale = 1 / jnp.where(square == 0, 1, square)
    return arctan2(rise, run), (run * scale) * tangents[0] - (rise * scale) * tangents[1]


def _horner(coefficients: list[float], x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total
