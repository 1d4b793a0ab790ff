"""How close an estimate is to the true path, and whether its uncertainty is honest."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from asor_jax.backend import own_promotion
from asor_jax.checks import check_rotations, check_shape, float_array, mask_array, rotation_starts
from asor_jax.linalg.dense import safe_sqrt, squared_distance
from asor_jax.linalg.states import Space
from asor_jax.posterior import Posterior


@own_promotion()
def rmse(
    estimate: Posterior | Any,
    truth: Any,
    states: Sequence[int] | None = None,
    *,
    angular_state: Any = None,
    rotations: Any = None,
) -> Float[Array, "*run"]:
    """The root of the mean over rows of the squared distance, one value a run.

    Args:
        estimate: a posterior, or its means, (..., T, n).
        truth: (..., T, n), or just the columns in `states`.
        states: the states to compare, such as a motion model's `position`. None is all.
        angular_state: (n,) bool, the states whose errors wrap.
        rotations: as in `Model`. A rotation's error is the turn between the two, in radians.

    Examples:
        ```python
        print(asor.rmse(posterior, run.states, motion.position))
        ```
    """
    mean = estimate.mean if isinstance(estimate, Posterior) else float_array("estimate", estimate)
    return _root_mean_square(errors(mean, truth, states, angular_state, rotations))


@jax.jit  # Op by op, a first call would compile for half a second.
def _root_mean_square(error: Float[Array, "*run time compared"]) -> Float[Array, "*run"]:
    return safe_sqrt((error**2).sum(-1).mean(-1))


@own_promotion()
def nees(
    posterior: Posterior,
    truth: Any,
    states: Sequence[int] | None = None,
    *,
    angular_state: Any = None,
    rotations: Any = None,
) -> Float[Array, "*run"]:
    """The normalised estimation error squared, eᵀP⁻¹e, averaged over the rows; one value a run.

    An honest posterior scores the number of states compared. More means that it is too sure.

    Args:
        posterior: one run, or a batch.
        truth: (..., T, n), or just the columns in `states`.
        states: the states to compare, such as a motion model's `position`. None is all.
        angular_state: (n,) bool, the states whose errors wrap.
        rotations: as in `Model`. A rotation's error is the turn between the two, in radians.

    Examples:
        ```python
        print(asor.nees(posterior, run.states))  # 2 on average, for these two states
        ```
    """
    error, cov = errors(posterior.mean, truth, states, angular_state, rotations), posterior.cov
    if states is not None:
        cov = cov[..., list(states), :][..., list(states)]
    return jnp.vectorize(squared_distance, signature="(n),(n,n)->()")(error, cov).mean(-1)


@own_promotion()
def errors(
    mean: Float[Array, "*run time state"],
    truth: Any,
    states: Sequence[int] | None,
    angular_state: Any,
    rotations: Any,
) -> Float[Array, "*run time compared"]:
    truth = float_array("truth", truth)
    if mean.ndim < 2:
        raise ValueError(f"estimate must have shape (..., T, n), got {mean.shape}.")
    T, n = mean.shape[-2:]
    columns = list(range(n) if states is None else states)
    if not columns or not all(-n <= column < n for column in columns):
        raise ValueError(f"states must be indices into the {n} states, got {states}.")
    if truth.shape[-2:] not in ((T, n), (T, len(columns))):
        raise ValueError(
            f"truth must have shape (..., T, n) = (..., {T}, {n}), or one column for each entry of "
            f"states; got {truth.shape} with states={states}."
        )
    space = as_space(angular_state, rotations, n)
    for first in space.rotations if truth.shape[-1] < n else ():
        if sum(first <= column % n < first + 3 for column in set(columns)) in (1, 2):
            raise ValueError(
                f"truth has only a part of the rotation at the states {first} to {first + 2}. "
                "Its error needs all three."
            )
    return _differences(mean, truth, np.array(columns), space)


def as_space(angular_state: Any, rotations: Any, n: int) -> Space:
    if angular_state is not None:
        angular_state = mask_array("angular_state", angular_state)
        check_shape("angular_state", angular_state.shape, {"(n,)": (n,)})
    space = Space(angular_state, rotation_starts(rotations))
    check_rotations(space.rotations, n, angular_state)
    return space


@jax.jit
def _differences(
    mean: Float[Array, "*run time state"],
    truth: Float[Array, "*#run time column"],
    columns: Int[Array, " compared"],
    space: Space,
) -> Float[Array, "*run time compared"]:
    if truth.shape[-1] != (n := mean.shape[-1]):
        truth = jnp.zeros((*truth.shape[:-1], n), truth.dtype).at[..., columns].set(truth)
    if not space.rotations:
        return space.minus(mean, truth)[..., columns]
    # A truth that is NaN must stay out of the product, or it would reach the mean's gradient.
    known = jnp.isfinite(space.wrap(truth))
    return jnp.where(known, space.minus(mean, jnp.where(known, truth, 0)), jnp.nan)[..., columns]
