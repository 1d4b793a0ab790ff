"""Rotation vectors for your own f and h. The inverse of one is its negative."""

from typing import Any

import jax.numpy as jnp

from asor_jax.backend import own_promotion
from asor_jax.checks import float_array
from asor_jax.linalg.rotations import Vector, exp, log


@own_promotion()
def rotate(rotation: Any, vectors: Any) -> Vector:
    """R · v: from the body's frame to the world's. `rotate(-rotation, v)` goes the other way.

    Its derivatives are finite at no turn, where those of `jax.scipy`'s `Rotation` are NaN.

    Args:
        rotation: (..., 3), the axis times the angle in radians.
        vectors: (..., 3). The leading axes broadcast.

    Examples:
        ```python
        print(models.rotate([0, 0, np.pi / 2], [1, 0, 0]))  # 0, 1, 0
        ```
    """
    rotation, vectors = _vectors(rotation=rotation, vectors=vectors)
    return exp(rotation).apply(vectors)


@own_promotion()
def compose(rotation: Any, turn: Any) -> Vector:
    """R · exp(turn): the attitude after a turn about the body's own axes, as a gyro measures it.

    Args:
        rotation: (..., 3), the axis times the angle in radians.
        turn: (..., 3), likewise. The leading axes broadcast.

    Examples:
        ```python
        print(models.compose([0, 0, 3.0], [0, 0, 1.0]))  # 0, 0, 4 − 2π
        ```
    """
    rotation, turn = _vectors(rotation=rotation, turn=turn)
    return log(exp(rotation).times(exp(turn)))


def _vectors(**given: Any) -> list[Vector]:
    arrays = [float_array(name, value) for name, value in given.items()]
    for name, array in zip(given, arrays, strict=True):
        if array.shape[-1:] != (3,):
            raise ValueError(f"{name} must have shape (..., 3), got {array.shape}.")
    rank = max(array.ndim for array in arrays)
    return [jnp.expand_dims(array, range(rank - array.ndim)) for array in arrays]
