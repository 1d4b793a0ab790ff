"""The shape of Q across the axes of space (docs/errors.md).

A target that moves along one line or in one plane has far less process noise across it. Under a Q
that is alike on all axes, the evidence then rises for any errors that put the path where the
sensors cannot see those quiet axes. So Q's shape is learned along with its scale.

With Q = L Lᵀ, the learned Q is L (A² ⊗ I) Lᵀ. A is a symmetric matrix over the axes, and A² is
close to a multiple of exp(X), for a symmetric X whose trace is 0.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from asor_jax.backend import matmul
from asor_jax.calibrated import MOST_AXES
from asor_jax.checks import check_count
from asor_jax.model import Model
from asor_jax.models.motion import Motion

_SQUARINGS = 3


def count_axes(
    axes: Any, model: Model, learned: frozenset[str], has_offset: bool, blocks: tuple[int, ...] = ()
) -> int:
    """Of the shape that is to be learned; 0 for none."""
    if axes is None:
        motion = getattr(model.dynamics, "motion", None)
        in_space = isinstance(motion, Motion) and motion.dim <= MOST_AXES
        axes = getattr(motion, "dim", 1) if in_space and has_offset else 1
        axes = 1 if _cuts_axes(blocks, axes) else axes
    check_count("axes", axes)
    if axes > (most := min(MOST_AXES, model.initial_mean.shape[-1])):
        raise ValueError(f"axes must be at most {most} for this model, got {axes}.")
    if axes > 1 and _cuts_axes(blocks, axes):
        raise ValueError(
            "blocks and axes cannot both set the noise of the same states. Put all the axes' "
            "states into one block, or leave axes out."
        )
    return int(axes) if axes > 1 and "dynamics_scale" in learned else 0


def _cuts_axes(blocks: tuple[int, ...], axes: int) -> bool:
    return len(set(blocks[: len(blocks) // axes * axes])) > 1


def count_entries(axes: int) -> int:
    return len(_basis(axes))


def shape_factor(entries: Float[Array, " entry"], axes: int) -> Float[Array, "axis axis"]:
    """A, from X's entries in an orthonormal basis. A² has the mean eigenvalue 1."""
    identity = jnp.eye(axes, dtype=entries.dtype)
    if not axes:
        return identity
    basis = jnp.asarray(_basis(axes), entries.dtype)
    small = (entries[:, None, None] * basis).sum(0) / 2 ** (_SQUARINGS + 1)
    # Three terms of the exponential's series are positive definite for any symmetric matrix.
    factor = identity + small + matmul(small, small) / 2
    for _ in range(_SQUARINGS):
        factor = matmul(factor, factor)
    return factor * jnp.sqrt(axes / (factor**2).sum())


def _basis(axes: int) -> Float[np.ndarray, "entry axis axis"]:
    """Orthonormal, so that a prior which is alike for all entries prefers no direction."""
    units, found = np.eye(axes), []
    for i in range(1, axes):
        found.append(np.diag(units[:i].sum(0) - i * units[i]))
        found += [np.outer(units[i], units[j]) + np.outer(units[j], units[i]) for j in range(i)]
    return np.array([each / np.linalg.norm(each) for each in found]).reshape(len(found), axes, axes)
