"""Argument checks that name the argument, what was expected and what came.

Shapes are checked always, values only when they are concrete, so compiled code holds no check.
"""

import functools
import itertools
import math
import numbers
import weakref
from collections.abc import Callable, Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Shaped

from asor_jax.backend.tracing import under_transformation as under_transformation


def is_traced(value: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def once(check: Callable[..., None]) -> Callable[..., None]:
    """Skip a check of the very arguments that have passed it, if nothing in them can change."""
    passed: dict[tuple, list] = {}

    @functools.wraps(check)
    def remembering(owner: Any, *others: Any) -> None:
        parts = [owner, *jax.tree.leaves(others)]
        key = (jax.tree.structure(others), *map(id, parts))
        if key in passed:
            return
        check(owner, *others)
        leaves = jax.tree.leaves(parts)
        if all(isinstance(leaf, jax.Array) for leaf in leaves) and not is_traced(leaves):
            passed[key] = [weakref.ref(part, lambda _: passed.pop(key, None)) for part in parts]

    return remembering


def real_array(name: str, value: Any) -> Shaped[Array | np.ndarray, "..."]:
    """An array of real numbers, on the host unless it is JAX's already. Masked entries are NaN."""
    if isinstance(value, jax.Array):
        array = value
    elif is_traced(value):
        array = jnp.asarray(value)
    else:
        try:
            if isinstance(value, list | tuple) and any(map(np.ma.isMaskedArray, value)):
                value = np.ma.stack(value)
            if np.ma.isMaskedArray(value):
                value = np.where(np.ma.getmaskarray(value), np.nan, value.data)
            array = np.asarray(value)  # type: ignore[assignment]
        except (TypeError, ValueError) as error:
            raise ValueError(_not_rectangular(name, value, error)) from None
    if not (array.dtype.kind in "biuf" or jnp.issubdtype(array.dtype, jnp.floating)):
        came = "None" if value is None else f"{type(value).__name__} of dtype {array.dtype}"
        raise TypeError(f"{name} must hold real numbers, got {came}.")
    return array


def _not_rectangular(name: str, value: Any, error: Exception) -> str:
    runs = value if isinstance(value, list | tuple) else []
    lengths = sorted({len(run) for run in runs if getattr(run, "ndim", 0) == 2})
    if name != "measurements" or len(lengths) < 2:
        return f"{name} must be a rectangular array of numbers: {error}"
    return (
        f"measurements holds recordings of {lengths[0]} to {lengths[-1]} rows. Pad them with NaN, "
        "which is no reading: np.stack([np.pad(np.asarray(y, float), "
        f"((0, {lengths[-1]} - len(y)), (0, 0)), constant_values=np.nan) for y in measurements]). "
        "Pad any inputs by repeating their last row, and leave the padded rows of the result aside."
    )


def float_array(name: str, value: Any) -> Float[Array, "..."]:
    """A floating array, never weakly typed: 1, 1.0 and np.float64(1) share a compilation."""
    if (
        isinstance(value, jax.Array)
        and value.dtype == jnp.result_type(float)
        and not value.weak_type
    ):
        return value
    array = real_array(name, value)
    floating = jnp.issubdtype(array.dtype, jnp.floating)
    dtype = jax.dtypes.canonicalize_dtype(array.dtype if floating else float)
    # Under a caller's jit, constants would turn into tracers here and escape the value checks.
    with jax.ensure_compile_time_eval():
        return jnp.asarray(array.astype(dtype))


def mask_array(name: str, value: Any) -> Bool[Array, "..."]:
    array = real_array(name, value)
    if array.dtype != bool:
        raise TypeError(
            f"{name} must hold one True or False an entry, not indices; got dtype {array.dtype}."
        )
    return jnp.asarray(array)


def rotation_starts(rotations: Any) -> tuple[int, ...]:
    """In order, as Python's integers: they fix the program, and so cannot be traced."""
    if rotations is None:
        return ()
    starts = None if is_traced(rotations) else np.atleast_1d(real_array("rotations", rotations))
    if starts is None or starts.ndim > 1 or (starts.size and starts.dtype.kind not in "iu"):
        raise TypeError(
            "rotations must list the index of each rotation vector's first state, as in [6] for "
            f"the states 6, 7 and 8; got {rotations!r}."
        )
    return tuple(sorted(starts.tolist()))


def check_rotations(starts: tuple[int, ...], n: int, angular: Bool[Array, " state"] | None) -> None:
    for first, later in itertools.pairwise(starts):
        if later < first + 3:
            raise ValueError(
                f"rotations overlap: the one at state {first} takes three states, and another "
                f"begins at {later}. List only the first state of each."
            )
    for first in starts:
        if not 0 <= first <= n - 3:
            raise ValueError(
                f"rotations has {first}, but a rotation vector takes three states, and there are "
                f"{n}, counted from 0."
            )
        if not (angular is None or is_traced(angular)) and np.asarray(angular)[first:][:3].any():
            raise ValueError(
                f"angular_state and rotations overlap in the states {first} to {first + 2}. The "
                "entries of a rotation vector are no angles: leave them out of angular_state."
            )


def check_shape(name: str, shape: tuple[int, ...], allowed: dict[str, tuple[int, ...]]) -> None:
    """`allowed` maps each form, as the docs write it, to its size here."""
    if shape not in allowed.values():
        forms = " or ".join(f"{form} = {size}" for form, size in allowed.items())
        raise ValueError(f"{name} must have shape {forms}, got {shape}.")


def check_range(
    name: str,
    value: Shaped[ArrayLike, "..."],
    low: float = -math.inf,
    high: float = math.inf,
    *,
    closed: bool = False,
) -> None:
    """Every entry is finite and between the bounds; `closed` admits the lower bound itself."""
    if is_traced(value):
        return
    array = np.asarray(value)
    good = ((array >= low) if closed else (array > low)) & (array < high)
    if good.all():
        return
    if high < math.inf:
        expected = f"between {low:g} and {high:g}, ends excluded"
    elif low == -math.inf:
        expected = "finite"
    elif closed:
        expected = f"finite and at least {low:g}"
    else:
        expected = "positive and finite" if low == 0 else f"finite and greater than {low:g}"
    index = tuple(np.argwhere(~good)[0].tolist())
    place = f" at index {list(index)}" if index else ""
    raise ValueError(f"{name} must be {expected}, got {array[index]:g}{place}.")


def bounded(
    name: str, value: Any, low: float = -math.inf, high: float = math.inf, *, closed: bool = False
) -> Float[Array, "..."]:
    """`float_array` and `check_range` in one."""
    array = float_array(name, value)
    check_range(name, array, low, high, closed=closed)
    return array


def check_covariance(name: str, value: Float[ArrayLike, "... n n"], first_row: int = 0) -> None:
    """Symmetric and positive semi-definite up to rounding, whatever the scale of each state."""
    if is_traced(value):
        return
    cov = np.asarray(value)
    stacked = cov.ndim > 2
    # Matrices made in float32 and widened keep float32's rounding.
    slack = 16 * cov.shape[-1] * float(np.finfo(np.float32).eps)
    cov = cov.astype(float).reshape(-1, *cov.shape[-2:])[first_row if stacked else 0 :]

    def refuse(bad: Bool[np.ndarray, " rows"], expected: str, came: str) -> None:
        if bad.any():
            row = int(np.argmax(bad))
            label = f"{name}[{row + first_row}]" if stacked else name
            matrix = np.array2string(cov[row], precision=4, threshold=36).replace("\n", "")
            raise ValueError(f"{label} must be {expected}, but {came}: {matrix}.")

    refuse(~np.isfinite(cov).all((1, 2)), "finite", "holds NaN or inf")
    std = np.sqrt(np.abs(np.diagonal(cov, axis1=1, axis2=2)))
    std = np.where(std > 0, std, 1e-9 * std.max(1, keepdims=True) + 1e-100)
    scaled = cov / std[:, :, None] / std[:, None, :]
    refuse(np.abs(scaled - scaled.mT).max((1, 2)) > slack, "symmetric", "is not")
    refuse(
        np.linalg.eigvalsh(scaled)[:, 0] < -slack,
        "positive semi-definite (asor_jax.nearest_positive_definite repairs a near miss)",
        "is indefinite",
    )


def check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")


def is_key(value: Any) -> bool:
    return isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)


def check_key(key: Any) -> None:
    raw = getattr(key, "dtype", None) == np.uint32 and key.ndim == 1
    if not (raw or (is_key(key) and key.ndim == 0)):
        came = f"shape {key.shape}" if hasattr(key, "shape") else type(key).__name__
        raise TypeError(f"key must be one JAX random key, such as jax.random.key(0); got {came}.")


def check_count(name: str, value: Any, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a Python integer of at least {least}, got {value!r}.")
