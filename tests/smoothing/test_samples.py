"""`sample_paths` against the dense joint covariance."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import asor_jax as asor
from tests.problems import walk
from tests.smoothing.test_errors import linear

KEY = jax.random.key(0)


def exact_moments(monkeypatch, *arguments, **options):
    """The paths are linear in their normal draws, so unit vectors in their place give a factor."""
    used = [0]

    def unit_vectors(_key, shape, dtype):
        size = int(np.prod(shape[1:]))
        used[0] += size
        return np.eye(shape[0], size, size - used[0] - 1, dtype).reshape(shape)

    monkeypatch.setattr(jax.random, "normal", unit_vectors)
    paths = np.reshape(asor.sample_paths(KEY, *arguments, count=101, **options), (101, -1))
    assert 0 < used[0] < 101
    return paths[0], (paths - paths[0]).T @ (paths - paths[0])


@pytest.mark.parametrize(
    ("lasting", "options"),
    [(True, {}), (False, {}), (False, {"linearize": "posterior", "parallel": True})],
)
def test_the_joint_covariance_is_the_dense_one(monkeypatch, lasting, options):
    case = linear() if lasting else linear(offset=[0.0, 0.0], bias=0.0, drift=0.0)
    model = case.model if lasting else case.model.replace(errors=None)
    given = model, case.y, asor.Gaussian()
    mean, cov = exact_moments(monkeypatch, *given, inputs=case.steps, **options)
    assert_allclose(mean, case.means[0], atol=1e-8)
    assert_allclose(cov, case.path_cov, atol=1e-8)


def test_robust_draws_keep_a_constant_state_constant_and_have_a_gradient():
    y = np.random.default_rng(0).normal(0, 0.5, (6, 3))
    y[2, 1] = 50

    def roughness(scale):
        model = walk(dynamics_cov=scale * np.diag([1.0, 0]))
        paths = asor.sample_paths(KEY, model, y, asor.StudentT(), count=500, tol=1e-10)
        return ((paths[:, 1:] - paths[:, :-1]) ** 2).mean(), paths

    both = jax.jit(jax.value_and_grad(roughness, has_aux=True))
    (_, paths), slope = both(0.1)
    assert_allclose(slope, (both(0.1 + 1e-6)[0][0] - both(0.1 - 1e-6)[0][0]) / 2e-6, rtol=1e-5)
    assert np.abs(paths.mean(0)).max() < 1 and paths.std(0).min() > 0.1
    assert np.ptp(paths[..., 1], axis=1).max() < 1e-6


@pytest.mark.parametrize(
    ("key", "count", "message"), [(0, 1, "key must be one"), (KEY, 0, "count must be")]
)
def test_bad_input_is_named(key, count, message):
    with pytest.raises((TypeError, ValueError), match=message):
        asor.sample_paths(key, walk(), np.ones((4, 3)), count=count)
