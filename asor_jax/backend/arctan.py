"""An atan2 made of plain arithmetic.

XLA's CPU back end calls the C library for each atan2, one number at a time, and in a sweep over
bearings those calls cost more than all the rest. This one vectorises, and agrees to rounding.
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float
from numpy.polynomial import Polynomial

from asor_jax.backend.forms import by_device
from asor_jax.backend.settings import own_promotion
from asor_jax.backend.switch import shortcuts_on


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
    """What `jnp.arctan2` gives, but that at the origin and at infinity the derivative is 0."""
    return by_device(_by_arithmetic if shortcuts_on() else jnp.arctan2, jnp.arctan2, rise, run)


@arctan2.defjvp
@own_promotion()
def _arctan2_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    rise, run = primals
    square = rise**2 + run**2
    flat = (square == 0) | (square == jnp.inf)
    by_rise, by_run = (jnp.where(flat, 0, x) / jnp.where(flat, 1, square) for x in (run, -rise))
    return arctan2(rise, run), by_rise * tangents[0] + by_run * tangents[1]


def _by_arithmetic(
    rise: Float[Array, "*shape"], run: Float[Array, "*shape"]
) -> Float[Array, "*shape"]:
    # Unlike XLA's minimum and maximum, a choice cannot lose a NaN.
    steep = jnp.abs(rise) > jnp.abs(run)
    small, large = jnp.abs(jnp.where(steep, run, rise)), jnp.abs(jnp.where(steep, rise, run))
    folded = small > math.tan(math.pi / 8) * large
    # A power of two rounds nothing, and keeps the sum from overflow and the gap from underflow.
    scale = jnp.where(large > 1, 0.5, 1 / float(jnp.finfo(jnp.result_type(large, 1.0)).eps))
    above = jnp.where(folded, scale * small - scale * large, small)
    below = jnp.where(folded, scale * small + scale * large, jnp.where(large == 0, 1, large))
    t = above / below
    angle = t * _horner(_TOP, t * t) / _horner(_BOTTOM, t * t)
    angle = jnp.where(folded, math.pi / 4 + angle, angle)
    angle = jnp.where((small == jnp.inf) & (large == jnp.inf), math.pi / 4, angle)
    angle = jnp.where(steep, math.pi / 2 - angle, angle)
    angle = jnp.where(jnp.signbit(run), math.pi - angle, angle)
    return jnp.where(jnp.signbit(rise), -angle, angle)


def _horner(coefficients: list[float], x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total
