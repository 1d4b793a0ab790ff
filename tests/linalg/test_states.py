import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import asor_jax as asor
from asor_jax import models
from asor_jax.linalg.states import Space

# An angle, a rotation, a plain state and another rotation.
SPACE, PARTS = Space(np.arange(8) == 0, (1, 5)), (slice(1, 4), slice(5, 8))
SEEDS, ANGLES = st.integers(0, 10**6), st.sampled_from([0, 1e-9, 1e-4, 2e-2, 1, 3, np.pi, 5])


@jax.jit
def combined(x, d):
    return SPACE.plus(x, d), SPACE.minus(x, d), SPACE.wrap(x)


def state(rng, angle):
    values = rng.normal(size=8)
    for part in PARTS:
        values[part] *= angle / np.linalg.norm(values[part])
    return values


def matrix(vector):
    return Rotation.from_rotvec(np.array(vector, float)).as_matrix()


@pytest.mark.parametrize(("dtype", "tol"), [(np.float64, 1e-14), (np.float32, 3e-6)])
@given(SEEDS, ANGLES, ANGLES)
def test_sums_and_differences_are_scipys(dtype, tol, seed, first, second):
    rng = np.random.default_rng(seed)
    x, d = state(rng, first).astype(dtype), state(rng, second).astype(dtype)
    total, gap, wrapped = combined(x, d)
    assert total.dtype == gap.dtype == dtype
    for part in PARTS:
        assert_allclose(matrix(total[part]), matrix(x[part]) @ matrix(d[part]), atol=tol)
        assert_allclose(matrix(gap[part]), matrix(d[part]).T @ matrix(x[part]), atol=tol)
        assert_allclose(matrix(wrapped[part]), matrix(x[part]), atol=tol)
        assert max(np.linalg.norm(each[part]) for each in (gap, wrapped)) <= np.pi + tol
    assert_allclose(gap[::4], [np.angle(np.exp(1j * float(x[0] - d[0]))), x[4] - d[4]], atol=tol)


@jax.jit
def carried(x, change, factor):
    slope = jax.jacrev(lambda e: SPACE.minus(SPACE.plus(x, change + e), SPACE.plus(x, change)))
    moved = SPACE.carry(change, factor)
    back, lower = SPACE.carry_back(change, moved), SPACE.carry_factor(change, factor)
    return slope(0 * x) @ factor, moved, back, lower


@given(SEEDS, ANGLES, ANGLES)
def test_carrying_is_the_derivative_of_a_sum_even_at_no_turn_and_a_half_turn(seed, first, second):
    rng = np.random.default_rng(seed)
    factor = np.tril(rng.normal(size=(8, 8))) + 3 * np.eye(8)
    expected, moved, back, lower = carried(state(rng, first), state(rng, second), factor)
    assert_allclose(moved, expected, atol=1e-9)
    assert_allclose(back, factor, atol=1e-9)
    assert_allclose(lower @ lower.T, moved @ moved.T, atol=1e-9)
    assert not np.triu(lower, 1).any()


def test_the_public_helpers_are_scipys_and_have_a_slope_at_no_turn():
    a, b = np.random.default_rng(0).normal(size=(2, 5, 3))
    first, second = Rotation.from_rotvec(a), Rotation.from_rotvec(b)
    assert_allclose(models.rotate(a[0], b), first[0].apply(b), atol=1e-14)
    assert_allclose(models.compose(a, b), (first * second).as_rotvec(), atol=1e-14)
    assert_allclose(jax.jacrev(models.compose)(jnp.zeros(3), jnp.zeros(3)), np.eye(3))
    with pytest.raises(ValueError, match=r"rotation must have shape \(..., 3\)"):
        models.rotate([1.0, 0, 0, 0], b)


def test_the_scores_take_the_turn_between_two_rotations():
    mean, truth = np.array([[7, 0, 0, 3.1]]), np.array([[7, 0, 0, -3.1]])
    turn, cov = 2 * np.pi - 6.2, 0.01 * np.eye(4)
    assert_allclose(asor.rmse(mean, truth, rotations=[1]), turn)
    assert_allclose(asor.rmse(mean, truth[:, 1:], [1, 2, 3], rotations=[1]), turn)
    posterior = asor.Posterior(jnp.asarray(mean), jnp.asarray(cov[None]), *4 * [None])
    assert_allclose(asor.nees(posterior, truth, rotations=[1]), turn**2 / 0.01)
    found = asor.kl_divergence(mean[0], cov, truth[0], cov, rotations=[1])
    assert_allclose(found, turn**2 / 0.02, rtol=1e-4)
    with pytest.raises(ValueError, match="only a part of the rotation"):
        asor.rmse(mean, truth[:, 2:], [2, 3], rotations=[1])
