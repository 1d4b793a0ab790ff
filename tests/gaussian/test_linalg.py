import jax
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import asor_jax as asor
from asor_jax.gaussian import linalg

seeds = st.integers(0, 2**32 - 1)
cholesky, condition, invert = map(jax.jit, (linalg.cholesky, linalg.condition, linalg.invert_lower))
triangularize = jax.jit(linalg.triangularize, static_argnums=1)


def factor_of_rank(seed, rank):
    rng = np.random.default_rng(seed)
    factor = rng.standard_normal((4, rank)) @ rng.standard_normal((rank, 6))
    return factor, 10 ** rng.uniform(-6, 6, (4, 1))


@given(seeds, st.integers(0, 4))
def test_factors_reproduce_matrices_of_any_rank_and_scale(seed, rank):
    factor, units = factor_of_rank(seed, rank)
    scaled = units * factor
    for lower in cholesky(scaled @ scaled.T), triangularize(scaled, 4)[0]:
        assert not np.triu(lower, 1).any()
        assert_allclose((lower / units) @ (lower / units).T, factor @ factor.T, atol=1e-7)


@given(seeds)
def test_condition_and_inverse_equal_numpy(seed):
    factor, _ = factor_of_rank(seed, 3)
    mean, lower = condition(factor @ factor.T, factor[:, 0])
    cov = np.linalg.inv(np.eye(4) + factor @ factor.T)
    assert_allclose(mean, cov @ factor[:, 0], atol=1e-10)
    assert_allclose(lower, np.linalg.cholesky(cov), atol=1e-10)
    assert_allclose(invert(lower) @ lower, np.eye(4), atol=1e-10)


def test_wrap_keeps_pi_and_leaves_other_entries():
    angles = np.array([np.pi, -np.pi, 7.0, 7.0])
    wrapped = linalg.wrap(angles, np.array([True, True, True, False]))
    assert_allclose(wrapped, [np.pi, np.pi, 7 - 2 * np.pi, 7])


@settings(max_examples=25)
@given(seeds)
def test_the_repair_is_definite_and_as_near_as_higham_says(seed):
    matrix = np.random.default_rng(seed).standard_normal((4, 4))
    repaired = asor.nearest_positive_definite(matrix)
    values = np.linalg.eigvalsh((matrix + matrix.T) / 2)
    least = (np.minimum(values, 0) ** 2).sum() + (((matrix - matrix.T) / 2) ** 2).sum()
    assert np.linalg.eigvalsh(repaired).min() > 0
    assert_allclose(((repaired - matrix) ** 2).sum(), least, rtol=1e-9)


def test_the_repair_has_the_right_gradient_at_repeated_eigenvalues():
    matrix, (weights, direction) = np.diag([2.0, 2, -1]), np.random.default_rng(0).random((2, 3, 3))

    def value(step):
        return (weights * asor.nearest_positive_definite(matrix + step * direction, 0.1)).sum()

    assert_allclose(jax.grad(value)(0.0), (value(1e-6) - value(-1e-6)) / 2e-6, rtol=1e-6)
