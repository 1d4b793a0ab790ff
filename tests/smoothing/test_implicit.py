"""The implicit derivative, on fixed points that have a closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from asor_jax.smoothing.fixed_point import fixed_point


def solve(step, start, tol):
    def distance(new, old):
        return jnp.abs(jnp.stack(new) - jnp.stack(old)).max()

    first = lambda: (start, jnp.array(jnp.inf))  # noqa: E731
    return fixed_point(first, step, distance, jnp.array(tol), 2000, unrolled=False).state


@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("rate", [0.1, 0.5, 0.85, -0.7])
@pytest.mark.parametrize("tol", [1e-2, 1e-10])
def test_tol_bounds_the_error_however_slow_the_loop(derivative, rate, tol):
    def result(p):
        return solve(lambda x: [rate * x[0] + p], [jnp.zeros(())], tol)[0]

    assert_allclose(derivative(result)(2.0), 1 / (1 - rate), rtol=tol)


@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.jacrev])
def test_an_effect_that_takes_several_steps_to_arrive_is_not_missed(derivative):
    def result(p):
        return solve(lambda x: [x[1] + p[0], x[2], x[3], 3 * p[1]], [jnp.zeros(())] * 4, 0.01)[0]

    assert_allclose(derivative(result)((1.0, 1.0)), (1, 3))


def test_a_series_that_grows_stays_finite():
    def result(p):
        return solve(lambda x: [2 * x[0] - p], [jnp.ones(())], 0.01)[0]

    assert np.isfinite(jax.grad(result)(1.0))


def test_the_result_has_no_derivative_in_tol():
    assert jax.grad(lambda tol: solve(lambda x: [x[0] / 2 + 1], [jnp.zeros(())], tol)[0])(0.01) == 0


@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.jacrev])
def test_a_step_without_a_derivative_gives_nan_and_not_zero(derivative):
    def result(p):
        return solve(lambda x: [p + jnp.sqrt(x[0] - x[0])], [jnp.zeros(())], 0.01)[0]

    assert np.isnan(derivative(result)(1.0))
