"""How far apart two explanations put the path."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from asor_jax.linalg.dense import over
from asor_jax.linalg.states import Space

# Two starts of one model have found the same maximum if their paths are closer than this.
SAME = 0.5


class Paths(NamedTuple):
    mean: Float[Array, "*start run time state"]
    variance: Float[Array, "*start run time state"]  # 0 in rows of padding


def distance(one: Paths, other: Paths, space: Space) -> Float[Array, "*start"]:
    """In their joint standard deviations: the root mean square of each row's largest gap."""
    squares = over(space.minus(other.mean, one.mean) ** 2, other.variance + one.variance)
    return jnp.sqrt(squares.max(-1).mean((-2, -1), where=(one.variance > 0).any(-1)))
