"""Our atan2 against JAX's, where arithmetic is most likely to go wrong."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from asor_jax.backend import arctan2
from tests.compiler import AS_FOR_USERS

VARIANTS = {"eager": lambda f: f, "jit": lambda f: jax.jit(f, compiler_options=AS_FOR_USERS)}


def pairs(sizes, dtype):
    signed = [sign * dtype(size) for size in sizes for sign in (1, -1)]
    return np.array(list(itertools.product(signed, signed)), dtype).T


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_at_zeros_infinities_nan_and_the_ends_of_the_range(dtype, variant):
    info = np.finfo(dtype)
    ends = [info.tiny, 1.3 * info.tiny, 3 * info.tiny, 0.3 * info.max, 0.7 * info.max, info.max]
    rise, run = pairs([0, 0.6, 1, 1.5, np.inf, np.nan, *ends], dtype)
    ours, theirs = VARIANTS[variant](arctan2)(rise, run), jnp.arctan2(rise, run)
    assert ours.dtype == dtype
    assert_allclose(ours, theirs, rtol=4 * info.eps, atol=info.tiny, equal_nan=True)
    known = ~np.isnan(theirs)
    assert_array_equal(np.signbit(ours)[known], np.signbit(theirs)[known])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_derivative_far_from_the_origin(dtype):
    info = np.finfo(dtype)
    rise, run = pairs([1e-3, 1, 0.6 * info.max**0.5, info.max, np.inf], dtype)
    ours, theirs = (jax.vmap(jax.grad(f, (0, 1)))(rise, run) for f in (arctan2, jnp.arctan2))
    # At infinity the limit is 0, where JAX 0.10 gives NaN.
    expected = np.where(np.isinf(rise) | np.isinf(run), 0, theirs)
    assert_allclose(ours, expected, rtol=4 * info.eps, atol=info.tiny, equal_nan=False)


@pytest.mark.parametrize("shortcuts", ["0", "1"])
def test_the_derivative_at_the_origin_is_zero(shortcuts, monkeypatch):
    monkeypatch.setenv("ASOR_JAX_SHORTCUTS", shortcuts)
    assert jax.grad(arctan2, (0, 1))(0.0, 0.0) == (0, 0)
